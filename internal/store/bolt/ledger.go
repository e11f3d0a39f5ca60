package bolt

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A row is kept under its key. Past usage is kept as a varint under the row's
// key, a space, the hour of its start in 4 bytes, and in 1 its period plus 16 times its part.
const pastSuffixSize = 5

func pastKey(key ledger.Key, past ledger.Past) []byte {
	return append(binary.BigEndian.AppendUint32([]byte(key.String()+" "), uint32(max(past.Start, 0))), byte(past.Period)|byte(past.Part)<<4)
}

func readPast(key, value []byte) (past ledger.Past, ok bool) {
	used, n := binary.Uvarint(value)
	if len(key) < pastSuffixSize || n <= 0 {
		return past, false
	}
	suffix := key[len(key)-pastSuffixSize:]
	past = ledger.Past{Period: policy.Period(suffix[4] & 15), Part: ledger.Part(suffix[4] >> 4), Start: ledger.Hour(binary.BigEndian.Uint32(suffix)), Used: int64(used)}
	return past, past.Period <= policy.Day && past.Part < ledger.Parts && past.Used >= 0
}

// Update implements [ledger.Store], with one write to the disk for all changes.
func (db *DB) Update(_ context.Context, changes []*ledger.Change) {
	changes = slices.SortedFunc(slices.Values(changes), func(a, b *ledger.Change) int { return strings.Compare(a.Key.License, b.Key.License) })
	err := db.applyAll(changes)
	for _, c := range changes {
		c.Err = cmp.Or(err, c.Err)
	}
}

// applyAll makes changes, which are in order. One that fails by itself is left out.
func (db *DB) applyAll(changes []*ledger.Change) error {
	pending, err := db.pending()
	if err != nil {
		return err
	}
	return db.updateTx(func(tx *bbolt.Tx) error {
		return db.with(tx, rowsTable, func(rows *table) error {
			return db.with(tx, pastTable, func(history *table) error {
				for _, c := range changes {
					if err := apply(rows, history, pending, c); err != nil {
						return err
					}
				}
				return nil
			})
		})
	})
}

// apply returns an error only if the transaction cannot go on.
func apply(rows, history *table, pending *backlog, c *ledger.Change) error {
	name := []byte(c.Key.String())
	stored, err := rows.get(name)
	if err != nil {
		c.Err = ledger.ErrDamaged
		return nil
	}
	stored, earlier := pending.addTo(c.Key, stored)
	row, past, err := c.Apply(stored)
	c.Err = err
	if err != nil {
		return nil
	}
	for _, p := range append(earlier, past...) {
		key := pastKey(c.Key, p)
		value, err := history.get(key)
		if err != nil { // no limit depends on it, and it stays damaged for a report to name
			continue
		}
		before, _ := binary.Uvarint(value)
		if err := history.put(key, binary.AppendUvarint(nil, before+uint64(p.Used))); err != nil {
			return err
		}
	}
	return rows.put(name, row)
}

// Row implements [ledger.Store].
func (db *DB) Row(_ context.Context, key ledger.Key) ([]byte, error) {
	pending, err := db.pending()
	if err != nil {
		return nil, err
	}
	row, err := db.get(rowsTable, []byte(key.String()))
	if errors.Is(err, ErrDamaged) {
		return nil, ledger.ErrDamaged
	}
	row, _ = pending.addTo(key, row)
	return row, err
}

type scanned struct {
	key  ledger.Key
	row  []byte
	past []ledger.Past
}

// Scan implements [ledger.Store]. It visits outside any transaction, since a
// slow reader inside one would hold up the writers.
func (db *DB) Scan(ctx context.Context, license string, from ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) error {
	if err := db.replayBacklog(); err != nil {
		return err
	}
	prefix := []byte{}
	if license != "" {
		prefix = []byte(license + " ")
	}
	for next := prefix; next != nil; {
		if err := ctx.Err(); err != nil {
			return err
		}
		batch, after, err := db.scanBatch(next, prefix, from)
		for _, s := range batch {
			if err := visit(s.key, s.row, s.past); err != nil {
				return err
			}
		}
		if err != nil {
			return err
		}
		next = after
	}
	return nil
}

// scanBatch returns some rows from first on, and the key of the next, or nil.
func (db *DB) scanBatch(first, prefix []byte, from ledger.Hour) (batch []scanned, next []byte, err error) {
	const size = 500
	err = db.viewTx(func(tx *bbolt.Tx) error {
		history, err := openTable(tx, pastTable, db.damaged)
		if err != nil {
			return err
		}
		return db.with(tx, rowsTable, func(rows *table) error {
			return rows.scan(first, prefix, func(name, row []byte) error {
				if len(batch) == size {
					next = bytes.Clone(name)
					return errStop
				}
				s := scanned{key: ledger.ParseKey(string(name)), row: []byte{}}
				if past, ok := pastOf(history, s.key, from); ok && row != nil {
					s.row, s.past = bytes.Clone(row), past
				}
				batch = append(batch, s)
				return nil
			})
		})
	})
	return batch, next, err
}

func pastOf(history *table, key ledger.Key, from ledger.Hour) (all []ledger.Past, intact bool) {
	first := pastKey(key, ledger.Past{Start: from})
	err := history.scan(first, first[:len(first)-pastSuffixSize], func(name, value []byte) error {
		past, ok := readPast(name, value)
		if !ok {
			return ErrDamaged
		}
		all = append(all, past)
		return nil
	})
	return all, err == nil
}

// PrunePast removes the usage of hours and days that began before the given hour.
func (db *DB) PrunePast(before ledger.Hour) error {
	return db.prune(pastTable, func(key, value []byte) bool {
		past, ok := readPast(key, value)
		return ok && past.Start < before
	})
}
