package keytext

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestReadSite(t *testing.T) {
	const key = "AAAAA1-BBBBB2-CCCCC3-DDDDD4-V3"
	signer, terms := keygentest.NewSigner("ED25519_SIGN"), keygentest.File{ID: "a", Key: key, Product: "p"}
	plain := signer.File(terms)
	terms.Encrypt = true
	encrypted := signer.File(terms)
	terms.Encrypt, terms.Fingerprint = false, "server"
	machine := signer.File(terms)
	quoted := "Dear customer,\r\n\r\n> " + strings.ReplaceAll(plain, "\n", "\r\n> ") + "\r\nRegards"

	for name, c := range map[string]struct {
		text, usual string
		file        bool
	}{
		"a key":                 {"License key: " + key + "\r\n", "", false},
		"a file":                {plain, "", true},
		"a machine file":        {machine, "", true},
		"a file in a reply":     {quoted, "", true},
		"a file on one line":    {strings.ReplaceAll(plain, "\n", " "), "", true},
		"the key first":         {key + "\n" + encrypted, "other", true},
		"the key last":          {encrypted + "\nKey: " + key, "", true},
		"the key that is known": {encrypted, key, true},
	} {
		readings, err := ReadSite(c.text, c.usual)
		i := slices.IndexFunc(readings, func(lic *issuer.SiteLicense) bool { return lic.Key == key })
		if i < 0 || (readings[i].File != nil) != c.file {
			t.Errorf("%s: got %v", name, err)
			continue
		}
		lic := readings[i]
		if again, err := ReadSite(lic.Text, ""); err != nil || again[0].Text != lic.Text || again[0].Key != key || strings.Contains(lic.Text, "Regards") {
			t.Errorf("%s: the text to save does not read the same: %v", name, err)
		}
	}

	if _, err := ReadSite(encrypted, ""); !errors.Is(err, ErrNeedsKey) {
		t.Errorf("an encrypted file alone: got %v", err)
	}
	for want, text := range map[string]string{
		"no license key": " \n", "cut short": plain[:len(plain)/2], "damaged": strings.Replace(plain, "\n", "\n!", 1),
		"larger than": strings.Repeat("a", MaxSite+1),
	} {
		if _, err := ReadSite(text, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error that says %q", err, want)
		}
	}
}
