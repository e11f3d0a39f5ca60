package bolt

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// Append implements [ledger.Journal]. A page is kept under its number, in 8 bytes.
func (db *DB) Append(pages []ledger.Page, compact bool) error {
	pending, err := db.pending()
	if err != nil {
		return err
	}
	return db.update(journalTable, func(journal *table) error {
		if compact && pending == nil { // or the journal has the only copy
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

// A backlog is the usage that an earlier node has left in the journal. Replaying it
// into the rows can take seconds, so that goes on while the store is in use.
type backlog struct {
	latest   map[ledger.Key]ledger.Holder
	lastPage []byte
}

// Resume implements [ledger.Journal]. The pages of earlier nodes come first, so the first shows whether there are any.
func (db *DB) Resume(node uint64) {
	own := true
	err := db.view(journalTable, func(journal *table) error {
		return journal.each(nil, nil, func(_, page []byte) error {
			return cmp.Or(ledger.Page(page).Read(func(p ledger.Progress) { own = own && p.Holder.Node == node }), errStop)
		})
	})
	if own && err == nil {
		db.backlogRead.Do(func() {})
	}
}

// pending returns the backlog, or nil. Its first call reads the journal, and starts the replay.
func (db *DB) pending() (*backlog, error) {
	db.backlogRead.Do(func() {
		b, err := db.readBacklog()
		db.backlog.Store(b)
		db.backlogErr = err
		if b != nil {
			go func() { _ = db.replayBacklog() }() // after a failure, the next reader tries again and reports it
		}
	})
	return db.backlog.Load(), db.backlogErr
}

// readBacklog returns nil if the journal is empty.
func (db *DB) readBacklog() (*backlog, error) {
	b := &backlog{latest: map[ledger.Key]ledger.Holder{}}
	err := db.view(journalTable, func(journal *table) error {
		return journal.each(nil, nil, func(number, page []byte) error {
			b.lastPage = bytes.Clone(number)
			return ledger.Page(page).Read(func(p ledger.Progress) { b.latest[p.Key] = p.Holder })
		})
	})
	if err != nil || b.lastPage == nil {
		return nil, err
	}
	return b, nil
}

// Journaled implements [ledger.Journal].
func (db *DB) Journaled() (map[ledger.Key]ledger.Holder, error) {
	b, err := db.readBacklog()
	if b == nil {
		return nil, err
	}
	return b.latest, nil
}

// addTo returns a stored row with the backlog's usage in it, and the past that
// this closes. Adding twice does no harm. A damaged row is left as it is.
func (b *backlog) addTo(key ledger.Key, stored []byte) ([]byte, []ledger.Past) {
	if b == nil {
		return stored, nil
	}
	holder, ok := b.latest[key]
	if !ok || stored == nil {
		return stored, nil
	}
	row, err := ledger.Decode(stored)
	if err != nil {
		return stored, nil
	}
	row.Replay(holder)
	return row.Encode(), row.Past
}

var errNoRow = errors.New("no such row")

func unchanged(stored []byte) ([]byte, []ledger.Past, error) {
	if stored == nil {
		return nil, nil, errNoRow
	}
	return bytes.Clone(stored), nil, nil
}

// replayBacklog returns once all of the backlog is in the rows. Other writes go
// between its batches.
func (db *DB) replayBacklog() error {
	if b, err := db.pending(); b == nil {
		return err
	}
	db.replayMu.Lock()
	defer db.replayMu.Unlock()
	b := db.backlog.Load()
	if b == nil {
		return nil
	}
	if err := db.replay(b); err != nil {
		return fmt.Errorf("recording the usage of the last run: %w", err)
	}
	db.backlog.Store(nil)
	return nil
}

func (db *DB) replay(b *backlog) error {
	keys := slices.SortedFunc(maps.Keys(b.latest), func(a, b ledger.Key) int { return cmp.Compare(a.License, b.License) })
	for batch := range slices.Chunk(keys, 1000) {
		changes := make([]*ledger.Change, len(batch))
		for i, key := range batch {
			changes[i] = &ledger.Change{Key: key, Apply: unchanged}
		}
		if err := db.applyAll(changes); err != nil {
			return err
		}
	}
	return db.prune(journalTable, func(number, _ []byte) bool { return bytes.Compare(number, b.lastPage) <= 0 })
}
