// Package store is the embedded database: one bbolt file that a single
// process holds. Start from [Open]. A file that it cannot trust is reported
// and left as it is.
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tollgate-gateway/tollgate/internal/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/ledger"
)

// FileName is the store's name within the data directory.
const FileName = "tollgate.db"

// formatVersion covers the buckets and the encoding of every value in them.
const formatVersion = 1

// Errors from [Open].
var (
	ErrDamaged = errors.New("the store is damaged")
	ErrNewer   = errors.New("the store was written by a newer release")
	ErrLocked  = errors.New("the store is in use by another process")
)

var (
	metaBucket        = []byte("meta")
	recordsBucket     = []byte("records")
	rowsBucket        = []byte("rows")
	pastBucket        = []byte("past days")
	journalBucket     = []byte("journal")
	revocationsBucket = []byte("revocations")
	allBuckets        = [][]byte{metaBucket, recordsBucket, rowsBucket, pastBucket, journalBucket, revocationsBucket}

	versionKey = []byte("version")
)

// DB is an open store.
type DB struct {
	bolt    *bolt.DB
	unsaved unsavedRecords

	backlog    atomic.Pointer[backlog]
	catchingUp sync.Mutex
}

// Open opens the store in dir, and makes it if there is none.
func Open(dir string) (*DB, error) {
	path := filepath.Join(dir, FileName)
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		if err := create(path); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, fmt.Errorf("creating %s: %w", path, err)
		}
	}
	if err := Check(path); err != nil {
		return nil, err
	}
	file, err := openBolt(path, false)
	if err != nil {
		return nil, explain(path, err)
	}
	db := &DB{bolt: file}
	var left *backlog
	if err := db.view(func(tx *bolt.Tx) (err error) { left, err = readBacklog(tx); return err }); err != nil {
		return nil, errors.Join(explain(path, err), file.Close())
	}
	db.backlog.Store(left)
	if left != nil {
		go func() { _ = db.catchUp() }() // after a failure, the next reader tries again and reports it
	}
	return db, nil
}

// Close writes what is still unsaved and releases the file.
// What is left of a backlog stays in the journal.
func (db *DB) Close() error { return errors.Join(db.SaveUnsaved(), db.bolt.Close()) }

func openBolt(path string, readOnly bool) (db *bolt.DB, err error) {
	var file *os.File
	err = guarded(func() error {
		db, err = bolt.Open(path, 0o600, &bolt.Options{
			Timeout: time.Second, ReadOnly: readOnly,
			OpenFile: func(name string, flag int, mode fs.FileMode) (f *os.File, err error) {
				file, err = os.OpenFile(name, flag, mode)
				return file, err
			},
		})
		file = nil // unless it panics, bbolt closes the file itself
		return err
	})
	if file != nil {
		unlock(file)
		_ = file.Close()
	}
	return db, err
}

// create makes the file under another name first, so that a crash cannot leave
// a half-made store that the next start would have to call damaged.
func create(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return atomicfile.CreateFrom(path, 0o600, func(f *os.File) error {
		db, err := openBolt(f.Name(), false)
		if err != nil {
			return err
		}
		err = db.Update(func(tx *bolt.Tx) error {
			for _, name := range allBuckets {
				if _, err := tx.CreateBucket(name); err != nil {
					return err
				}
			}
			return tx.Bucket(metaBucket).Put(versionKey, []byte(strconv.Itoa(formatVersion)))
		})
		return errors.Join(err, db.Close())
	})
}

// Check reads the whole store at path without writing to it.
func Check(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if info.Size() == 0 { // bbolt would start afresh
		return explain(path, errors.New("the file is empty"))
	}
	db, err := openBolt(path, true)
	if err != nil {
		return explain(path, err)
	}
	defer db.Close()
	return explain(path, guarded(func() error {
		return db.View(func(tx *bolt.Tx) error {
			if tx.Size() > info.Size() {
				return errors.New("the file is cut short")
			}
			return checkContents(tx)
		})
	}))
}

func checkContents(tx *bolt.Tx) error {
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return errors.New("it is not a Tollgate store")
	}
	switch version, err := strconv.Atoi(string(meta.Get(versionKey))); {
	case err != nil || version < 1:
		return errors.New("its format version cannot be read")
	case version > formatVersion:
		return fmt.Errorf("%w (format %d; this release reads up to %d)", ErrNewer, version, formatVersion)
	}
	for _, name := range allBuckets {
		bucket := tx.Bucket(name)
		if bucket == nil {
			return fmt.Errorf("its %s are missing", name)
		}
		if err := bucket.ForEach(func(_, _ []byte) error { return nil }); err != nil {
			return err
		}
	}
	return tx.Bucket(journalBucket).ForEach(func(_, page []byte) error { return ledger.Page(page).Check() })
}

// explain names the file and the way out.
func explain(path string, err error) error {
	var pathErr *fs.PathError
	switch {
	case err == nil:
		return nil
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s: %w; stop that one, or give each gateway its own data_dir", path, ErrLocked)
	case errors.Is(err, ErrNewer):
		return fmt.Errorf("%s: %w; upgrade Tollgate", path, err)
	case errors.As(err, &pathErr):
		return err
	}
	return fmt.Errorf("%s: %w (%w) and was left untouched; restore a backup, or move the file away to start with an empty store", path, ErrDamaged, err)
}

// guarded turns the panics and memory faults with which bbolt meets a damaged
// page into an error.
func guarded(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("unreadable page: %v", r)
		}
	}()
	return fn()
}

func (db *DB) view(fn func(*bolt.Tx) error) error {
	return guarded(func() error { return db.bolt.View(fn) })
}

func (db *DB) update(fn func(*bolt.Tx) error) error {
	return guarded(func() error { return db.bolt.Update(fn) })
}
