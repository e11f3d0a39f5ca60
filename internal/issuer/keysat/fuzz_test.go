package keysat_test

import (
	"crypto/ed25519"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

func FuzzParseIssuer(f *testing.F) {
	dir := f.TempDir()
	if _, err := keysat.CreateIssuer(dir); err != nil {
		f.Fatal(err)
	}
	for _, name := range []string{keysat.PrivateKeyFile, keysat.PublicKeyFile} {
		text, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		key, err := keysat.ParseIssuer(text)
		if err == nil && len(key) != ed25519.PrivateKeySize || err != nil && strings.Contains(err.Error(), "MC4CAQAw") {
			t.Errorf("got %d bytes and %v", len(key), err)
		}
	})
}
