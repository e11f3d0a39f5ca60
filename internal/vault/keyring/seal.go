package keyring

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"fmt"
	"reflect"

	"github.com/tollgate-gateway/tollgate/internal/vault/locked"
	"github.com/tollgate-gateway/tollgate/internal/vault/scrub"
)

const masterSize, nonceSize = 32, 12

// sealer encrypts keys under a master key that exists only in its region,
// followed there by scratch space for one decrypted key. Ring.mu guards it.
type sealer struct{ region *locked.Region }

func newSealer() (*sealer, error) {
	region, err := locked.New(masterSize + scrub.MaxKey)
	if err != nil {
		return nil, err
	}
	rand.Read(region.Bytes()[:masterSize])
	return &sealer{region: region}, nil
}

// withCipher builds the cipher for one use. Its key schedule, which is as good
// as the master key, lives on the Go heap, so it is zeroed afterwards.
func (s *sealer) withCipher(use func(cipher.AEAD) error) error {
	block, err := aes.NewCipher(s.region.Bytes()[:masterSize])
	if err != nil {
		return err
	}
	defer zero(reflect.ValueOf(block))
	gcm, err := cipher.NewGCM(block)
	if err != nil {
		return err
	}
	defer zero(reflect.ValueOf(gcm))
	return use(gcm)
}

func zero(v reflect.Value) {
	if v.Kind() == reflect.Pointer {
		v.Elem().SetZero()
	}
}

// seal encrypts secret so that it opens only with the same additional data.
func (s *sealer) seal(secret, aad []byte) (sealed []byte, err error) {
	nonce := make([]byte, nonceSize)
	rand.Read(nonce)
	err = s.withCipher(func(gcm cipher.AEAD) error {
		sealed = gcm.Seal(nonce, nonce, secret, aad)
		return nil
	})
	return sealed, err
}

// open decrypts the key into locked memory, calls use, and wipes it.
func (s *sealer) open(sealed, aad []byte, use func(secret []byte)) error {
	scratch := s.region.Bytes()[masterSize:][:scrub.MaxKey]
	defer clear(scratch)
	return s.withCipher(func(gcm cipher.AEAD) error {
		secret, err := gcm.Open(scratch[:0], sealed[:nonceSize], sealed[nonceSize:], aad)
		if err != nil {
			return fmt.Errorf("opening the key: %w", err)
		}
		use(secret)
		return nil
	})
}
