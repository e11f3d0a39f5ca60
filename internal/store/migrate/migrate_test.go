package migrate_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/migrate"
	"github.com/tollgate-gateway/tollgate/policy"
)

var start = ledger.HourOf(time.Date(2026, 1, 20, 0, 0, 0, 0, time.UTC))

type period struct {
	key ledger.Key
	ledger.Past
}

// target is a fleet's store in memory.
type target struct {
	migrate.Target // no test here moves records
	rows           map[ledger.Key][]byte
	past           map[period]int64
	entries        []revocation.Entry
	// fault, if set, says whether a change is made and whether it is reported so.
	fault func() (made, replied bool)
}

func newTarget() *target { return &target{rows: map[ledger.Key][]byte{}, past: map[period]int64{}} }

func (t *target) Update(_ context.Context, changes []*ledger.Change) {
	for _, c := range changes {
		made, replied := true, true
		if t.fault != nil {
			made, replied = t.fault()
		}
		_, _, _ = c.Apply(nil) // as after a collision
		row, past, err := c.Apply(t.rows[c.Key])
		c.Err = err
		if err == nil && made {
			t.rows[c.Key] = row
			for _, p := range past {
				t.past[period{c.Key, ledger.Past{Period: p.Period, Start: p.Start}}] += p.Used
			}
		}
		if !made || !replied {
			c.Err = errors.New("the connection broke")
		}
	}
}

func (t *target) PutRevocations(_ context.Context, entries []revocation.Entry) error {
	t.entries = entries
	return nil
}

type updater interface {
	Update(context.Context, []*ledger.Change)
}

func edit(t *testing.T, in updater, key ledger.Key, change func(*ledger.Row)) {
	t.Helper()
	c := &ledger.Change{Key: key, Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
		row, err := ledger.Decode(stored)
		if err != nil {
			return nil, nil, err
		}
		change(row)
		return row.Encode(), row.Past, nil
	}}
	in.Update(t.Context(), []*ledger.Change{c})
	if c.Err != nil {
		t.Fatal(c.Err)
	}
}

func open(t *testing.T) *bolt.DB {
	db, err := bolt.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

func expect(t *testing.T, job migrate.Job, to *target, want migrate.Report) {
	t.Helper()
	if got, err := job.Run(t.Context(), to); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

// Whatever the order of use, runs and broken runs, the target ends as if all
// usage had been counted in it.
func TestMovedUsageEqualsUsageCountedInPlace(t *testing.T) {
	for seed := range uint64(25) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			to, model, stores := newTarget(), newTarget(), []*bolt.DB{open(t), open(t)}
			keys := []ledger.Key{{License: "a", Meter: "default"}, {License: "a", Meter: "other"}, {License: "b", Meter: "default"}}
			now, anchor, hourly := start, 1+rng.IntN(31), seed%2 == 0
			use := func(in updater, key ledger.Key, units, lost int64) {
				for _, in := range []updater{in, model} {
					edit(t, in, key, func(r *ledger.Row) {
						r.Anchor, r.Hourly = anchor, hourly
						r.Record(now, units)
						for p := range r.Lost {
							r.Lost[p] += lost
						}
					})
				}
			}
			for range 60 {
				now += []ledger.Hour{0, 0, 1, 7, 30, 200}[rng.IntN(6)]
				if rng.IntN(4) > 0 {
					use([]updater{stores[0], stores[1], to}[rng.IntN(3)], keys[rng.IntN(len(keys))], rng.Int64N(100), rng.Int64N(2))
					continue
				}
				to.fault = func() (bool, bool) { return rng.IntN(4) > 0, rng.IntN(4) > 0 }
				_, _ = migrate.Job{From: stores[rng.IntN(2)]}.Run(t.Context(), to)
				to.fault = nil
			}
			for _, db := range stores {
				first, err := migrate.Job{From: db}.Run(t.Context(), to)
				if err != nil {
					t.Fatal(err)
				}
				expect(t, migrate.Job{From: db}, to, migrate.Report{Unchanged: first.Moved + first.Unchanged})
			}
			for _, key := range keys {
				got, _ := ledger.Decode(to.rows[key])
				want, _ := ledger.Decode(model.rows[key])
				got.Imports = nil
				if !reflect.DeepEqual(got, want) {
					t.Errorf("%s: got %+v, want %+v", key, got, want)
				}
			}
			if !maps.Equal(to.past, model.past) {
				t.Errorf("got the past %v, want %v", to.past, model.past)
			}
		})
	}
}

