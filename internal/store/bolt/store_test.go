package bolt

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *DB {
	t.Helper()
	db, err := Open(dir)
	check(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func expectRecord(t *testing.T, db *DB, name, want string) {
	t.Helper()
	if got, err := db.Record(t.Context(), cache.Sum(name)); string(got) != want || err != nil {
		t.Errorf("record %s: got %q, %v; want %q", name, got, err, want)
	}
}

// fixture returns a store with 4096-byte pages. It has the record "a", which
// is "sealed" and is kept until Unix time 2e9, and what [fill] adds.
func fixture(t *testing.T, format int) []byte {
	packed, err := os.ReadFile("testdata/format-" + strconv.Itoa(format) + ".db.gz")
	check(t, err)
	r, err := gzip.NewReader(bytes.NewReader(packed))
	check(t, err)
	raw, err := io.ReadAll(r)
	check(t, err)
	return raw
}

func dirWith(t *testing.T, raw []byte) string {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, FileName), raw, 0o600))
	return dir
}

func fileIn(t *testing.T, dir string) []byte {
	raw, err := os.ReadFile(filepath.Join(dir, FileName))
	check(t, err)
	return raw
}

// Users' disks hold such stores, so each fixture must open in every release.
func TestEveryFormatOpens(t *testing.T) {
	for format := 1; format <= formatVersion; format++ {
		db := open(t, dirWith(t, fixture(t, format)))
		if db.Upgraded() != (format < formatVersion) {
			t.Errorf("format %d: upgraded is %v", format, db.Upgraded())
		}
		expectFilled(t, db)
		check(t, db.PruneCache(time.Unix(2e9, 0)))
		expectRecord(t, db, "a", "sealed")
		check(t, db.PruneCache(time.Unix(2e9+1, 0)))
		expectRecord(t, db, "a", "")
	}
}

func TestRecordsLast(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	db := open(t, dir)
	var wg sync.WaitGroup
	for i := range 20 {
		wg.Go(func() {
			for _, value := range []string{"old", "new"} {
				if err := db.PutRecord(t.Context(), cache.Sum(strconv.Itoa(i)), []byte(value), time.Now()); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	check(t, db.bolt.Close()) // as in a crash, nothing is written at the end
	db = open(t, dir)
	for i := range 20 {
		expectRecord(t, db, strconv.Itoa(i), "new")
	}
	if info, err := os.Stat(filepath.Join(dir, FileName)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("got %v, %v; want mode 0600", info, err)
	}
}

func TestRecordOutlastsAFailedWrite(t *testing.T) {
	dir := dirWith(t, fixture(t, formatVersion))
	db := open(t, dir)
	check(t, db.replayBacklog()) // which would race with the changes of db.bolt
	reopen := func(readOnly bool) {
		check(t, db.bolt.Close())
		var err error
		db.bolt, _, err = openBolt(filepath.Join(dir, FileName), readOnly)
		check(t, err)
	}
	reopen(true)
	if db.PutRecord(t.Context(), cache.Sum("a"), []byte("denial"), time.Now()) == nil {
		t.Error("the failure is not reported")
	}
	expectRecord(t, db, "a", "denial")
	reopen(false)
	check(t, db.Close())
	expectRecord(t, open(t, dir), "a", "denial")
}

func TestPruneCoversEveryBatch(t *testing.T) {
	db := open(t, t.TempDir())
	check(t, db.update(cacheTable, func(records *table) (err error) {
		for i := range 4500 {
			err = errors.Join(err, records.put([]byte(strconv.Itoa(i)), make([]byte, i%10)))
		}
		return err
	}))
	check(t, db.PutRecord(t.Context(), cache.Sum("a"), []byte("kept"), time.Now().Add(time.Hour)))
	check(t, db.PruneCache(time.Now()))
	expectRecord(t, db, "a", "kept")
	check(t, db.view(cacheTable, func(records *table) error {
		if n := records.bucket.Stats().KeyN; n != 1 {
			t.Errorf("%d records are left", n)
		}
		return nil
	}))
}

func TestLocked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		db := open(t, dir)
		if _, err := Open(dir); !errors.Is(err, ErrLocked) {
			t.Errorf("got %v, want %v", err, ErrLocked)
		}
		check(t, db.Close())
		open(t, dir)
	})
}

// expectRefusal opens twice, since a refusal must not leave the file locked.
func expectRefusal(t *testing.T, dir string, raw []byte, want error) {
	t.Helper()
	for range 2 {
		if _, err := Open(dir); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	if after, _ := os.ReadFile(filepath.Join(dir, FileName)); !bytes.Equal(after, raw) {
		t.Error("the file has changed")
	}
}

// edited returns the store raw as another program would leave it.
func edited(t *testing.T, raw []byte, edit func(*bbolt.Tx) error) []byte {
	dir := dirWith(t, raw)
	db, _, err := openBolt(filepath.Join(dir, FileName), false)
	check(t, err)
	check(t, errors.Join(db.Update(edit), db.Close()))
	return fileIn(t, dir)
}

func TestRefusedFiles(t *testing.T) {
	for format := 1; format <= formatVersion; format++ {
		raw := fixture(t, format)
		with := func(bucket, key, value string) []byte {
			return edited(t, raw, func(tx *bbolt.Tx) error { return tx.Bucket([]byte(bucket)).Put([]byte(key), []byte(value)) })
		}
		without := func(bucket string) []byte {
			return edited(t, raw, func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte(bucket)) })
		}
		for name, c := range map[string]struct {
			raw  []byte
			want error
		}{
			"newer":             {with("meta", "version", strconv.Itoa(formatVersion+1)), ErrNewer},
			"no version":        {with("meta", "version", "x"), ErrDamaged},
			"the other version": {with("meta", "version", strconv.Itoa(3-format)), ErrDamaged},
			"another program's": {without("meta"), ErrDamaged},
			"no records":        {without("records"), ErrDamaged},
			"torn journal":      {with("journal", "\x01", "123456"), ErrDamaged},
			"zeroed revocation": {with("revocations", "gone", string(make([]byte, 14))), ErrDamaged},
			"empty":             {nil, ErrDamaged},
			"text":              {bytes.Repeat([]byte("text"), 9000), ErrDamaged},
			"cut short":         {raw[:2*4096], ErrDamaged},
			"cut in a header":   {raw[:100], ErrDamaged},
		} {
			t.Run(strconv.Itoa(format)+"/"+name, func(t *testing.T) { expectRefusal(t, dirWith(t, c.raw), c.raw, c.want) })
		}
	}
}

