package bolt

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"go.etcd.io/bbolt"
)

// A Snapshot is the store's file as it was at one moment. Close it when done.
type Snapshot struct {
	*io.SectionReader
	file *os.File
}

// Close frees the snapshot's space on the disk.
func (s *Snapshot) Close() error {
	err := s.file.Close()
	_ = os.Remove(s.file.Name()) // for systems that cannot remove an open file
	return err
}

// Snapshot copies the store to a scratch file beside it, or in the temporary
// directory if that fails. The store cannot grow during a transaction, so the
// copy goes at the pace of the disk and never at that of its reader. It fails
// for a store that [Check] would not pass.
func (db *DB) Snapshot() (*Snapshot, error) {
	s, err := db.snapshotIn(filepath.Dir(db.bolt.Path()))
	if err == nil || errors.Is(err, ErrDamaged) {
		return s, err
	}
	s, again := db.snapshotIn(os.TempDir())
	if again != nil {
		return nil, errors.Join(err, again)
	}
	return s, nil
}

func (db *DB) snapshotIn(dir string) (*Snapshot, error) {
	file, err := os.CreateTemp(dir, ".snapshot.*")
	if err != nil {
		return nil, err
	}
	_ = os.Remove(file.Name()) // so that a crash leaves nothing behind
	s := &Snapshot{file: file}
	err = db.viewTx(func(tx *bbolt.Tx) error {
		size, err := tx.WriteTo(file)
		if err != nil {
			return err
		}
		s.SectionReader = io.NewSectionReader(file, 0, size)
		if _, err := checkWhole(file, size, tx); err != nil {
			return fmt.Errorf("%w: %s", ErrDamaged, damageDetail(err))
		}
		return nil
	})
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}
