package bolt

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

// forever is the expiry of a lock that has none.
const forever = math.MaxInt64

// A lock is a cache entry with no sealed bytes, so it is pruned with the cache.
func isLocked(t *table, name cache.Digest) (bool, error) {
	value, err := t.get(name[:])
	return len(value) >= keepUntilSize && int64(binary.BigEndian.Uint64(value)) >= time.Now().Unix(), err
}

func putLock(t *table, name cache.Digest, keepUntil int64) error {
	return t.put(name[:], binary.BigEndian.AppendUint64(nil, uint64(keepUntil)))
}

// TryLock implements [store.Locks].
func (db *DB) TryLock(_ context.Context, name cache.Digest, ttl time.Duration) (won bool, err error) {
	keepUntil := int64(forever)
	if ttl != 0 {
		keepUntil = time.Now().Add(ttl).Unix()
	}
	err = db.update(cacheTable, func(t *table) error {
		switch taken, err := isLocked(t, name); {
		case err != nil:
			return err
		case taken:
			return errRollback
		}
		return putLock(t, name, keepUntil)
	})
	if errors.Is(err, errRollback) {
		return false, nil
	}
	return err == nil, err
}

// Locked implements [store.Locks].
func (db *DB) Locked(_ context.Context, names []cache.Digest) ([]bool, error) {
	taken := make([]bool, len(names))
	return taken, db.view(cacheTable, func(t *table) (err error) {
		for i, name := range names {
			taken[i], err = isLocked(t, name)
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// Unlock implements [store.Locks].
func (db *DB) Unlock(_ context.Context, name cache.Digest) error {
	return db.update(cacheTable, func(t *table) error { return t.delete(name[:]) })
}
