package keypage

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"strings"
	"time"
)

// A sealed cookie is family, a version, a dot, and in base64url the nonce and
// AES-256-GCM ciphertext of: its expiry (Unix seconds, 8 bytes, big-endian), the key.
const (
	family  = "tollgate~"
	version = family + "1."

	expirySize = 8
)

// Why a cookie does not open. The page shows their text.
var (
	errEnded   = errors.New("your sign-in has ended; enter the key again")
	errForeign = errors.New("the key saved in this browser cannot be read; enter it again")
	errNewer   = errors.New("the key in this browser was saved by a newer version of the gateway; enter it again")
)

// A sealer seals keys under one secret.
type sealer struct {
	secret []byte
	aead   cipher.AEAD
}

func newSealer(secret []byte) (*sealer, error) {
	key, err := hkdf.Key(sha256.New, secret, nil, "tollgate key page cookie 1", 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return &sealer{secret, aead}, err
}

// seal returns a value that opens only as the cookie name, and only before expires.
func (s *sealer) seal(name, key string, expires time.Time) string {
	plain := append(binary.BigEndian.AppendUint64(nil, uint64(max(expires.Unix(), 0))), key...)
	return version + base64.RawURLEncoding.EncodeToString(s.aead.Seal(nil, nil, plain, []byte(version+name)))
}

func (s *sealer) open(name, value string, now time.Time) (string, error) {
	encoded, ok := strings.CutPrefix(value, version)
	if !ok {
		return "", errNewer
	}
	box, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil {
		return "", errForeign
	}
	plain, err := s.aead.Open(nil, nil, box, []byte(version+name))
	switch {
	case err != nil || len(plain) < expirySize:
		return "", errForeign
	case uint64(max(now.Unix(), 0)) >= binary.BigEndian.Uint64(plain):
		return "", errEnded
	}
	return string(plain[expirySize:]), nil
}
