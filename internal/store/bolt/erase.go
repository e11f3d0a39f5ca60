package bolt

import (
	"bytes"
	"errors"
	"time"

	"go.etcd.io/bbolt"
)

var errReaders = errors.New("a long read, such as a backup, is in flight")

// EraseDeleted zeroes the file's free pages, where bbolt leaves replaced values
// until it needs the room.
func (c Collection) EraseDeleted() (err error) {
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		// The transaction keeps writers out. A free page may still be in an earlier
		// reader's view, but is in that of none that starts from here on.
		err = c.db.updateTx(func(tx *bbolt.Tx) error {
			if c.db.readers.Load() > 0 {
				return errReaders
			}
			return c.db.zeroFreePages(tx)
		})
		if !errors.Is(err, errReaders) {
			break
		}
	}
	return err
}

func (db *DB) zeroFreePages(tx *bbolt.Tx) error {
	w, err := newPageWalk(db.file, tx.Size())
	if err != nil {
		return err
	}
	free, err := w.freelist()
	if err != nil {
		return err
	}
	size := w.header.pageSize
	page, zeros := make([]byte, size), make([]byte, size)
	for _, id := range free {
		if info, err := tx.Page(int(id)); err != nil || info == nil || info.Type != "free" { // the list on disk has no checksum
			return errPage(id)
		}
		if _, err := db.file.ReadAt(page, int64(id)*size); err != nil {
			return err
		}
		if !bytes.Equal(page, zeros) {
			if _, err := db.file.WriteAt(zeros, int64(id)*size); err != nil {
				return err
			}
		}
	}
	return nil // the commit syncs the file
}
