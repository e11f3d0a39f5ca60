package bolt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
)

// upgradeSuffix names the new file until it replaces the old one.
const upgradeSuffix = ".upgrading"

// upgrade replaces a checked store of format 1 by one of today's. The old file
// is only read, and stays in place until the new one is checked and on the disk.
// One rename then swaps them, so a crash at any point leaves one or the other.
func upgrade(path string) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	old, file, err := openBolt(path, false) // for the lock that keeps all others out
	if err != nil {
		return wrapError(path, err)
	}
	defer old.Close()
	next := path + upgradeSuffix
	err = writeUpgraded(next, old, file)
	if err == nil && runtime.GOOS == "windows" { // which replaces no open file
		err = old.Close()
	}
	if err == nil {
		err = atomicfile.Replace(path, next)
	}
	if err != nil {
		_ = os.Remove(next)
		return fmt.Errorf("%s was left as it is, because upgrading it to format %d failed: %w; "+
			"the upgrade needs room for a second copy in that directory", path, formatVersion, err)
	}
	return nil
}

func writeUpgraded(path string, old *bbolt.DB, oldFile *os.File) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) { // an interrupted upgrade's
		return err
	}
	db, file, err := initialize(path)
	if err != nil {
		return err
	}
	db.bolt.NoSync = true // nothing counts until the rename
	err = recoverFaults(func() error {
		return old.View(func(tx *bbolt.Tx) error {
			if version, err := readVersion(tx); err != nil || version != 1 {
				return errors.Join(err, ErrLocked) // another process has upgraded it since the check
			}
			return copyFormat1(db, tx)
		})
	})
	if err := errors.Join(err, copyOwner(file, oldFile), file.Sync(), db.bolt.Close()); err != nil {
		return err
	}
	_, err = inspect(path, checkUsable)
	return err
}
