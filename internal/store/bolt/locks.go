package bolt

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

// forever is the end of a claim that has none.
const forever = math.MaxInt64

// A claim is a record with no sealed bytes, so it is pruned with the records.
func isLocked(records *table, name cache.Digest) (bool, error) {
	value, err := records.get(name[:])
	return len(value) >= keepUntilSize && int64(binary.BigEndian.Uint64(value)) >= time.Now().Unix(), err
}

func putLock(records *table, name cache.Digest, keepUntil int64) error {
	return records.put(name[:], binary.BigEndian.AppendUint64(nil, uint64(keepUntil)))
}

// TryLock marks name for life, or for ever if life is 0, on disk, and reports
// whether it was free.
func (db *DB) TryLock(_ context.Context, name cache.Digest, life time.Duration) (won bool, err error) {
	keepUntil := int64(forever)
	if life != 0 {
		keepUntil = time.Now().Add(life).Unix()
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

// Locked reports which of names are taken.
func (db *DB) Locked(_ context.Context, names []cache.Digest) ([]bool, error) {
	taken := make([]bool, len(names))
	return taken, db.view(cacheTable, func(t *table) (err error) {
		for i, name := range names {
			if taken[i], err = isLocked(t, name); err != nil {
				return err
			}
		}
		return nil
	})
}

// Unlock frees a name before its time.
func (db *DB) Unlock(_ context.Context, name cache.Digest) error {
	return db.update(cacheTable, func(t *table) error { return t.delete(name[:]) })
}
