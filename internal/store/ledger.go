package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"slices"
	"strings"

	bolt "go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A row is kept under its key. Past usage is kept as a varint under the row's
// key, a space, the hour of its start in 4 bytes, and its period in 1.
const pastSuffixSize = 5

func pastKey(key ledger.Key, start ledger.Hour, period policy.Period) []byte {
	return append(binary.BigEndian.AppendUint32([]byte(key.String()+" "), uint32(max(start, 0))), byte(period))
}

func readPast(key, value []byte) (past ledger.Past, ok bool) {
	used, n := binary.Uvarint(value)
	if len(key) < pastSuffixSize || n <= 0 {
		return past, false
	}
	suffix := key[len(key)-pastSuffixSize:]
	past = ledger.Past{Period: policy.Period(suffix[4]), Start: ledger.Hour(binary.BigEndian.Uint32(suffix)), Used: int64(used)}
	return past, past.Period <= policy.Day && past.Used >= 0
}

// Update implements [ledger.Store], with one write to the disk for all changes.
func (db *DB) Update(_ context.Context, changes []*ledger.Change) {
	changes = slices.SortedFunc(slices.Values(changes), func(a, b *ledger.Change) int { return strings.Compare(a.Key.License, b.Key.License) })
	err := db.update(func(tx *bolt.Tx) error { return apply(tx, db.backlog.Load(), changes) })
	for _, c := range changes {
		c.Err = cmp.Or(err, c.Err)
	}
}

// apply makes changes, which are in order. One that fails by itself is left out.
func apply(tx *bolt.Tx, left *backlog, changes []*ledger.Change) error {
	rows, history := tx.Bucket(rowsBucket), tx.Bucket(pastBucket)
	for _, c := range changes {
		name := []byte(c.Key.String())
		stored, earlier := left.addTo(c.Key, rows.Get(name))
		row, past, err := c.Apply(stored)
		if c.Err = err; err != nil {
			continue
		}
		for _, p := range append(earlier, past...) {
			key := pastKey(c.Key, p.Start, p.Period)
			before, _ := binary.Uvarint(history.Get(key))
			if err := history.Put(key, binary.AppendUvarint(nil, before+uint64(p.Used))); err != nil {
				return err
			}
		}
		if err := rows.Put(name, row); err != nil {
			return err
		}
	}
	return nil
}

// Row implements [ledger.Store].
func (db *DB) Row(_ context.Context, key ledger.Key) (row []byte, err error) {
	if err := db.catchUp(); err != nil {
		return nil, err
	}
	err = db.view(func(tx *bolt.Tx) error {
		row = bytes.Clone(tx.Bucket(rowsBucket).Get([]byte(key.String())))
		return nil
	})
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
	if err := db.catchUp(); err != nil {
		return err
	}
	prefix := []byte{}
	if license != "" {
		prefix = []byte(license + " ")
	}
	for next := prefix; next != nil; {
		var batch []scanned
		err := db.view(func(tx *bolt.Tx) error {
			c := tx.Bucket(rowsBucket).Cursor()
			k, v := c.Seek(next)
			for next = nil; k != nil && bytes.HasPrefix(k, prefix); k, v = c.Next() {
				if len(batch) == 500 {
					next = bytes.Clone(k)
					break
				}
				key := ledger.ParseKey(string(k))
				past, err := pastOf(tx, key, from)
				if err != nil {
					return err
				}
				batch = append(batch, scanned{key, bytes.Clone(v), past})
			}
			return ctx.Err()
		})
		for i := 0; err == nil && i < len(batch); i++ {
			err = visit(batch[i].key, batch[i].row, batch[i].past)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func pastOf(tx *bolt.Tx, key ledger.Key, from ledger.Hour) (all []ledger.Past, err error) {
	first := pastKey(key, from, 0)
	prefix := first[:len(first)-pastSuffixSize]
	c := tx.Bucket(pastBucket).Cursor()
	for k, v := c.Seek(first); bytes.HasPrefix(k, prefix); k, v = c.Next() {
		past, ok := readPast(k, v)
		if !ok {
			return nil, ErrDamaged
		}
		all = append(all, past)
	}
	return all, nil
}

// PrunePast removes the usage of hours and days that began before the given hour.
func (db *DB) PrunePast(before ledger.Hour) error {
	return db.prune(pastBucket, func(key, value []byte) bool {
		past, ok := readPast(key, value)
		return ok && past.Start < before
	})
}
