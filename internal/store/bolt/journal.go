package bolt

import (
	"encoding/binary"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// Append implements [ledger.Journal]. A page is kept under its number, in 8 bytes.
func (db *DB) Append(pages []ledger.Page, restart bool) error {
	return db.update(journalTable, func(journal *table) error {
		if restart && db.backlog.Load() == nil { // or the journal has the only copy
			if err := journal.clear(); err != nil {
				return err
			}
		}
		for _, page := range pages {
			n, err := journal.bucket.NextSequence()
			if err == nil {
				err = journal.put(binary.BigEndian.AppendUint64(nil, n), page)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
