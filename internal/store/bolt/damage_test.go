package bolt

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

const (
	sectorSize = 512
	// population is enough licenses for each table to have a branch page.
	population = 120
)

func licenseID(i int) string { return fmt.Sprintf("%08d-0000-4000-8000-000000000000", i) }

func keyOf(i int) ledger.Key { return ledger.Key{License: licenseID(i), Meter: "default"} }

func putRow(t *testing.T, db *DB, row []byte, past []ledger.Past, licenses ...int) {
	var changes []*ledger.Change
	for _, i := range licenses {
		changes = append(changes, &ledger.Change{Key: keyOf(i), Apply: func([]byte) ([]byte, []ledger.Past, error) { return row, past, nil }})
	}
	db.Update(t.Context(), changes)
	for _, c := range changes {
		check(t, c.Err)
	}
}

// populated returns a store in which each license has a row, a past, a
// revocation and a lock.
func populated(t *testing.T) []byte {
	dir := t.TempDir()
	db := open(t, dir)
	db.bolt.NoSync = true
	var licenses []int
	var entries []revocation.Entry
	for i := range population {
		licenses = append(licenses, i)
		entries = append(entries, revocation.Entry{ID: licenseID(i), Revoked: true, At: time.UnixMicro(1e15).UTC(), Origin: "admin"})
		_, err := db.TryLock(t.Context(), cache.Sum(licenseID(i)), 0)
		check(t, err)
	}
	putRow(t, db, someRow.Encode(), somePast[:1], licenses...)
	check(t, db.PutRevocations(t.Context(), entries))
	_, err := db.SwapSetting("control state", "killed")
	check(t, err)
	putItem(t, db)
	var size int64
	check(t, db.viewTx(func(tx *bbolt.Tx) error { size = tx.Size(); return nil }))
	check(t, db.Close())
	return fileIn(t, dir)[:size]
}

// expectNoGrant reads all that [populated] wrote. Each answer must be the right
// one or an error. It reports whether any usage was out of reach.
func expectNoGrant(t *testing.T, db *DB, where string) (lostUsage bool) {
	t.Helper()
	want := someRow.Encode()
	for i := range population {
		row, err := db.Row(t.Context(), keyOf(i))
		if err == nil {
			_, err = ledger.Decode(row)
		}
		if err == nil && !bytes.Equal(row, want) {
			t.Fatalf("%s: license %d has the row %x", where, i, row)
		}
		lostUsage = lostUsage || err != nil
		if taken, err := db.Locked(t.Context(), []cache.Digest{cache.Sum(licenseID(i))}); err == nil && !taken[0] {
			t.Fatalf("%s: lock %d is free again", where, i)
		}
	}
	whole, damaged := 0, 0
	err := db.Scan(t.Context(), "", 0, func(_ ledger.Key, row []byte, past []ledger.Past) error {
		if _, err := ledger.Decode(row); err != nil {
			damaged++
		} else if bytes.Equal(row, want) && reflect.DeepEqual(past, somePast[:1]) {
			whole++
		}
		return nil
	})
	if err == nil && whole+damaged != population {
		t.Fatalf("%s: a scan finds %d whole rows and %d damaged ones", where, whole, damaged)
	}
	lostUsage = lostUsage || whole != population
	revoked := 0
	err = db.Revocations(t.Context(), func(e revocation.Entry) {
		if e.Revoked && e.ID == licenseID(revoked) {
			revoked++
		}
	})
	if err == nil && revoked != population {
		t.Fatalf("%s: %d licenses are revoked", where, revoked)
	}
	if state, err := db.Setting("control state"); err == nil && state != "killed" {
		t.Fatalf("%s: the state is %q", where, state)
	}
	if value, err := db.Collection("things").Get(t.Context(), "key"); err == nil && string(value) != "value" && !db.Upgraded() { // format 1 has none
		t.Fatalf("%s: the item is %q", where, value)
	}
	return lostUsage
}

// damages visits copies of raw, with each sector in turn zeroed, filled, and
// with one bit changed.
func damages(raw []byte, visit func(where string, damaged []byte)) {
	random := rand.New(rand.NewPCG(1, 2))
	for at := 0; at < len(raw); at += sectorSize {
		if !slices.ContainsFunc(raw[at:at+sectorSize], func(b byte) bool { return b != 0 }) {
			continue
		}
		for _, fill := range []byte{0, 0xff} {
			damaged := bytes.Clone(raw)
			copy(damaged[at:], bytes.Repeat([]byte{fill}, sectorSize))
			visit(fmt.Sprintf("%#x at %d", fill, at), damaged)
		}
		damaged, bit := bytes.Clone(raw), random.IntN(8*sectorSize)
		damaged[at+bit/8] ^= 1 << (bit % 8)
		visit(fmt.Sprintf("bit %d from %d", bit, at), damaged)
	}
}

