package online

import (
	"context"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

// Shared is the records of a fleet, and the claims by which its nodes take
// turns at the issuer. Each call must have a time limit of its own.
type Shared interface {
	Records
	// Claim marks a key for life, and reports whether it was free.
	TryLock(ctx context.Context, scope, key string, life time.Duration) (won bool, err error)
	Unlock(ctx context.Context, scope, key string) error
}

// A SharedStore is where a fleet keeps sealed records and claims. It need not
// be trusted.
type SharedStore interface {
	cache.Store
	TryLock(ctx context.Context, name cache.Digest, life time.Duration) (won bool, err error)
	Unlock(ctx context.Context, name cache.Digest) error
}

// NewShared returns the records in store that are sealed with secret.
func NewShared(store SharedStore, secret []byte) Shared {
	return sealedShared{cache.NewRecords(store, secret), store}
}

// sealedShared claims a key under its record's name, which hides the key.
type sealedShared struct {
	*cache.Records
	store SharedStore
}

func (s sealedShared) TryLock(ctx context.Context, scope, key string, life time.Duration) (bool, error) {
	name, err := s.Name(scope, key)
	if err != nil {
		return false, err
	}
	return s.store.TryLock(ctx, name, life)
}

func (s sealedShared) Unlock(ctx context.Context, scope, key string) error {
	name, err := s.Name(scope, key)
	if err != nil {
		return err
	}
	return s.store.Unlock(ctx, name)
}
