package bolt

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

// A cache entry is the Unix time until which it is kept, in 8 bytes, and
// then the sealed bytes. That time only drives clean-up; it grants nothing.
const keepUntilSize = 8

// unsavedCache holds entries until the disk has taken them, so that a denial
// replaces an approval even while the disk is full. Only keys that their
// issuer knows have entries, so unknown keys cannot grow it.
type unsavedCache struct {
	writing sync.Mutex // one batch at a time; the rest join the next
	mu      sync.Mutex
	values  map[cache.Digest][]byte
}

// Record implements [cache.Store].
func (db *DB) Record(_ context.Context, name cache.Digest) ([]byte, error) {
	db.unsaved.mu.Lock()
	value := db.unsaved.values[name]
	db.unsaved.mu.Unlock()
	var err error
	if value == nil {
		value, err = db.get(cacheTable, name[:])
	}
	if errors.Is(err, ErrDamaged) {
		return nil, fmt.Errorf("%w: %w", cache.ErrDamaged, err)
	}
	if value == nil {
		return nil, err
	}
	return value[min(keepUntilSize, len(value)):], nil
}

// PutRecord implements [cache.Store]. After an error the entry is still
// served from memory, and [DB.SaveUnsaved] tries it again.
func (db *DB) PutRecord(_ context.Context, name cache.Digest, sealed []byte, keepUntil time.Time) error {
	u := &db.unsaved
	u.mu.Lock()
	if u.values == nil {
		u.values = map[cache.Digest][]byte{}
	}
	u.values[name] = append(binary.BigEndian.AppendUint64(nil, uint64(keepUntil.Unix())), sealed...)
	u.mu.Unlock()
	return db.SaveUnsaved()
}

// SaveUnsaved writes the cache entries that the disk has not yet taken.
func (db *DB) SaveUnsaved() error {
	u := &db.unsaved
	u.writing.Lock()
	defer u.writing.Unlock()
	u.mu.Lock()
	batch := maps.Clone(u.values)
	u.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	err := db.update(cacheTable, func(t *table) error {
		for name, value := range batch {
			if err := t.put(name[:], value); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	maps.DeleteFunc(u.values, func(name cache.Digest, value []byte) bool { return bytes.Equal(value, batch[name]) })
	return nil
}

// PruneCache removes the cache entries and locks that have expired at now.
func (db *DB) PruneCache(now time.Time) error {
	return db.prune(cacheTable, func(_, value []byte) bool {
		return len(value) < keepUntilSize || int64(binary.BigEndian.Uint64(value)) < now.Unix()
	})
}
