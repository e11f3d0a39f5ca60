package customers

import (
	"encoding/base64"
	"encoding/hex"
	"strings"
	"unicode"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
)

const minImportedKey = 8

// ImportedHash checks the key that l imports, and returns its hash.
func (l *NewLicense) ImportedHash() (cache.Digest, error) {
	if l.KeySHA256 != "" {
		hash, ok := parseHash(l.KeySHA256)
		if !ok {
			return hash, invalid("key_sha256: want the key's SHA-256 as 64 hex digits, or in base64")
		}
		if l.Key != "" && cache.Sum(l.Key) != hash {
			return hash, invalid("key_sha256: it is not the hash of key; give one of the two")
		}
		return hash, nil
	}
	switch key := l.Key; {
	case len(key) < minImportedKey || len(key) > registry.MaxKeySize:
		return cache.Digest{}, invalid("key: an imported key has %d to %d bytes", minImportedKey, registry.MaxKeySize)
	case strings.ContainsFunc(key, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsPrint(r) }):
		return cache.Digest{}, invalid("key: it has white space or an invisible character, so no client could send it")
	case strings.EqualFold(key[:4], "LIC1") || capability.Looks(key):
		return cache.Digest{}, invalid("key: a LIC1 key or a token needs no import; give the license block its issuer's public key")
	}
	return cache.Sum(l.Key), nil
}

func parseHash(text string) (hash cache.Digest, ok bool) {
	text = strings.TrimRight(strings.TrimSpace(text), "=")
	for _, decode := range []func(string) ([]byte, error){hex.DecodeString, base64.RawStdEncoding.DecodeString, base64.RawURLEncoding.DecodeString} {
		if raw, err := decode(text); err == nil && len(raw) == len(hash) {
			return cache.Digest(raw), true
		}
	}
	return hash, false
}
