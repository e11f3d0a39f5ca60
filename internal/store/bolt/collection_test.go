package bolt

import (
	"bytes"
	"errors"
	"io"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

func putItem(t *testing.T, db *DB) {
	_, err := db.Collection("things").CompareAndSwap(t.Context(), store.Swap{Key: "key", New: []byte("value")})
	check(t, err)
}

func TestCollectionsChangeNoByteUntilWritten(t *testing.T) {
	dir := t.TempDir()
	c := open(t, dir).Collection("things")
	before := fileIn(t, dir)
	_, getErr := c.Get(t.Context(), "key")
	_, listErr := c.List(t.Context(), "", 1)
	_, swapErr := c.CompareAndSwap(t.Context(), store.Swap{Key: "key", Old: []byte("stale")})
	check(t, errors.Join(getErr, listErr, swapErr))
	if !bytes.Equal(fileIn(t, dir), before) || bytes.Contains(before, []byte(collectionsTable)) {
		t.Error("the file has changed, or has the table")
	}
}

func TestCollectionsAreInABackupOfEveryFormat(t *testing.T) {
	for format := 1; format <= formatVersion; format++ {
		db := open(t, dirWith(t, fixture(t, format)))
		putItem(t, db)
		snapshot, err := db.Snapshot(nil)
		check(t, err)
		raw, err := io.ReadAll(snapshot)
		check(t, errors.Join(err, snapshot.Close()))
		if value, err := open(t, dirWith(t, raw)).Collection("things").Get(t.Context(), "key"); string(value) != "value" {
			t.Errorf("format %d: got %q, %v", format, value, err)
		}
	}
}

func TestLostCollectionsAreDamage(t *testing.T) {
	for name, lose := range map[string]func(*bbolt.Tx) error{
		"the bucket": func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte(collectionsTable)) },
		"its sums":   func(tx *bbolt.Tx) error { return tx.Bucket(metaBucket).Delete(collectionsTable.sumsKey()) },
		"an item":    func(tx *bbolt.Tx) error { return tx.Bucket([]byte(collectionsTable)).Delete([]byte("things key")) },
	} {
		dir := t.TempDir()
		db := open(t, dir)
		putItem(t, db)
		check(t, errors.Join(db.bolt.Update(lose), db.Close()))
		if err := Check(filepath.Join(dir, FileName)); !errors.Is(err, ErrDamaged) {
			t.Errorf("without %s: got %v", name, err)
		}
	}
}

func TestEraseDeletedLeavesNoOldValueInTheFile(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	db := open(t, dir)
	c, old := db.Local("a"), bytes.Repeat([]byte("to be forgotten "), 1000)
	_, err := c.CompareAndSwap(ctx, store.Swap{Key: "kept", New: []byte("kept")}, store.Swap{Key: "gone", New: old})
	check(t, err)
	_, err = c.CompareAndSwap(ctx, store.Swap{Key: "gone", Old: old})
	check(t, err)
	if !bytes.Contains(fileIn(t, dir), old[:32]) {
		t.Fatal("the value was gone before it was erased, so this shows nothing")
	}
	check(t, c.EraseDeleted())
	kept, err := c.Get(ctx, "kept")
	if bytes.Contains(fileIn(t, dir), old[:32]) || string(kept) != "kept" {
		t.Errorf("want the deleted value gone and the other kept; got %q, %v", kept, err)
	}
	check(t, db.Close())
	check(t, Check(filepath.Join(dir, FileName)))
}