var key = ledger.Key{License: "a", Meter: "default"}

func TestOnlyDeadHoldersAreLostAndOnlyOnce(t *testing.T) {
	db, to, started := open(t), newTarget(), time.Now()
	edit(t, db, key, func(r *ledger.Row) {
		r.Record(start, 5)
		r.Holders = []ledger.Holder{
			{Node: 1, Seen: started.UnixMicro() - 1, Leases: []ledger.Lease{{Hour: start, Used: 3, Ceiling: 10}}},
			{Node: 2, Seen: started.UnixMicro(), Leases: []ledger.Lease{{Hour: start, Used: 2, Ceiling: 102}}},
		}
	})
	running := migrate.Job{From: db, Expiry: ledger.Expiry{Before: started.UnixMicro()}}
	expect(t, running, to, migrate.Report{Moved: 1, Units: 5, Unaccounted: 7})
	edit(t, db, key, func(r *ledger.Row) { r.ExpireLeases(running.Expiry, 0) })
	expect(t, running, to, migrate.Report{Unchanged: 1})
	expect(t, migrate.Job{From: db, Expiry: ledger.Expiry{Before: math.MaxInt64}}, to, migrate.Report{Moved: 1, Unaccounted: 100})
}

func TestLicenseMonthFollowsTheTargetsAnchor(t *testing.T) {
	db, to := open(t), newTarget()
	edit(t, db, key, func(r *ledger.Row) {
		r.Anchor = 5
		r.Record(start-10*24, 100)
		r.Record(start-24, 10)
		r.Record(start, 1)
	})
	edit(t, to, key, func(r *ledger.Row) { r.Anchor = 15 })
	expect(t, migrate.Job{From: db}, to, migrate.Report{Moved: 1, Units: 111})
	if row, _ := ledger.Decode(to.rows[key]); row.Anchor != 15 || row.Used[policy.LicenseMonth] != 11 || row.Used[policy.Month] != 111 {
		t.Errorf("got %+v", row)
	}
}

func TestDamagedRowsAreNamedAndStayUnmoved(t *testing.T) {
	db, to := open(t), newTarget()
	for _, license := range []string{"a", "c"} {
		edit(t, db, ledger.Key{License: license, Meter: "default"}, func(r *ledger.Row) { r.Record(start, 4) })
	}
	db.Update(t.Context(), []*ledger.Change{{
		Key:   ledger.Key{License: "b", Meter: "default"},
		Apply: func([]byte) ([]byte, []ledger.Past, error) { return []byte("damaged"), nil, nil },
	}})
	unmoved := func(want int64) {
		t.Helper()
		if got, err := migrate.Unmoved(t.Context(), db); got != want || err != nil {
			t.Errorf("got %d units unmoved, %v; want %d", got, err, want)
		}
	}
	unmoved(8)
	to.rows[key] = []byte("damaged")
	expect(t, migrate.Job{From: db}, to, migrate.Report{Moved: 1, Units: 4, Damaged: []string{"b default", "a default"}})
	unmoved(4)
	delete(to.rows, key)
	expect(t, migrate.Job{From: db}, to, migrate.Report{Moved: 1, Unchanged: 1, Units: 4, Damaged: []string{"b default"}})
	unmoved(0)
}

func TestRestoredIDsMoveToo(t *testing.T) {
	db, to, at := open(t), newTarget(), time.Unix(1e9, 0).UTC()
	entries := []revocation.Entry{{ID: "a", Revoked: true, At: at, Origin: "test"}, {ID: "b", At: at}}
	if err := db.PutRevocations(t.Context(), entries); err != nil {
		t.Fatal(err)
	}
	expect(t, migrate.Job{From: db}, to, migrate.Report{Revoked: 1})
	if !reflect.DeepEqual(to.entries, entries) {
		t.Errorf("got %v", to.entries)
	}
}
