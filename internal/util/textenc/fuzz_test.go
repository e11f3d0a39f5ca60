package textenc

import (
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

func FuzzText(f *testing.F) {
	f.Add("-----BEGIN PUBLIC KEY-----\r\nAAAA\r\n-----END PUBLIC KEY-----")
	f.Add("\xff\xfea\x00")
	f.Fuzz(func(t *testing.T, text string) {
		if label, body, _ := Armored(Decode([]byte(text))); strings.ContainsAny(label+body, " \r\n-") {
			t.Errorf("got the label %q and the body %q", label, body)
		}
		if !utf8.ValidString(text) {
			return
		}
		saved, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte("a" + text))
		if got := Decode(saved); err != nil || got != "a"+text {
			t.Errorf("UTF-16 came back as %q, %v", got, err)
		}
	})
}
