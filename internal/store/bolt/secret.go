package bolt

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// Secret returns the text of the file "secret" in dir, and makes that file the
// first time. Giving the same text as the `secret` option opens the same cache entries.
func Secret(dir string) ([]byte, error) {
	path := filepath.Join(dir, "secret")
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		raw = []byte(rand.Text() + rand.Text() + "\n")
		if err = atomicfile.Create(path, 0o600, raw); errors.Is(err, fs.ErrExist) {
			raw, err = os.ReadFile(path) // someone else was first
		}
	}
	if err != nil {
		return nil, err
	}
	secret := textenc.Trim(textenc.Decode(raw))
	if secret == "" {
		return nil, fmt.Errorf("%s is empty; restore it, or remove it to have a new secret made", path)
	}
	return []byte(secret), nil
}

// SecretIfMade is [Secret] for a file that is there and can be read. Otherwise it returns nil.
func SecretIfMade(dir string) []byte {
	if _, err := os.Stat(filepath.Join(dir, "secret")); err != nil {
		return nil
	}
	secret, _ := Secret(dir)
	return secret
}
