package bolt

import (
	"bytes"
	"errors"
	"fmt"
	"runtime/debug"

	"go.etcd.io/bbolt"
)

// recoverFaults turns the panics and memory faults that a damaged page
// causes in bbolt into an error.
func recoverFaults(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w: unreadable page: %v", ErrDamaged, r)
		}
	}()
	return fn()
}

// errLostCommit is for a header that is damaged while the store is open, after
// which bbolt silently goes back one transaction.
var errLostCommit = fmt.Errorf("%w: its latest change is gone", ErrDamaged)

// errRollback ends a transaction that has nothing to do, which spares the disk a write.
var errRollback = errors.New("rolled back")

func (db *DB) viewTx(fn func(*bbolt.Tx) error) error {
	db.readers.Add(1)
	defer db.readers.Add(-1)
	committed := db.committed.Load()
	return recoverFaults(func() error {
		return db.bolt.View(func(tx *bbolt.Tx) error {
			if int64(tx.ID()) < committed {
				return errLostCommit
			}
			return fn(tx)
		})
	})
}

func (db *DB) updateTx(fn func(*bbolt.Tx) error) error {
	committed := db.committed.Load()
	return recoverFaults(func() error {
		return db.bolt.Update(func(tx *bbolt.Tx) error {
			id := int64(tx.ID())
			if id <= committed {
				return errLostCommit
			}
			if onWrite := db.onWrite.Load(); onWrite != nil {
				(*onWrite)(uint64(id))
			}
			tx.OnCommit(func() { db.committed.Store(id) })
			return fn(tx)
		})
	})
}

// LastWrite returns the number of the latest write. Each has the next.
func (db *DB) LastWrite() uint64 { return uint64(db.committed.Load()) }

// OnWrite has stamp called with the number of each later write, before that is committed.
func (db *DB) OnWrite(stamp func(uint64)) { db.onWrite.Store(&stamp) }

// Touch makes a write that changes nothing.
func (db *DB) Touch() error { return db.updateTx(func(*bbolt.Tx) error { return nil }) }

// with calls fn with one table, and stores its sums if fn has changed them.
func (db *DB) with(tx *bbolt.Tx, name tableName, fn func(*table) error) error {
	t, err := openTable(tx, name, db.damaged)
	if err != nil {
		return err
	}
	if err := fn(t); err != nil {
		return err
	}
	return t.finish()
}

// view is a transaction that reads one table.
func (db *DB) view(name tableName, fn func(*table) error) error {
	return db.viewTx(func(tx *bbolt.Tx) error { return db.with(tx, name, fn) })
}

// update is a transaction that changes one table.
func (db *DB) update(name tableName, fn func(*table) error) error {
	return db.updateTx(func(tx *bbolt.Tx) error { return db.with(tx, name, fn) })
}

// get returns a copy of the value under key, or nil if there is none.
func (db *DB) get(name tableName, key []byte) (value []byte, err error) {
	err = db.view(name, func(t *table) error {
		value, err = t.get(key)
		value = bytes.Clone(value)
		return err
	})
	return value, err
}

// prune deletes in small transactions, so that requests can write in between.
// A damaged entry stays.
func (db *DB) prune(name tableName, obsolete func(key, value []byte) bool) error {
	const batch = 2000
	for next := []byte{}; next != nil; {
		from := next
		next = nil
		var keys [][]byte
		err := db.view(name, func(t *table) error {
			return t.scan(from, nil, func(key, value []byte) error {
				if len(keys) == batch {
					next = bytes.Clone(key)
					return errStop
				}
				if value != nil && obsolete(key, value) {
					keys = append(keys, bytes.Clone(key))
				}
				return nil
			})
		})
		if err != nil || len(keys) == 0 {
			return err
		}
		err = db.update(name, func(t *table) error {
			for _, key := range keys {
				value, err := t.get(key)
				if err == nil && value != nil && obsolete(key, value) { // it may have been renewed since
					err = t.delete(key)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
