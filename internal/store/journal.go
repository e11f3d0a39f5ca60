package store

import (
	"encoding/binary"

	bolt "go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/ledger"
)

// Append implements [ledger.Journal]. A page is kept under its number, in 8 bytes.
func (db *DB) Append(pages []ledger.Page, restart bool) error {
	return db.update(func(tx *bolt.Tx) error {
		if restart && db.backlog.Load() == nil { // or the journal has the only copy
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
