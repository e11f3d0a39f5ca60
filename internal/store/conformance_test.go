package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/policy"
)

// TestConformance holds every backend to one contract. A new backend is one more line here.
func TestConformance(t *testing.T) {
	t.Run("embedded", func(t *testing.T) {
		conform(t, func(t *testing.T) store.Backend {
			db, err := bolt.Open(t.TempDir())
			check(t, err)
			t.Cleanup(func() { check(t, db.Close()) })
			return db
		})
	})
	t.Run("redis", func(t *testing.T) { conform(t, dialer(redistest.Start(t).URL)) })
	t.Run("cluster", func(t *testing.T) { conform(t, dialer(redistest.StartCluster(t).URL)) })
}

// dialer gives each store a prefix of its own, so that it starts empty.
func dialer(url string) func(*testing.T) store.Backend {
	stores := 0
	return func(t *testing.T) store.Backend {
		address, err := redis.ParseAddress(url)
		check(t, err)
		stores++
		conn, err := redis.Dial(t.Context(), redis.Config{Address: address, Prefix: fmt.Sprint("t", stores), Timeout: time.Minute})
		check(t, err)
		t.Cleanup(func() { check(t, conn.Close()) })
		return conn
	}
}

func conform(t *testing.T, empty func(*testing.T) store.Backend) {
	for name, test := range map[string]func(*testing.T, store.Backend){
		"rows": rows, "a stale hint": staleHint, "a failed change": failedChange, "past": past,
		"scan": scan, "contention": contention, "cache entries": cacheEntries, "locks": locks, "revocations": revocations,
		"items": items, "pages": pages, "concurrent updates": concurrentUpdates, "watch": watch, "a slow watcher": slowWatcher,
		"outbox": outbox, "an outbox after a crash": outboxAfterCrash, "a shared outbox": sharedOutbox,
		"an outbox's pause": outboxPause, "an outbox's marks": outboxMarks, "a pruned outbox": prunedOutbox, "an outbox's format": outboxFormat,
		"an outbox with a stray key":  outboxWithAStrayKey,
		"a watch on a closed backend": watchAfterClose,
		"set":                         set, "odd members": oddMembers, "a contended set": contendedSet, "newer values": newerValues,
	} {
		t.Run(name, func(t *testing.T) { test(t, empty(t)) })
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

var someKey = ledger.Key{License: "lic", Meter: "default"}

// extend adds text to the end of a row.
func extend(key ledger.Key, text string, past ...ledger.Past) *ledger.Change {
	return &ledger.Change{Key: key, Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
		return append(bytes.Clone(stored), text...), past, nil
	}}
}

func update(t *testing.T, s store.Backend, changes ...*ledger.Change) {
	t.Helper()
	s.Update(t.Context(), changes)
	for _, c := range changes {
		check(t, c.Err)
	}
}

func row(t *testing.T, s store.Backend, key ledger.Key) []byte {
	t.Helper()
	stored, err := s.Row(t.Context(), key)
	check(t, err)
	return stored
}

type found struct {
	row  string
	past []ledger.Past
}

func read(t *testing.T, s store.Backend, license string, from ledger.Hour) map[ledger.Key]found {
	t.Helper()
	all := map[ledger.Key]found{}
	check(t, s.Scan(t.Context(), license, from, func(key ledger.Key, row []byte, past []ledger.Past) error {
		if _, twice := all[key]; twice {
			t.Errorf("%v is visited twice", key)
		}
		all[key] = found{string(row), past}
		return nil
	}))
	return all
}

func rows(t *testing.T, s store.Backend) {
	same(t, "no row", row(t, s, someKey), nil)
	update(t, s)
	other := ledger.Key{License: someKey.License, Meter: "other"}
	update(t, s, extend(other, "x"), &ledger.Change{Key: someKey, Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
		same(t, "what the first change is given", stored, nil)
		return []byte("\x00\xff\r\n"), nil, nil
	}})
	update(t, s, extend(someKey, "more"))
	same(t, "the row", string(row(t, s, someKey)), "\x00\xff\r\nmore")
	same(t, "the other meter's row", string(row(t, s, other)), "x")
}

func staleHint(t *testing.T, s store.Backend) {
	a := extend(someKey, "a")
	for _, c := range []*ledger.Change{a, a, extend(someKey, "b"), a} {
		update(t, s, c)
	}
	same(t, "the row", string(row(t, s, someKey)), "aaba")
}

func failedChange(t *testing.T, s store.Backend) {
	update(t, s, extend(someKey, "kept"))
	bad := &ledger.Change{Key: someKey, Apply: func([]byte) ([]byte, []ledger.Past, error) {
		return []byte("wrong"), []ledger.Past{{Period: policy.Day, Start: 24, Used: 1}}, ledger.ErrDamaged
	}}
	good := extend(ledger.Key{License: "good", Meter: "default"}, "made")
	s.Update(t.Context(), []*ledger.Change{bad, good})
	check(t, good.Err)
	same(t, "the error", bad.Err, ledger.ErrDamaged)
	same(t, "the rows", read(t, s, "", 0), map[ledger.Key]found{someKey: {row: "kept"}, good.Key: {row: "made"}})
}

