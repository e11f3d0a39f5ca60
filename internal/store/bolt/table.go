package bolt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"go.etcd.io/bbolt"
)

// A tableName is the name of a bucket whose entries have checksums.
type tableName string

const (
	settingsTable    tableName = "settings"
	cacheTable       tableName = "records"
	rowsTable        tableName = "rows"
	pastTable        tableName = "past days"
	journalTable     tableName = "journal"
	revocationsTable tableName = "revocations"
	// collectionsTable is made by the first write to it. The 1 is its format.
	collectionsTable tableName = "collections1"
)

// baseTables are in every store.
var baseTables = []tableName{settingsTable, cacheTable, rowsTable, pastTable, journalTable, revocationsTable}

const checksumSize = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A table is one bucket within a transaction. bbolt has no checksums for its
// data, and reports a key that damage has hidden as absent. So each value ends
// in a CRC-32C of the table's name, the key and the value, and a key counts as
// absent only if the entries on both sides of its place are intact.
type table struct {
	name   tableName
	bucket *bbolt.Bucket
	seed   uint32
	// known has the damaged entries whose keys were found intact at the start.
	known damageSet

	sums sums
	// changed is set when sums must be stored, and recount when they must first
	// be added up again, because an entry with a wrong checksum has gone.
	changed, recount bool
}

// sums are a table's totals of the checksums of its keys, and of its entries.
// They show an entry that has gone, or has gone back to an earlier value.
type sums struct{ keys, entries uint64 }

func (name tableName) sumsKey() []byte { return []byte("sums of " + name) }

func openTable(tx *bbolt.Tx, name tableName, known damageSet) (*table, error) {
	bucket, meta := tx.Bucket([]byte(name)), tx.Bucket(metaBucket)
	if bucket == nil || meta == nil {
		return nil, fmt.Errorf("%w: its %s are missing", ErrDamaged, name)
	}
	stored := meta.Get(name.sumsKey())
	if len(stored) != 16 {
		return nil, fmt.Errorf("%w: the checksums of its %s are missing", ErrDamaged, name)
	}
	return &table{
		name: name, bucket: bucket, seed: crc32.Checksum([]byte(name), castagnoli), known: known,
		sums: sums{keys: binary.BigEndian.Uint64(stored), entries: binary.BigEndian.Uint64(stored[8:])},
	}, nil
}

func createTable(tx *bbolt.Tx, name tableName) error {
	if _, err := tx.CreateBucket([]byte(name)); err != nil {
		return err
	}
	return storeSums(tx, name, sums{})
}

func storeSums(tx *bbolt.Tx, name tableName, s sums) error {
	value := binary.BigEndian.AppendUint64(nil, s.keys)
	return tx.Bucket(metaBucket).Put(name.sumsKey(), binary.BigEndian.AppendUint64(value, s.entries))
}

// finish stores the sums, in the transaction that changed them.
func (t *table) finish() error {
	if t.recount {
		t.sums.entries = 0
		c := t.bucket.Cursor()
		for key, stored := c.First(); key != nil; key, stored = c.Next() {
			t.sums.entries += uint64(storedChecksum(stored))
		}
	}
	if !t.changed {
		return nil
	}
	return storeSums(t.bucket.Tx(), t.name, t.sums)
}

func (t *table) keyChecksum(key []byte) uint32 { return crc32.Update(t.seed, castagnoli, key) }

func storedChecksum(stored []byte) uint32 {
	if len(stored) < checksumSize {
		return 0
	}
	return binary.BigEndian.Uint32(stored[len(stored)-checksumSize:])
}

// verify returns an entry's value, or nil if the entry is damaged.
func (t *table) verify(key, stored []byte) []byte {
	if len(stored) < checksumSize {
		return nil
	}
	value := stored[:len(stored)-checksumSize]
	if crc32.Update(t.keyChecksum(key), castagnoli, value) != storedChecksum(stored) {
		return nil
	}
	return value
}

// keyIntact reports whether key is as it was written. A nil key is the table's end.
func (t *table) keyIntact(key, stored []byte) bool {
	return key == nil || t.verify(key, stored) != nil || t.known[entryID{t.name, string(key)}]
}

func (t *table) errDamaged() error {
	return fmt.Errorf("%w: an entry of its %s cannot be read", ErrDamaged, t.name)
}

