package bolt

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/cache"
)

// asFormat1 returns what the store raw holds, as format 1 has it.
func asFormat1(t *testing.T, raw []byte) []byte {
	from := open(t, dirWith(t, raw))
	return edited(t, fixture(t, 1), func(tx *bbolt.Tx) error {
		for _, name := range baseTables {
			to := tx.Bucket(metaBucket)
			if name != settingsTable {
				check(t, tx.DeleteBucket([]byte(name)))
				to, _ = tx.CreateBucket([]byte(name))
			}
			check(t, from.view(name, func(source *table) error {
				return source.each(nil, nil, func(key, value []byte) error {
					return to.Put(bytes.Clone(key), bytes.Clone(value))
				})
			}))
		}
		return nil
	})
}

func expectOnlyTheStore(t *testing.T, dir string) {
	t.Helper()
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != 1 {
		t.Errorf("the directory has %v, %v", entries, err)
	}
}

func TestUpgradeKeepsEverything(t *testing.T) {
	dir := dirWith(t, asFormat1(t, populated(t)))
	check(t, Check(filepath.Join(dir, FileName)))
	db := open(t, dir)
	if expectNoGrant(t, db, "upgraded") || !db.Upgraded() {
		t.Error("usage is lost, or the store was not upgraded")
	}
	if state, err := db.Setting("control state"); state != "killed" || err != nil {
		t.Errorf("got %q, %v", state, err)
	}
	expectOnlyTheStore(t, dir)
}

// Format 1 cannot show a changed bit in a name, but it shows a lost sector.
func TestUpgradeDoesNotHideALostSector(t *testing.T) {
	dir := t.TempDir()
	refused := 0
	damages(asFormat1(t, populated(t)), func(where string, raw []byte) {
		if !strings.HasPrefix(where, "0x0 ") {
			return
		}
		check(t, os.WriteFile(filepath.Join(dir, FileName), raw, 0o600))
		db, err := Open(dir)
		if err != nil {
			refused++
			expectRefusal(t, dir, raw, ErrDamaged)
			return
		}
		expectNoGrant(t, db, where)
		check(t, db.Close())
	})
	if refused == 0 {
		t.Error("no store was refused")
	}
}

func TestInterruptedUpgradeStartsAgain(t *testing.T) {
	next := fixture(t, 2)
	for _, size := range []int{0, 100, 4096, len(next)} {
		dir := dirWith(t, fixture(t, 1))
		check(t, os.WriteFile(filepath.Join(dir, FileName+upgradeSuffix), next[:size], 0o600))
		expectFilled(t, open(t, dir))
		expectOnlyTheStore(t, dir)
	}
}

func TestFailedUpgradeLeavesTheOldFile(t *testing.T) {
	dir := dirWith(t, fixture(t, 1))
	obstacle := filepath.Join(dir, FileName+upgradeSuffix)
	check(t, os.MkdirAll(filepath.Join(obstacle, "inner"), 0o700))
	if _, err := Open(dir); err == nil || errors.Is(err, ErrDamaged) || !bytes.Equal(fileIn(t, dir), fixture(t, 1)) {
		t.Fatalf("got %v, or the file has changed", err)
	}
	check(t, os.RemoveAll(obstacle))
	expectFilled(t, open(t, dir))
}

func TestUpgradeFollowsALink(t *testing.T) {
	dir, volume := t.TempDir(), dirWith(t, fixture(t, 1))
	check(t, os.Symlink(filepath.Join(volume, FileName), filepath.Join(dir, FileName)))
	check(t, open(t, dir).Close())
	if db := open(t, volume); db.Upgraded() {
		t.Error("the link was replaced, and the file that it named was left behind")
	}
}

func TestUpgradeTurnsQuotaMarkersIntoLocks(t *testing.T) {
	markers := [][2]string{
		{`told1 license_quota_spent day "a" "default"`, "until 2020-01-01T00:00:00Z"},
		{`told1 license_quota_spent month "a" "default"`, "until 2200-01-01T00:00:00Z"},
		{`told1 license_quota_spent total "a" "default"`, "until "},
	}
	db := open(t, dirWith(t, edited(t, fixture(t, 1), func(tx *bbolt.Tx) (err error) {
		for _, m := range markers {
			err = errors.Join(err, tx.Bucket(metaBucket).Put([]byte(m[0]), []byte(m[1])))
		}
		return err
	})))
	for i, m := range markers {
		won, err := db.TryLock(t.Context(), cache.Sum(m[0]+m[1]), time.Hour)
		if setting, _ := db.Setting(m[0]); err != nil || won != (i == 0) || setting != "" {
			t.Errorf("%s: won is %v, %v, and the setting is %q", m[0], won, err, setting)
		}
	}
}

func TestARowThatWasDamagedBeforeTheUpgradeIsNamed(t *testing.T) {
	key := keyOf(7).String()
	dir := dirWith(t, edited(t, asFormat1(t, populated(t)), func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte(rowsTable)).Put([]byte(key), make([]byte, 40))
	}))
	for _, start := range []string{"first", "second"} {
		db := open(t, dir)
		if got := db.DamagedUsage(); len(got) != 1 || got[0] != key {
			t.Errorf("the %s start names %q", start, got)
		}
		check(t, db.Close())
	}
}
