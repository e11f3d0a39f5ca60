// Package bolt is the embedded [store.Backend]: one bbolt file that a single
// process holds. Start from [Open]. A file that it cannot trust is reported
// and left as it is, and one of an earlier format is upgraded.
package bolt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
)

// FileName is the store's name within the data directory.
const FileName = "tollgate.db"

// formatVersion covers the buckets and the encoding of every value in them.
const formatVersion = 2

// Errors from [Open].
var (
	ErrDamaged = errors.New("the store is damaged")
	ErrNewer   = errors.New("the store was written by a newer release")
	ErrLocked  = errors.New("the store is in use by another process")
)

// The bucket "meta" has the format's version, and each table's sums.
var (
	metaBucket = []byte("meta")
	versionKey = []byte("version")
)

var _ store.Backend = (*DB)(nil)

// DB is an open store.
type DB struct {
	bolt *bbolt.DB
	// file is bolt's own. Only [Open] sets it.
	file *os.File
	// readers counts the read transactions that are open, or about to be.
	readers  atomic.Int64
	damaged  damageSet
	upgraded bool
	isNew    bool
	// committed is the id of a recent transaction, which no later one may precede.
	committed atomic.Int64
	unsaved   unsavedCache
	watchers  sync.Map // a watcher -> its collection's prefix
	// closed ends the watches. Only [Open] makes it.
	closed    chan struct{}
	closeOnce sync.Once

	// onWrite is nil, or is called in each transaction that writes.
	onWrite atomic.Pointer[func(uint64)]

	// backlog and backlogErr are set within backlogRead, and backlog is nil again once it is in the rows.
	backlogRead sync.Once
	backlog     atomic.Pointer[backlog]
	backlogErr  error
	replayMu    sync.Mutex
}

// Open opens the store in dir, and makes it if there is none.
func Open(dir string) (*DB, error) {
	path := filepath.Join(dir, FileName)
	_, err := os.Lstat(path)
	isNew := errors.Is(err, fs.ErrNotExist)
	if isNew {
		if err := create(path); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, fmt.Errorf("creating %s: %w", path, err)
		}
	}
	found, err := inspect(path, checkUsable)
	if err != nil {
		return nil, err
	}
	db := &DB{damaged: found.damaged, upgraded: found.version < formatVersion, isNew: isNew, closed: make(chan struct{})}
	if db.upgraded {
		if err := upgrade(path); err != nil {
			return nil, err
		}
	}
	if db.bolt, db.file, err = openBolt(path, false); err != nil {
		return nil, wrapError(path, err)
	}
	if err := db.viewTx(func(tx *bbolt.Tx) error { db.committed.Store(int64(tx.ID())); return nil }); err != nil {
		return nil, errors.Join(wrapError(path, err), db.bolt.Close())
	}
	return db, nil
}

// Upgraded reports whether [Open] has replaced a file of an earlier format.
func (db *DB) Upgraded() bool { return db.upgraded }

// IsNew reports whether [Open] has made the file.
func (db *DB) IsNew() bool { return db.isNew }

// DamagedUsage returns the rows whose usage [Open] found damaged, each as a
// license id, a space and a meter.
func (db *DB) DamagedUsage() []string { return db.damaged.usage() }

// Close writes what is still unsaved and releases the file.
// What is left of a backlog stays in the journal.
func (db *DB) Close() error {
	if db.closed != nil {
		db.closeOnce.Do(func() { close(db.closed) })
	}
	return errors.Join(db.SaveUnsaved(), db.bolt.Close())
}

// openBolt locks and opens path. Closing db closes file.
func openBolt(path string, readOnly bool) (db *bbolt.DB, file *os.File, err error) {
	panicked := true
	err = recoverFaults(func() error {
		db, err = bbolt.Open(path, 0o600, &bbolt.Options{
			Timeout: time.Second, ReadOnly: readOnly,
			OpenFile: func(name string, flag int, mode fs.FileMode) (f *os.File, err error) {
				file, err = os.OpenFile(name, flag, mode)
				return file, err
			},
		})
		panicked = false
		return err
	})
	if panicked && file != nil { // after an error, bbolt closes the file itself
		unlock(file)
		_ = file.Close()
	}
	if err != nil {
		return nil, nil, err
	}
	if !isAt(file, path) { // the lock was held for an upgrade, which has replaced the file
		return nil, nil, errors.Join(bolterrors.ErrTimeout, db.Close())
	}
	return db, file, nil
}

func isAt(file *os.File, path string) bool {
	opened, openedErr := file.Stat()
	named, namedErr := os.Stat(path)
	return openedErr == nil && namedErr == nil && os.SameFile(opened, named)
}

// create makes the file under another name first, so that a crash cannot leave
// a half-made store that the next start would have to call damaged.
func create(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return atomicfile.CreateFrom(path, 0o600, func(f *os.File) error {
		db, _, err := initialize(f.Name())
		if err != nil {
			return err
		}
		return db.bolt.Close()
	})
}

// initialize opens an empty store at path, where there is no file or an empty one.
func initialize(path string) (*DB, *os.File, error) {
	opened, file, err := openBolt(path, false)
	if err != nil {
		return nil, nil, err
	}
	err = opened.Update(func(tx *bbolt.Tx) error {
		meta, err := tx.CreateBucket(metaBucket)
		if err != nil {
			return err
		}
		for _, name := range baseTables {
			if err := createTable(tx, name); err != nil {
				return err
			}
		}
		return meta.Put(versionKey, []byte(strconv.Itoa(formatVersion)))
	})
	if err != nil {
		return nil, nil, errors.Join(err, opened.Close())
	}
	return &DB{bolt: opened}, file, nil
}

// wrapError adds the file's name, and what to do next.
func wrapError(path string, err error) error {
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
	return &DamageError{Path: path, Detail: damageDetail(err)}
}

func damageDetail(err error) string { return strings.TrimPrefix(err.Error(), ErrDamaged.Error()+": ") }

// A DamageError says what is wrong with a store's file. It matches [ErrDamaged].
type DamageError struct{ Path, Detail string }

func (e *DamageError) Error() string {
	return fmt.Sprintf("%s: %v (%s) and was left untouched; restore a backup, or move the file away to start with an empty store", e.Path, ErrDamaged, e.Detail)
}

// Unwrap returns [ErrDamaged].
func (*DamageError) Unwrap() error { return ErrDamaged }
