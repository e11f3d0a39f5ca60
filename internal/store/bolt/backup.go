package bolt

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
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
// for a store that [Check] would not pass. The copy gets the given settings.
func (db *DB) Snapshot(settings map[string]string) (*Snapshot, error) {
	s, err := db.snapshotIn(filepath.Dir(db.bolt.Path()), settings)
	if err == nil || errors.Is(err, ErrDamaged) {
		return s, err
	}
	s, again := db.snapshotIn(os.TempDir(), settings)
	if again != nil {
		return nil, errors.Join(err, again)
	}
	return s, nil
}

func (db *DB) snapshotIn(dir string, settings map[string]string) (*Snapshot, error) {
	file, err := os.CreateTemp(dir, ".snapshot.*")
	if err != nil {
		return nil, err
	}
	forBolt, err := os.OpenFile(file.Name(), os.O_RDWR, 0) // which closes the file that it is given
	_ = os.Remove(file.Name())                             // so that a crash leaves nothing behind
	s := &Snapshot{file: file}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	defer forBolt.Close()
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
	if err == nil && len(settings) > 0 {
		err = s.set(forBolt, settings)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Snapshot) set(file *os.File, settings map[string]string) error {
	opened, err := bbolt.Open(file.Name(), 0o600, &bbolt.Options{
		NoSync: true, NoGrowSync: true, OpenFile: func(string, int, fs.FileMode) (*os.File, error) { return file, nil },
	})
	if err != nil {
		return err
	}
	db := &DB{bolt: opened}
	for name, value := range settings {
		_, setErr := db.SwapSetting(name, value)
		err = errors.Join(err, setErr)
	}
	info, statErr := s.file.Stat()
	if statErr == nil {
		s.SectionReader = io.NewSectionReader(s.file, 0, info.Size())
	}
	return errors.Join(err, statErr, opened.Close())
}
