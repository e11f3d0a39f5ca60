package bridge

import (
	"strings"
	"testing"
)

var profile = "[profiles.App]\naccount_id = \"acme\"\npublic_key_hex = \"" + strings.Repeat("ab", 32) + "\"\n"

func TestFileDefaults(t *testing.T) {
	for _, text := range []string{profile, "\ufeff" + strings.ReplaceAll(profile, "\n", "\r\n") + "\x1a"} {
		f, err := ParseFile([]byte(text))
		if err != nil {
			t.Fatal(err)
		}
		if p := f.Profiles["App"]; f.Port != 4760 || f.Bind != "127.0.0.1" || f.Rate != 30 || p.GraceSeconds != 86400 || p.Product != "any" {
			t.Errorf("got %+v", f)
		}
	}
	f, err := ParseFile([]byte("rate_limit_rps = 0\n" + profile + "offline_grace_secs = 0"))
	if err != nil || f.Rate != 0 || f.Profiles["App"].GraceSeconds != 0 {
		t.Errorf("zeros gave %+v, %v", f, err)
	}
}

func TestFileFaults(t *testing.T) {
	for text, want := range map[string]string{
		"":                                    "no profile",
		"\nbearer_token = CANARY\n" + profile: "line 2",
		"bearer_token = ''\n" + profile:       "bearer_token is empty",
		"bearer_tokn = 'CANARY'\n" + profile:  "bearer_tokn is not a setting",
		profile + "bearer_token = 'CANARY'":   "before the first profile",
		"PORT = 1\n" + profile:                "lower case",
		"port = 'CANARY'\n" + profile:         "port",
		"port = 70000\n" + profile:            "port",
		"rate_limit_rps = -1\n" + profile:     "rate_limit_rps",
		profile + "offline_grace_secs = -1":   "offline_grace_secs",
		profile + "url = 'a'\napi_url = 'b'":  "keep one",
		profile + "product = ''":              "product is empty",
		"[profiles.a]":                        "account_id",
		"[profiles.a]\naccount_id = 'a'":      "public_key_hex",
	} {
		if _, err := ParseFile([]byte(text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "CANARY") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParseFile(f *testing.F) {
	f.Add([]byte(profile))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if file, err := ParseFile(raw); err == nil && len(file.Profiles) == 0 {
			t.Error("a file with no profile was accepted")
		}
	})
}

func TestFileInALegacyEncoding(t *testing.T) {
	if _, err := ParseFile([]byte("port = 1\n# caf\xe9\n")); err == nil || !strings.Contains(err.Error(), "line 2 is in another encoding") {
		t.Errorf("got %v", err)
	}
}
