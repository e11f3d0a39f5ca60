package store

import (
	"crypto/rand"
	"encoding/binary"

	bolt "go.etcd.io/bbolt"
)

// Swap remembers value under name, and returns what was there before, or "".
func (db *DB) Swap(name, value string) (previous string, err error) {
	if previous, err = db.Setting(name); err != nil || previous == value {
		return previous, err
	}
	return previous, db.update(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put([]byte(name), []byte(value)) })
}

// Setting returns what [DB.Swap] has remembered under name, or "".
func (db *DB) Setting(name string) (value string, err error) {
	err = db.view(func(tx *bolt.Tx) error {
		value = string(tx.Bucket(metaBucket).Get([]byte(name)))
		return nil
	})
	return value, err
}

// ID tells this store, and its backups, from all others.
func (db *DB) ID() (id uint64, err error) {
	err = db.update(func(tx *bolt.Tx) error {
		meta, name := tx.Bucket(metaBucket), []byte("id")
		value := meta.Get(name)
		if len(value) != 8 {
			value = make([]byte, 8)
			_, _ = rand.Read(value) // never fails
		}
		id = binary.BigEndian.Uint64(value)
		return meta.Put(name, binary.BigEndian.AppendUint64(nil, id))
	})
	return id, err
}
