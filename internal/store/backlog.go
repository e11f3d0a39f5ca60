package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/ledger"
)

// A backlog is the usage that a killed run has left in the journal. Moving it
// into the rows can take seconds, so that goes on while the store is in use.
type backlog struct {
	latest   map[ledger.Key]ledger.Claim
	lastPage []byte
}

// readBacklog returns nil if the journal is empty.
func readBacklog(tx *bolt.Tx) (*backlog, error) {
	journal := tx.Bucket(journalBucket)
	last, _ := journal.Cursor().Last()
	if last == nil {
		return nil, nil
	}
	b := &backlog{latest: map[ledger.Key]ledger.Claim{}, lastPage: bytes.Clone(last)}
	return b, journal.ForEach(func(_, page []byte) error {
		return ledger.Page(page).Read(func(p ledger.Progress) { b.latest[p.Key] = p.Claim })
	})
}

// addTo returns a stored row with the backlog's usage in it, and the past that
// this closes. Adding twice does no harm. A damaged row is left as it is.
func (b *backlog) addTo(key ledger.Key, stored []byte) ([]byte, []ledger.Past) {
	if b == nil {
		return stored, nil
	}
	claim, ok := b.latest[key]
	if !ok || stored == nil {
		return stored, nil
	}
	row, err := ledger.Decode(stored)
	if err != nil {
		return stored, nil
	}
	row.CatchUp(claim)
	return row.Encode(), row.Past
}

var errNoRow = errors.New("no such row")

func unchanged(stored []byte) ([]byte, []ledger.Past, error) {
	if stored == nil {
		return nil, nil, errNoRow
	}
	return bytes.Clone(stored), nil, nil
}

// catchUp returns once all of the backlog is in the rows. Other writes go
// between its batches.
func (db *DB) catchUp() error {
	if db.backlog.Load() == nil {
		return nil
	}
	db.catchingUp.Lock()
	defer db.catchingUp.Unlock()
	b := db.backlog.Load()
	if b == nil {
		return nil
	}
	if err := db.move(b); err != nil {
		return fmt.Errorf("recording the usage of the last run: %w", err)
	}
	db.backlog.Store(nil)
	return nil
}

func (db *DB) move(b *backlog) error {
	keys := slices.SortedFunc(maps.Keys(b.latest), func(a, b ledger.Key) int { return cmp.Compare(a.License, b.License) })
	for batch := range slices.Chunk(keys, 1000) {
		changes := make([]*ledger.Change, len(batch))
		for i, key := range batch {
			changes[i] = &ledger.Change{Key: key, Apply: unchanged}
		}
		if err := db.update(func(tx *bolt.Tx) error { return apply(tx, b, changes) }); err != nil {
			return err
		}
	}
	return db.update(func(tx *bolt.Tx) error {
		c := tx.Bucket(journalBucket).Cursor()
		for page, _ := c.First(); page != nil && bytes.Compare(page, b.lastPage) <= 0; page, _ = c.First() {
			if err := c.Delete(); err != nil {
				return err
			}
		}
		return nil
	})
}
