package cache

import (
	"context"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/crypto/chacha20poly1305"
)

// ErrDamaged is matched when a record is there but cannot be opened: it was
// damaged, edited, or copied from another key's place.
var ErrDamaged = errors.New("the record is damaged or is another key's")

// A Store keeps sealed records by name. It need not be trusted.
type Store interface {
	// Record returns nil, and no error, if there is none.
	Record(ctx context.Context, name Digest) ([]byte, error)
	// PutRecord replaces the record in one step. It may be dropped after keepUntil.
	PutRecord(ctx context.Context, name Digest, sealed []byte, keepUntil time.Time) error
}

// recordVersion is the first byte of a sealed record. A 24-byte nonce and the
// XChaCha20-Poly1305 ciphertext follow.
const recordVersion = 1

// Records seals what it puts in a [Store].
type Records struct {
	store  Store
	secret []byte
}

// NewRecords returns records kept in store and sealed with secret.
func NewRecords(store Store, secret []byte) *Records {
	return &Records{store, secret}
}

// Load returns what was saved for key within scope, or nil.
func (r *Records) Load(ctx context.Context, scope, key string) ([]byte, error) {
	name, aead, err := r.derive(scope, key)
	if err != nil {
		return nil, err
	}
	sealed, err := r.store.Record(ctx, name)
	if sealed == nil || err != nil {
		return nil, err
	}
	head := 1 + aead.NonceSize()
	if len(sealed) < head {
		return nil, ErrDamaged
	}
	if sealed[0] != recordVersion {
		return nil, fmt.Errorf("%w, or a newer release wrote it (format %d; this one reads %d)", ErrDamaged, sealed[0], recordVersion)
	}
	plain, err := aead.Open(nil, sealed[1:head], sealed[head:], sealed[:1])
	if err != nil {
		return nil, ErrDamaged
	}
	return plain, nil
}

// Save replaces the record for key within scope.
func (r *Records) Save(ctx context.Context, scope, key string, record []byte, keepUntil time.Time) error {
	name, aead, err := r.derive(scope, key)
	if err != nil {
		return err
	}
	head := make([]byte, 1+aead.NonceSize())
	head[0] = recordVersion
	_, _ = rand.Read(head[1:]) // never fails
	return r.store.PutRecord(ctx, name, aead.Seal(head, head[1:], record, []byte{recordVersion}), keepUntil)
}

// Name returns the name under which the [Store] keeps the record for key within
// scope. It reveals nothing of the key.
func (r *Records) Name(scope, key string) (Digest, error) {
	name, _, err := r.derive(scope, key)
	return name, err
}

// derive gives a record's name and cipher. Both depend on the secret, the
// scope and the license key, which binds the record to all three.
func (r *Records) derive(scope, key string) (Digest, cipher.AEAD, error) {
	input := binary.BigEndian.AppendUint64(nil, uint64(len(scope)))
	input = append(append(input, scope...), key...)
	out, err := hkdf.Key(sha256.New, input, r.secret, "tollgate record 1", sha256.Size+chacha20poly1305.KeySize)
	if err != nil {
		return Digest{}, nil, err
	}
	aead, err := chacha20poly1305.NewX(out[sha256.Size:])
	return Digest(out[:sha256.Size]), aead, err
}