func past(t *testing.T, s store.Backend) {
	day := func(start ledger.Hour, used int64) ledger.Past {
		return ledger.Past{Period: policy.Day, Start: start, Used: used}
	}
	const large = 1<<60 + 1 // more than a float holds
	hour := ledger.Past{Period: policy.Hour, Start: 48, Used: 7}
	other := ledger.Key{License: someKey.License, Meter: "2d-h"}
	update(t, s, extend(someKey, "a", day(240, large), day(48, 1), hour), extend(other, "b", day(48, 9)))
	update(t, s, extend(someKey, "a", day(48, 2), day(48, 3), day(240, 1)))
	same(t, "all", read(t, s, someKey.License, 48), map[ledger.Key]found{
		someKey: {"aa", []ledger.Past{hour, day(48, 6), day(240, large+1)}}, other: {"b", []ledger.Past{day(48, 9)}},
	})
	same(t, "the later part", read(t, s, someKey.License, 49), map[ledger.Key]found{
		someKey: {"aa", []ledger.Past{day(240, large+1)}}, other: {row: "b"},
	})
}

func scan(t *testing.T, s store.Backend) {
	same(t, "an empty store", len(read(t, s, "", 0)), 0)
	want := map[ledger.Key]found{}
	var changes []*ledger.Change
	for i := range 1200 {
		key := ledger.Key{License: strconv.Itoa(i), Meter: "default"}
		want[key], changes = found{row: key.License}, append(changes, extend(key, key.License))
	}
	update(t, s, changes...)
	if got := read(t, s, "", 0); !maps.EqualFunc(got, want, func(a, b found) bool { return a.row == b.row }) {
		t.Errorf("got %d rows, or wrong ones", len(got))
	}
	same(t, "an id that others start with", read(t, s, "1", 0), map[ledger.Key]found{changes[1].Key: {row: "1"}})
	same(t, "an unknown id", len(read(t, s, "unknown", 0)), 0)

	stop, visits := errors.New("stop"), 0
	err := s.Scan(t.Context(), "", 0, func(ledger.Key, []byte, []ledger.Past) error { visits++; return stop })
	if !errors.Is(err, stop) || visits != 1 {
		t.Errorf("got %v after %d visits, want the visitor's error after one", err, visits)
	}
}

func contention(t *testing.T, s store.Backend) {
	const writers, each = 8, 25
	var made atomic.Int64
	var all sync.WaitGroup
	for range writers {
		all.Go(func() {
			c := extend(someKey, "x", ledger.Past{Period: policy.Day, Start: 24, Used: 1})
			for range each {
				s.Update(t.Context(), []*ledger.Change{c})
				if c.Err == nil {
					made.Add(1)
				}
			}
		})
	}
	all.Wait()
	got := read(t, s, "", 0)[someKey]
	same(t, "changes made, in the row, and in the past", []int64{made.Load(), int64(len(got.row)), got.past[0].Used},
		[]int64{writers * each, writers * each, writers * each})
}

func cacheEntries(t *testing.T, s store.Backend) {
	expect := func(name cache.Digest, want []byte) {
		t.Helper()
		got, err := s.Record(t.Context(), name)
		check(t, err)
		same(t, "the record", got, want)
	}
	name, later := cache.Sum("name"), time.Now().Add(time.Hour)
	expect(name, nil)
	for _, sealed := range [][]byte{bytes.Repeat([]byte{0, 255}, 50_000), []byte("shorter")} {
		check(t, s.PutRecord(t.Context(), name, sealed, later))
		expect(name, sealed)
	}
	expect(cache.Sum("other"), nil)
	check(t, s.PutRecord(t.Context(), name, []byte("already over"), time.Now().Add(-time.Hour)))
}

func locks(t *testing.T, s store.Backend) {
	names := []cache.Digest{cache.Sum("hour"), cache.Sum("forever"), cache.Sum("free")}
	for i, ttl := range []time.Duration{time.Hour, 0} {
		same(t, "winners", count(8, func(int) bool { return must(s.TryLock(t.Context(), names[i], ttl)) }), 1)
	}
	same(t, "locked", must(s.Locked(t.Context(), names)), []bool{true, true, false})
	check(t, errors.Join(s.Unlock(t.Context(), names[0]), s.Unlock(t.Context(), names[2])))
	same(t, "after unlocking", must(s.Locked(t.Context(), names)), []bool{false, true, false})
	same(t, "taken again", must(s.TryLock(t.Context(), names[0], time.Hour)), true)
}

func revocations(t *testing.T, s store.Backend) {
	entry := func(revoked bool, second int64) []revocation.Entry {
		return []revocation.Entry{{ID: "lic", Revoked: revoked, At: time.Unix(second, 0).UTC(), Origin: "admin"}}
	}
	for _, step := range []struct {
		name        string
		do          func(context.Context, []revocation.Entry) error
		given, want []revocation.Entry
	}{
		{"the first", s.PutRevocations, entry(false, 2), entry(false, 2)},
		{"an earlier one", s.PutRevocations, entry(true, 1), entry(false, 2)},
		{"revoked at a tie", s.PutRevocations, entry(true, 2), entry(true, 2)},
		{"restored at a tie", s.PutRevocations, entry(false, 2), entry(true, 2)},
		{"a later one", s.PutRevocations, entry(false, 3), entry(false, 3)},
		{"deleting an earlier one", s.DeleteRevocations, entry(false, 2), entry(false, 3)},
		{"deleting it", s.DeleteRevocations, entry(false, 3), nil},
		{"deleting it again", s.DeleteRevocations, entry(false, 3), nil},
	} {
		check(t, step.do(t.Context(), step.given))
		var got []revocation.Entry
		check(t, s.Revocations(t.Context(), func(e revocation.Entry) { got = append(got, e) }))
		same(t, step.name, got, step.want)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// count makes n calls at once, and returns how many report true.
func count(n int, try func(i int) bool) int {
	var won atomic.Int64
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() {
			if try(i) {
				won.Add(1)
			}
		})
	}
	all.Wait()
	return int(won.Load())
}
