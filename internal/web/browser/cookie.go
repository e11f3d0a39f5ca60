package browser

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"time"
)

// A sealed cookie is SealedPrefix, a version, a dot, and in base64url the nonce and
// AES-256-GCM ciphertext of: its expiry (Unix seconds, 8 bytes, big-endian), its text.
const (
	// SealedPrefix begins the value of every sealed cookie.
	SealedPrefix = "tollgate~"
	version      = SealedPrefix + "1."
	expirySize   = 8

	// maxCookie is the most that browsers keep of a cookie's name and value.
	maxCookie = 4096
)

// Why a cookie does not open.
var (
	ErrEnded   = errors.New("the cookie has expired")
	ErrForeign = errors.New("the cookie is damaged, or sealed with another secret")
	ErrNewer   = errors.New("the cookie was sealed by a newer release")
)

// A Sealer encrypts and authenticates cookies. The zero value is ready, and safe for concurrent use.
type Sealer struct{ latest atomic.Pointer[cookieKey] }

type cookieKey struct {
	secret []byte
	aead   cipher.AEAD
}

// cipherFor derives the key again only when a reload has changed the secret.
func (s *Sealer) cipherFor(secret []byte) cipher.AEAD {
	if k := s.latest.Load(); k != nil && bytes.Equal(k.secret, secret) {
		return k.aead
	}
	// None of these fails for a key of this size. The label is part of the format.
	key, _ := hkdf.Key(sha256.New, secret, nil, "tollgate key page cookie 1", 32)
	block, _ := aes.NewCipher(key)
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	s.latest.Store(&cookieKey{secret, aead})
	return aead
}

// Seal returns a value that opens only as the cookie name, and only before expires.
func (s *Sealer) Seal(secret []byte, name, text string, expires time.Time) string {
	plain := append(binary.BigEndian.AppendUint64(nil, uint64(max(expires.Unix(), 0))), text...)
	return version + base64.RawURLEncoding.EncodeToString(s.cipherFor(secret).Seal(nil, nil, plain, []byte(version+name)))
}

// Open is the reverse of [Sealer.Seal].
func (s *Sealer) Open(secret []byte, name, value string, now time.Time) (string, error) {
	encoded, ok := strings.CutPrefix(value, version)
	if !ok {
		return "", ErrNewer
	}
	box, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil {
		return "", ErrForeign
	}
	plain, err := s.cipherFor(secret).Open(nil, nil, box, []byte(version+name))
	switch {
	case err != nil || len(plain) < expirySize:
		return "", ErrForeign
	case uint64(max(now.Unix(), 0)) >= binary.BigEndian.Uint64(plain):
		return "", ErrEnded
	}
	return string(plain[expirySize:]), nil
}

// SealID returns a text that only this sealing has: its nonce. value must be one that opens.
func SealID(value string) string {
	const nonceLength = 16 // 12 bytes in base64
	return value[len(version):][:nonceLength]
}

// Fits reports whether a browser would keep such a cookie.
func Fits(name, value string) bool { return len(name)+len("=")+len(value) <= maxCookie }

// NewCookie returns a cookie for the answer to r, which scripts cannot read. A negative lifetime deletes it.
func NewCookie(r *http.Request, name, value, path string, lifetime time.Duration) *http.Cookie {
	maxAge := int(lifetime / time.Second)
	if lifetime < 0 {
		maxAge = -1
	}
	secure := IsHTTPS(r) || strings.HasPrefix(name, "__Host-") || strings.HasPrefix(name, "__Secure-")
	// Lax keeps the user signed in on following a link, or a redirect, from another site.
	return &http.Cookie{Name: name, Value: value, Path: path, MaxAge: maxAge, HttpOnly: true, Secure: secure, SameSite: http.SameSiteLaxMode}
}

// IsHTTPS believes any X-Forwarded-Proto, since a forged one affects only the forger's own answer.
func IsHTTPS(r *http.Request) bool {
	return r.TLS != nil || strings.HasPrefix(r.Header.Get("X-Forwarded-Proto"), "https")
}
