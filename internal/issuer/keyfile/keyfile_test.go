package keyfile_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/verify"
)

// newIssuer makes a key pair in a new working directory.
func newIssuer(t *testing.T) ed25519.PrivateKey {
	t.Helper()
	t.Chdir(t.TempDir())
	private, err := keysat.CreateIssuer(".")
	if err != nil {
		t.Fatal(err)
	}
	return private
}

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func write(t *testing.T, name, text string) {
	t.Helper()
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestPublicTakesAFileOrTheKey(t *testing.T) {
	public := newIssuer(t).Public().(ed25519.PublicKey)
	want, err := verify.NewPublicKey(public)
	if err != nil {
		t.Fatal(err)
	}
	nameLikeAKey := "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
	write(t, nameLikeAKey, read(t, "issuer.pub"))
	for name, arg := range map[string]string{
		"file":                  "issuer.pub",
		"file named like a key": nameLikeAKey,
		"PEM":                   read(t, "issuer.pub"),
		"hex":                   hex.EncodeToString(public),
		"base64":                base64.StdEncoding.EncodeToString(public),
	} {
		if got, err := keyfile.Public(arg); err != nil || got.Fingerprint() != want.Fingerprint() {
			t.Errorf("%s: got key %s, %v", name, got.Fingerprint(), err)
		}
	}
}

func TestPublicNamesTheFault(t *testing.T) {
	newIssuer(t)
	write(t, "huge.pub", strings.Repeat("A", 1<<20))
	write(t, "notes.txt", "call me!")
	bare := filepath.Join(t.TempDir(), "vendor")
	for arg, want := range map[string]string{
		"isuer.pub":     "isuer.pub: no such file (a relative path starts from ",
		"./keys/vendor": "./keys/vendor: no such file",
		bare:            bare + ": no such file",
		"vendor":        "no such file, and as a key: not a public key",
		".":             "is a directory",
		"huge.pub":      "huge.pub: larger than",
		"notes.txt":     "notes.txt: not a public key",
		"":              "empty",
	} {
		if _, err := keyfile.Public(arg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error with %q", arg, err, want)
		}
	}
	for _, arg := range []string{"issuer.key", read(t, "issuer.key")} {
		if _, err := keyfile.Public(arg); !errors.Is(err, verify.ErrPrivateKey) {
			t.Errorf("a private key: got %v", err)
		}
	}
}

func TestErrorsQuoteNoKey(t *testing.T) {
	newIssuer(t)
	const secret = "c2VjcmV0c2VjcmV0"
	for _, arg := range []string{
		secret,
		"/" + secret + "/" + secret,
		"key/" + secret + "." + secret,
		strings.Repeat(secret, 10_000),
		"-----BEGIN PRIVATE KEY-----\n" + secret + "\n-----END PRIVATE KEY-----",
	} {
		_, publicErr := keyfile.Public(arg)
		_, issuerErr := keyfile.Issuer(arg)
		for _, err := range []error{publicErr, issuerErr} {
			if err == nil || strings.Contains(err.Error(), secret) {
				t.Errorf("%.40q: got %.200v", arg, err)
			}
		}
	}
}

func TestIssuer(t *testing.T) {
	want := newIssuer(t)
	if got, err := keyfile.Issuer("issuer.key"); err != nil || !got.Equal(want) {
		t.Errorf("got another key, or %v", err)
	}
	for _, arg := range []string{"issuer.pub", "absent.key", read(t, "issuer.key")} {
		if _, err := keyfile.Issuer(arg); err == nil {
			t.Errorf("%.20q is accepted", arg)
		}
	}
}
