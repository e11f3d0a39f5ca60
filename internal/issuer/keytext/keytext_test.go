package keytext

import (
	"bytes"
	"encoding/base64"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
)

func signedKey(signature []byte) string {
	return "key/" + base64.URLEncoding.EncodeToString([]byte(`{"license":{"id":"1"}}`)) + "." + base64.URLEncoding.EncodeToString(signature)
}

var keys = map[string]string{
	"Keysat":         "LIC1-" + strings.Repeat("AIBQ7XK2", 17) + "-" + strings.Repeat("MZXW6YTB", 13)[:103],
	"registry":       registry.NewKey([]byte("seed")),
	"Keygen":         "C1B6DE-39A6E3-DE1529-8559A0-4AF593-V3",
	"Keygen Ed25519": signedKey(bytes.Repeat([]byte{7, 200, 31, 99}, 16)),
	"Keygen RSA":     signedKey(bytes.Repeat([]byte{7, 200, 31, 99}, 64)),
	"Keygen ECDSA":   signedKey(append([]byte{0x30, 70, 2, 33}, bytes.Repeat([]byte{7, 200, 31, 99}, 17)...)),
	"Keygen JWT":     "eyJhbGciOiJSUzI1NiJ9.eyJpZCI6MX0." + base64.RawURLEncoding.EncodeToString(bytes.Repeat([]byte{7, 200, 31, 99}, 64)),
	"UUID":           "3f2b8c1e-9a4d-4e6f-b7c8-0d1e2f3a4b5c",
	"imported":       "ACME-2024-PRO-77F3K9Q2M1",
}

func wrap(key string, width int, lineBreak string) string {
	if len(key) <= width {
		return key
	}
	return key[:width] + lineBreak + wrap(key[width:], width, lineBreak)
}

const email = `From: Acme Sales <sales@acme.example>
Date: 2027-01-04 09:30
Subject: Your license key for order 2027-000123

Dear Ms O'Neill,

Thank you for buying Acme 4. Your license key:

KEY
Thanks for your trust. See https://acme.example/help/4b5c6d7e8f9a0b1c or call +1-555-0100.

License ID: 11111111-2222-4333-8444-55555555555a
`

func TestFind(t *testing.T) {
	for kind, key := range keys {
		for about, text := range map[string]string{
			"alone":                key,
			"with a line end":      "\ufeff " + key + "\r\n\x1a",
			"labeled":              "License key: " + key,
			"labeled in capitals":  "LICENSE KEY: " + key,
			"labeled tightly":      "License key:" + key,
			"as a setting":         `LICENSE_KEY="` + key + `"`,
			"in French":            "Votre licence\u00a0: «\u00a0" + key + "\u00a0»",
			"in a sentence":        "Your key is " + key + ". Keep it safe.",
			"with no label":        "Here you go, " + key + " should work",
			"in brackets":          "(" + key + ")",
			"in bold":              "**" + key + "**",
			"in quotes":            "„" + key + "“.",
			"non-breaking hyphens": strings.ReplaceAll(key, "-", "\u2011"),
			"dashes":               strings.ReplaceAll(key, "-", "\u2013"),
			"invisible characters": wrap(key, 9, "\u200b\u00ad"),
			"spaced":               wrap(key, 20, "\u00a0"),
			"quoted in a reply":    "> > " + wrap(key, 20, "\r\n> > "),
			"in an email":          strings.Replace(email, "KEY", key, 1),
			"wrapped in an email":  strings.Replace(email, "KEY", wrap(key, 20, "\n"), 1),
		} {
			if got := find(split(text)); got != key {
				t.Errorf("a %s key, %s: got %q", kind, about, got)
			}
		}
	}
}

func TestFindChooses(t *testing.T) {
	newer, older := registry.NewKey([]byte("new")), keys["Keysat"]
	for text, want := range map[string]string{
		"":        "",
		" \n> \n": "",
		strings.Replace(email, "KEY", "", 1)[:150]: "",
		"Please send me my key, thanks":            "",
		"New: " + newer + "\n> Old: " + older:      newer,
		"License key: " + older[:60]:               older[:60], // so that the issuer says what is wrong
		"ACME-" + keys["Keygen"]:                   "ACME-" + keys["Keygen"],
		"Serial: AB12 CD34 EF56":                   "AB12CD34EF56",
		"key: correct-horse-battery":               "correct-horse-battery",
		"s3cret:pass(1)":                           "s3cret:pass(1)",
		"password":                                 "password",
		"> key/AB+\r\n> > c-d_e\r>>.fg==":          "key/AB+c-d_e.fg==",
		strings.Repeat(" ", MaxText) + newer:       "",
	} {
		if got := find(split(text)); got != want {
			t.Errorf("%.80q: got %q, want %q", text, got, want)
		}
	}
}

func TestCandidatesHaveTheTextAsItStands(t *testing.T) {
	for text, want := range map[string]string{
		"{3F2B8C1E-9A4D-4E6F-B7C8-0D1E2F3A4B5C}": "{3F2B8C1E-9A4D-4E6F-B7C8-0D1E2F3A4B5C}",
		"ACME." + keys["Keygen"]:                 "ACME." + keys["Keygen"],
		"7Kq2Zx9PmN4rT6vW\nAbcd":                 "7Kq2Zx9PmN4rT6vWAbcd",
		"8f3a 9c2e abcd 71b4":                    "8f3a9c2eabcd71b4",
		"> \"license:8f3a9c2e71b4\".":            "license:8f3a9c2e71b4",
	} {
		if got := Candidates(text); len(got) > 3 || !slices.Contains(got, want) {
			t.Errorf("%q: got %q, want %q among them", text, got, want)
		}
	}
	for _, text := range []string{keys["UUID"], "License key: " + keys["UUID"], strings.Replace(email, "KEY", keys["UUID"], 1)} {
		if got := Candidates(text); !slices.Equal(got, []string{keys["UUID"]}) {
			t.Errorf("%q: got %q, want only its key", text, got)
		}
	}
}

func FuzzFind(f *testing.F) {
	for _, key := range keys {
		f.Add(strings.Replace(email, "KEY", key, 1))
	}
	f.Fuzz(func(t *testing.T, text string) {
		if key := find(split(text)); strings.ContainsFunc(key, unicode.IsSpace) {
			t.Errorf("%q keeps white space", key)
		}
	})
}
