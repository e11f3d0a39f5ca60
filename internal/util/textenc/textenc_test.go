package textenc

import "testing"

func TestDecode(t *testing.T) {
	for raw, want := range map[string]string{
		"":                                 "",
		"é\xff":                            "é\xff",
		"\xef\xbb\xbfab":                   "ab",
		"\xff\xfea\x00\xe9\x00":            "aé",
		"\xfe\xff\x00a\x00\xe9":            "aé",
		"a\x00b\x00":                       "ab",
		"\x00a\x00b":                       "ab",
		"\xff\xfe\x00\x00a\x00\x00\x00":    "a",
		"\x00\x00\xfe\xff\x00\x00\x00\xe9": "é",
	} {
		if got := Decode([]byte(raw)); got != want {
			t.Errorf("%q: got %q, want %q", raw, got, want)
		}
	}
}

func TestInvisibleCharacters(t *testing.T) {
	const text = "\u200b a\u00a0b\r\n\x1a"
	if StripSpace(text) != "ab" || Trim(text) != "a\u00a0b" {
		t.Errorf("got %q and %q", StripSpace(text), Trim(text))
	}
}
