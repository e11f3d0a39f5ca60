package bolt

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// behind returns a store as a start after a crash finds it, before any of its
// backlog is moved.
func behind(t *testing.T, dir string) *DB {
	db := open(t, dir)
	fill(t, db)
	left, err := db.readBacklog()
	check(t, err)
	db.backlog.Store(left)
	return db
}

func TestAWriteSeesItsRowsBacklog(t *testing.T) {
	db := behind(t, t.TempDir())
	for range 2 {
		change := &ledger.Change{Key: someKey, Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
			if string(stored) != string(someRow.Encode()) {
				t.Error("the row lacks the journal's usage, or has it twice")
			}
			return unchanged(stored)
		}}
		db.Update(t.Context(), []*ledger.Change{change})
		check(t, change.Err)
	}
}

func TestBacklogOutlastsASecondCrash(t *testing.T) {
	dir := t.TempDir()
	db := behind(t, dir)
	check(t, db.Append(nil, true))
	check(t, db.bolt.Close())

	db = open(t, dir)
	expectFilled(t, db)
	check(t, db.view(journalTable, func(journal *table) error {
		if pages := journal.bucket.Stats().KeyN; pages != 0 {
			t.Errorf("the journal still has %d pages", pages)
		}
		return nil
	}))
}