func TestDamageNeverGrants(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, FileName)
	refused, partial := 0, 0
	damages(populated(t), func(where string, raw []byte) {
		check(t, os.WriteFile(path, raw, 0o600))
		db, err := Open(dir)
		if err != nil {
			refused++
			if !errors.Is(err, ErrDamaged) || !bytes.Equal(fileIn(t, dir), raw) {
				t.Fatalf("%s: got %v, or the file has changed", where, err)
			}
			return
		}
		lostUsage := expectNoGrant(t, db, where)
		snapshot, err := db.Snapshot(nil)
		if err == nil {
			check(t, snapshot.Close())
		}
		check(t, db.Close())
		if errors.Is(err, ErrDamaged) != lostUsage || errors.Is(Check(path), ErrDamaged) != lostUsage || lostUsage != (len(db.DamagedUsage()) > 0) {
			t.Fatalf("%s: lost usage is %v, but the backup gives %v, and the start names %q", where, lostUsage, err, db.DamagedUsage())
		}
		if lostUsage {
			partial++
		}
	})
	if refused == 0 || partial == 0 {
		t.Errorf("%d stores were refused and %d opened in part; want some of each", refused, partial)
	}
}

func TestDamageToAnOpenStoreNeverGrants(t *testing.T) {
	intact := populated(t)
	dir := dirWith(t, intact)
	db := open(t, dir)
	_, err := db.ID() // so that the store knows its latest transaction
	check(t, err)
	intact = fileIn(t, dir)
	file, err := os.OpenFile(filepath.Join(dir, FileName), os.O_WRONLY, 0)
	check(t, err)
	defer file.Close()
	noticed := 0
	damages(intact, func(where string, raw []byte) {
		_, err := file.WriteAt(raw, 0)
		check(t, err)
		if !expectNoGrant(t, db, where) {
			return
		}
		noticed++
		if _, err := db.Snapshot(nil); !errors.Is(err, ErrDamaged) {
			t.Fatalf("%s: the backup gives %v", where, err)
		}
	})
	if noticed == 0 {
		t.Error("no damage was noticed")
	}
}

// A disk that drops a write leaves an entry that is sound by itself.
func TestAnEarlierValueIsRefused(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir)
	key := []byte(keyOf(0).String())
	putRow(t, db, new(ledger.Row).Encode(), nil, 0)
	var earlier []byte
	check(t, db.view(rowsTable, func(rows *table) error { earlier = bytes.Clone(rows.bucket.Get(key)); return nil }))
	putRow(t, db, someRow.Encode(), nil, 0)
	check(t, db.Close())
	for _, edit := range []func(*bbolt.Tx) error{
		func(tx *bbolt.Tx) error { return tx.Bucket([]byte(rowsTable)).Put(key, earlier) },
		func(tx *bbolt.Tx) error { return tx.Bucket([]byte(rowsTable)).Delete(key) },
	} {
		raw := edited(t, fileIn(t, dir), edit)
		expectRefusal(t, dirWith(t, raw), raw, ErrDamaged)
	}
}

func TestDamagedValueHarmsOnlyItsLicense(t *testing.T) {
	name := cache.Sum(licenseID(7))
	dir := dirWith(t, edited(t, populated(t), func(tx *bbolt.Tx) error {
		return errors.Join(
			tx.Bucket([]byte(rowsTable)).Put([]byte(keyOf(7).String()), make([]byte, 40)),
			tx.Bucket([]byte(cacheTable)).Put(name[:], make([]byte, 12)))
	}))
	db := open(t, dir)
	if got := db.DamagedUsage(); !slices.Equal(got, []string{keyOf(7).String()}) {
		t.Errorf("got %q", got)
	}
	change := &ledger.Change{Key: keyOf(7), Apply: func([]byte) ([]byte, []ledger.Past, error) { return someRow.Encode(), nil, nil }}
	db.Update(t.Context(), []*ledger.Change{change})
	if !errors.Is(change.Err, ledger.ErrDamaged) {
		t.Errorf("a change to the row: got %v", change.Err)
	}
	for _, meter := range []string{"a", "z"} { // a new row on either side of it
		change := &ledger.Change{Key: ledger.Key{License: licenseID(7), Meter: meter}, Apply: change.Apply}
		db.Update(t.Context(), []*ledger.Change{change})
		check(t, change.Err)
	}

	check(t, db.PruneCache(time.Now()))
	if _, err := db.Record(t.Context(), name); !errors.Is(err, cache.ErrDamaged) {
		t.Errorf("the record: got %v", err)
	}
	check(t, db.PutRecord(t.Context(), name, []byte("anew"), time.Now()))
	check(t, db.Close())
	expectRecord(t, open(t, dir), licenseID(7), "anew")
}

// The check of the pages must pass whatever bbolt itself writes.
func TestEveryHistoryPassesTheCheck(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	dir := t.TempDir()
	model := map[string][]byte{}
	for round := range 60 {
		db := open(t, dir)
		db.bolt.NoSync = true
		for range 3 {
			check(t, db.update(cacheTable, func(records *table) error {
				first, deleting := random.IntN(3000), random.IntN(3) == 0
				for i := range random.IntN(1500) {
					key := licenseID(first + i)
					if got, err := records.get([]byte(key)); err != nil || !bytes.Equal(got, model[key]) {
						return fmt.Errorf("round %d, %s: got %d bytes, want %d: %w", round, key, len(got), len(model[key]), err)
					}
					if deleting {
						delete(model, key)
						check(t, records.delete([]byte(key)))
						continue
					}
					model[key] = make([]byte, 1+random.IntN(1<<random.IntN(14)))
					check(t, records.put([]byte(key), model[key]))
				}
				return nil
			}))
		}
		check(t, db.Close())
	}
	check(t, Check(filepath.Join(dir, FileName)))
}
