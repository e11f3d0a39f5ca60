package store

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/ledger"
)

// Append implements [ledger.Journal]. A page is kept under its number, in 8 bytes.
func (db *DB) Append(pages []ledger.Page, restart bool) error {
	return db.update(func(tx *bolt.Tx) error {
		if restart {
			if err := clearJournal(tx); err != nil {
				return err
			}
		}
		journal := tx.Bucket(journalBucket)
		for _, page := range pages {
			n, err := journal.NextSequence()
			if err == nil {
				err = journal.Put(binary.BigEndian.AppendUint64(nil, n), page)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func clearJournal(tx *bolt.Tx) error {
	if err := tx.DeleteBucket(journalBucket); err != nil {
		return err
	}
	_, err := tx.CreateBucket(journalBucket)
	return err
}

// readJournal returns the latest progress of each row.
func readJournal(tx *bolt.Tx) (map[ledger.Key]ledger.Claim, error) {
	latest := map[ledger.Key]ledger.Claim{}
	return latest, tx.Bucket(journalBucket).ForEach(func(_, page []byte) error {
		return ledger.Page(page).Read(func(p ledger.Progress) { latest[p.Key] = p.Claim })
	})
}

// catchUp moves into the rows what a run that was killed has left in the journal.
func (db *DB) catchUp(latest map[ledger.Key]ledger.Claim) error {
	if len(latest) == 0 {
		return nil
	}
	changes := make([]*ledger.Change, 0, len(latest))
	for _, key := range slices.SortedFunc(maps.Keys(latest), func(a, b ledger.Key) int { return cmp.Compare(a.License, b.License) }) {
		changes = append(changes, &ledger.Change{Key: key, Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
			row, err := ledger.Decode(stored)
			if err != nil { // the row is left as it is, and its license is refused
				return nil, nil, err
			}
			row.CatchUp(latest[key])
			return row.Encode(), row.Past, nil
		}})
	}
	return db.update(func(tx *bolt.Tx) error { return cmp.Or(apply(tx, changes), clearJournal(tx)) })
}
