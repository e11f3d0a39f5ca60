package store

import (
	"context"
	"encoding/binary"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/cache"
)

// A claim is a record with no sealed bytes, so it is pruned with the records.
func claimed(tx *bolt.Tx, name cache.Digest) bool {
	value := tx.Bucket(recordsBucket).Get(name[:])
	return len(value) >= keepUntilSize && int64(binary.BigEndian.Uint64(value)) >= time.Now().Unix()
}

// Claim marks name for life, on disk, and reports whether it was free.
func (db *DB) Claim(_ context.Context, name cache.Digest, life time.Duration) (won bool, err error) {
	err = db.update(func(tx *bolt.Tx) error {
		if won = !claimed(tx, name); !won {
			return nil
		}
		return tx.Bucket(recordsBucket).Put(name[:], binary.BigEndian.AppendUint64(nil, uint64(time.Now().Add(life).Unix())))
	})
	return won && err == nil, err
}

// Claimed reports which of names are taken.
func (db *DB) Claimed(_ context.Context, names []cache.Digest) ([]bool, error) {
	taken := make([]bool, len(names))
	return taken, db.view(func(tx *bolt.Tx) error {
		for i, name := range names {
			taken[i] = claimed(tx, name)
		}
		return nil
	})
}

// Unclaim frees a name before its time.
func (db *DB) Unclaim(_ context.Context, name cache.Digest) error {
	return db.update(func(tx *bolt.Tx) error { return tx.Bucket(recordsBucket).Delete(name[:]) })
}
