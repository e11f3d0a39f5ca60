// Package keyfile loads the keys that an operator names in a configuration or
// on a command line. Its errors name files but never quote what could be a key.
// Start from [Public].
package keyfile

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/verify"
)

// maxSize leaves room for the largest RSA key in its longest encoding.
const maxSize = 64 << 10

// Public returns the key in the file named fileOrKey if there is such a file,
// and otherwise reads fileOrKey as the key itself.
func Public(fileOrKey string) (verify.PublicKey, error) {
	_, statErr := os.Stat(fileOrKey)
	if statErr == nil {
		return load(fileOrKey, verify.ParsePublicKey)
	}
	if len(fileOrKey) > maxSize {
		return verify.PublicKey{}, errors.New("too long to be a key or the name of a file")
	}
	key, err := verify.ParsePublicKey([]byte(fileOrKey))
	switch {
	case err == nil, fileOrKey == "", errors.Is(err, verify.ErrPrivateKey):
		return key, err
	case looksLikePath(fileOrKey):
		return key, missing(fileOrKey, statErr)
	}
	return key, fmt.Errorf("no such file, and as a key: %w", err)
}

// Issuer returns the private key in the file at path. The key itself is not
// accepted in place of a path, since other users can see a command's arguments.
func Issuer(path string) (ed25519.PrivateKey, error) {
	if _, err := os.Stat(path); err != nil {
		if looksLikePath(path) {
			return nil, missing(path, err)
		}
		return nil, fmt.Errorf("no such file; give the path of %s, not its contents", keysat.PrivateKeyFile)
	}
	return load(path, keysat.ParseIssuer)
}

func load[Key any](path string, parse func([]byte) (Key, error)) (Key, error) {
	var none Key
	f, err := os.Open(path)
	if err != nil {
		return none, err
	}
	defer f.Close()
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return none, fmt.Errorf("%s is a directory; name the key file in it", path)
	}
	text, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err != nil {
		return none, err
	}
	if len(text) > maxSize {
		return none, fmt.Errorf("%s: larger than %d KiB, so it is not a key", path, maxSize>>10)
	}
	key, err := parse(text)
	if err != nil {
		return none, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// pathMark matches what no PEM, hex or base64 text has: the start of a
// relative, home or Windows path, or a file name's extension.
var pathMark = regexp.MustCompile(`^(\.\.?|~|[A-Za-z]:)[/\\].*$|^.*\.[A-Za-z][A-Za-z0-9]{0,7}$`)

// looksLikePath reports whether name is safe to quote. A slash alone proves
// nothing, because base64 has slashes.
func looksLikePath(name string) bool {
	if pathMark.MatchString(name) {
		return true
	}
	dir := filepath.Dir(name)
	if dir == filepath.Dir(dir) { // the root or the working directory
		return false
	}
	info, err := os.Stat(dir)
	return err == nil && info.IsDir()
}

func missing(path string, cause error) error {
	if !errors.Is(cause, fs.ErrNotExist) {
		return cause
	}
	if dir, err := os.Getwd(); err == nil && !filepath.IsAbs(path) {
		return fmt.Errorf("%s: no such file (a relative path starts from %s)", path, dir)
	}
	return fmt.Errorf("%s: no such file", path)
}