// seek moves c to the first entry at or after from, and fails unless it is
// certain that none has been passed over.
func (t *table) seek(c *bbolt.Cursor, from []byte) (key, stored []byte, err error) {
	key, stored = c.Seek(from)
	if key != nil && bytes.Equal(key, from) {
		return key, stored, nil
	}
	back := t.bucket.Cursor()
	var before, storedBefore []byte
	if key != nil {
		back.Seek(from)
		before, storedBefore = back.Prev()
	} else if first, _ := back.First(); first != nil { // Last never returns if this transaction has emptied every page
		before, storedBefore = back.Last()
	}
	inOrder := (before == nil || bytes.Compare(before, from) < 0) && (key == nil || bytes.Compare(from, key) < 0)
	if !inOrder || !t.keyIntact(before, storedBefore) {
		return nil, nil, t.errDamaged()
	}
	return key, stored, nil
}

// find returns what is stored under key, checksum included and not verified.
func (t *table) find(key []byte) (stored []byte, found bool, err error) {
	next, stored, err := t.seek(t.bucket.Cursor(), key)
	switch {
	case err != nil:
		return nil, false, err
	case bytes.Equal(next, key):
		return stored, true, nil
	case !t.keyIntact(next, stored):
		return nil, false, t.errDamaged()
	}
	return nil, false, nil
}

// get returns the value under key, or nil if there is certainly none. It is
// valid until the transaction ends.
func (t *table) get(key []byte) ([]byte, error) {
	stored, found, err := t.find(key)
	if !found {
		return nil, err
	}
	value := t.verify(key, stored)
	if value == nil {
		return nil, t.errDamaged()
	}
	return value, nil
}

// errStop is how a visitor ends a scan early, with no error.
var errStop = errors.New("stop")

// scan visits in order the entries from the given key on that have prefix. A
// damaged entry has a nil value.
func (t *table) scan(from, prefix []byte, visit func(key, value []byte) error) error {
	c := t.bucket.Cursor()
	key, stored, err := t.seek(c, from)
	if err != nil {
		return err
	}
	var previous []byte
	for ; key != nil && bytes.HasPrefix(key, prefix); key, stored = c.Next() {
		if bytes.Compare(previous, key) >= 0 {
			return t.errDamaged()
		}
		if err := visit(key, t.verify(key, stored)); errors.Is(err, errStop) {
			return nil
		} else if err != nil {
			return err
		}
		previous = key
	}
	if !t.keyIntact(key, stored) {
		return t.errDamaged()
	}
	return nil
}

// each is [table.scan], but fails at an entry that is damaged.
func (t *table) each(from, prefix []byte, visit func(key, value []byte) error) error {
	return t.scan(from, prefix, func(key, value []byte) error {
		if value == nil {
			return t.errDamaged()
		}
		return visit(key, value)
	})
}

func (t *table) put(key, value []byte) error {
	if err := t.subtract(key); err != nil {
		return err
	}
	return t.insert(key, value)
}

// insert adds an entry under a key that is not in the sums.
func (t *table) insert(key, value []byte) error {
	keyChecksum := t.keyChecksum(key)
	checksum := crc32.Update(keyChecksum, castagnoli, value)
	t.sums.keys += uint64(keyChecksum)
	t.sums.entries += uint64(checksum)
	t.changed = true
	stored := append(make([]byte, 0, len(value)+checksumSize), value...)
	return t.bucket.Put(key, binary.BigEndian.AppendUint32(stored, checksum))
}

func (t *table) delete(key []byte) error {
	if err := t.subtract(key); err != nil {
		return err
	}
	return t.bucket.Delete(key)
}

// subtract takes the entry under key, if there is one, out of the sums.
func (t *table) subtract(key []byte) error {
	stored, found, err := t.find(key)
	if !found {
		return err
	}
	t.sums.keys -= uint64(t.keyChecksum(key))
	t.sums.entries -= uint64(storedChecksum(stored))
	t.changed = true
	t.recount = t.recount || t.verify(key, stored) == nil
	return nil
}

// clear removes every entry.
func (t *table) clear() (err error) {
	tx := t.bucket.Tx()
	if err := tx.DeleteBucket([]byte(t.name)); err != nil {
		return err
	}
	t.bucket, err = tx.CreateBucket([]byte(t.name))
	t.sums = sums{}
	t.changed = true
	return err
}