func TestPruningKeepsLocksThatNeverExpire(t *testing.T) {
	db := open(t, t.TempDir())
	names := []cache.Digest{cache.Sum("hour"), cache.Sum("forever")}
	for i, ttl := range []time.Duration{time.Hour, 0} {
		_, err := db.TryLock(t.Context(), names[i], ttl)
		check(t, err)
	}
	check(t, db.PruneCache(time.Now().AddDate(100, 0, 0)))
	if taken, err := db.Locked(t.Context(), names); err != nil || taken[0] || !taken[1] {
		t.Errorf("got %v, %v; want only the second taken", taken, err)
	}
}

func TestSecret(t *testing.T) {
	dir := t.TempDir()
	var secrets [8][]byte
	var wg sync.WaitGroup
	for i := range secrets {
		wg.Go(func() { secrets[i], _ = Secret(dir) })
	}
	wg.Wait()
	for _, secret := range secrets {
		if len(secret) < 32 || !bytes.Equal(secret, secrets[0]) {
			t.Fatalf("got %q", secrets)
		}
	}
	for text, want := range map[string]string{"\ufeffmine\r\n": "mine", "\r\n": ""} {
		check(t, os.WriteFile(filepath.Join(dir, "secret"), []byte(text), 0o600))
		if got, err := Secret(dir); string(got) != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

// bbolt's cursor never finds the end of a bucket whose pages are all empty.
func TestDeletingMoreThanATableHolds(t *testing.T) {
	db, err := Open(t.TempDir())
	check(t, err)
	var entries []revocation.Entry
	for i := range 1000 {
		entries = append(entries, revocation.Entry{ID: "notice " + strconv.Itoa(i), At: time.Unix(1, 0)})
	}
	check(t, db.PutRevocations(t.Context(), entries))
	check(t, db.DeleteRevocations(t.Context(), append(entries, revocation.Entry{ID: "never stored"})))
	check(t, db.Revocations(t.Context(), func(e revocation.Entry) { t.Errorf("%s is left", e.ID) }))
	check(t, db.Close())
}
