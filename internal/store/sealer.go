package store

import (
	"bytes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"
)

// Errors from [Sealer.Open].
var (
	ErrOtherSecret = errors.New("it is sealed with another secret")
	ErrForged      = errors.New("it was changed by something that lacks the secret")
)

const secretIDSize = 8

// A Sealer encrypts and authenticates the values of a collection that others can
// write to. A sealed value is its secret's id, a nonce and XChaCha20-Poly1305 ciphertext.
type Sealer struct{ keys []sealingKey }

type sealingKey struct {
	id   []byte
	aead cipher.AEAD
}

// NewSealer returns a sealer that seals with secret, and also opens what each of previous
// has sealed, unless that is nil.
func NewSealer(secret []byte, previous ...[]byte) *Sealer {
	s := &Sealer{keys: []sealingKey{newSealingKey(secret)}}
	for _, old := range previous {
		if old != nil {
			s.keys = append(s.keys, newSealingKey(old))
		}
	}
	return s
}

func newSealingKey(secret []byte) sealingKey {
	// Neither fails for these sizes.
	out, _ := hkdf.Key(sha256.New, secret, nil, "tollgate collection 1", secretIDSize+chacha20poly1305.KeySize)
	aead, _ := chacha20poly1305.NewX(out[secretIDSize:])
	return sealingKey{out[:secretIDSize], aead}
}

// SecretIDs names the secret, and then the previous one if there is one, without revealing them.
func (s *Sealer) SecretIDs() (ids []string) {
	for _, key := range s.keys {
		ids = append(ids, string(key.id))
	}
	return ids
}

// Seal returns plain in a form that opens only under the same name.
func (s *Sealer) Seal(name string, plain []byte) []byte {
	key := s.keys[0]
	nonce := make([]byte, chacha20poly1305.NonceSizeX)
	_, _ = rand.Read(nonce) // never fails
	return key.aead.Seal(slices.Concat(key.id, nonce), nonce, plain, []byte(name))
}

// Open is the reverse of [Sealer.Seal]. current is unset if it took the previous secret.
func (s *Sealer) Open(name string, sealed []byte) (plain []byte, current bool, err error) {
	const headSize = secretIDSize + chacha20poly1305.NonceSizeX
	if len(sealed) < headSize {
		return nil, false, ErrForged
	}
	i := slices.IndexFunc(s.keys, func(key sealingKey) bool { return bytes.HasPrefix(sealed, key.id) })
	if i < 0 {
		return nil, false, ErrOtherSecret
	}
	plain, err = s.keys[i].aead.Open(nil, sealed[secretIDSize:headSize], sealed[headSize:], []byte(name))
	if err != nil {
		return nil, false, ErrForged
	}
	return plain, i == 0, nil
}
