package meter

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// story runs a test under a clock that moves only when all goroutines wait.
func story(t *testing.T, shared bool, start string, run func(*testing.T, *world)) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(dir, shared, start)
		defer w.end()
		run(t, w)
	})
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

const someday = "2027-01-01 10:00:00"

func TestExactlyNOfManyAtOnce(t *testing.T) {
	for _, n := range []int64{5, 1000, 20_000} {
		story(t, false, someday, func(t *testing.T, w *world) {
			node := w.start()
			var passed atomic.Int64
			var all sync.WaitGroup
			for range 50 {
				all.Go(func() { passed.Add(int64(node.use(quota(n, policy.Month), 1e6))) })
			}
			all.Wait()
			expect(t, "passed", passed.Load(), n)
		})
	}
}

func TestPeriodsEndByTheCalendar(t *testing.T) {
	for _, c := range []struct {
		period            policy.Period
		used, last, reset string
	}{
		{policy.Hour, someday, "2027-01-01 10:59:59", "2027-01-01 11:00:00"},
		{policy.Day, someday, "2027-01-01 23:59:59", "2027-01-02 00:00:00"},
		{policy.Month, someday, "2027-01-31 23:59:59", "2027-02-01 00:00:00"},
		{policy.Month, "2028-02-01 00:00:00", "2028-02-29 23:59:59", "2028-03-01 00:00:00"},
		{policy.LicenseMonth, "2027-01-31 00:00:00", "2027-02-27 23:59:59", "2027-02-28 00:00:00"},
		{policy.LicenseMonth, "2027-02-28 00:00:00", "2027-03-30 23:59:59", "2027-03-31 00:00:00"},
	} {
		story(t, false, c.used, func(t *testing.T, w *world) {
			limits, node := quota(3, c.period), w.start()
			expect(t, "at first", node.use(limits, 9), 3)
			w.jumpTo(c.last)
			_, err := node.reserve(limits, 1)
			over, _ := errors.AsType[*Exceeded](err)
			expect(t, "reset", over.Reset.Format(time.DateTime), c.reset)
			expect(t, "closing", node.exit(), nil)

			w.jumpTo(c.reset)
			node = w.start()
			expect(t, "after "+c.reset, node.use(limits, 9), 3)
			expect(t, "flushing", node.Flush(nil), nil)
			day, _ := time.Parse(time.DateOnly, c.used[:10])
			want := ledger.Past{Period: policy.Day, Start: ledger.HourOf(day), Used: 3}
			if c.period == policy.Hour {
				want.Period, want.Start = policy.Hour, want.Start+10
			}
			expect(t, "the past", fmt.Sprint(w.past), fmt.Sprint([]ledger.Past{want}))

			w.jumpTo(c.used)
			expect(t, "after the clock steps back", node.use(limits, 9), 0)
			node.crash()
			expect(t, "and after a restart", w.start().use(limits, 9), 0)
		})
	}
}

func TestLargeQuotaNeedsFewWrites(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		expect(t, "passed", w.start().use(quota(1e9, policy.Month), 100_000), 100_000)
		synctest.Wait()
		if w.writes > 20 {
			t.Errorf("%d writes", w.writes)
		}
	})
}

func TestRateHoldsInEveryWindow(t *testing.T) {
	for _, c := range []struct {
		nodes int
		limit int64
		over  float64
	}{{1, 7, 1}, {1, 500, 1}, {3, 7, 1}, {3, 500, 1.1}} {
		story(t, c.nodes > 1, someday, func(t *testing.T, w *world) {
			var nodes []*node
			for range c.nodes {
				nodes = append(nodes, w.start())
			}
			var passed []time.Time
			for i := range 10_000 { // for five seconds
				if nodes[i%c.nodes].use(rate(c.limit, time.Second), 1) == 1 {
					passed = append(passed, time.Now())
				}
				time.Sleep(500 * time.Microsecond)
			}
			most := int(float64(c.limit) * c.over)
			for i := most; i < len(passed); i++ {
				if passed[i].Sub(passed[i-most]) < time.Second {
					t.Fatalf("%v: more than %d in a second", c, most)
				}
			}
			if len(passed) < int(c.limit)*5*9/10 {
				t.Errorf("%v: only %d passed", c, len(passed))
			}
		})
	}
}

func TestRateIsFreeAgainAtItsReset(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		limits, node := rate(3, time.Hour), w.start()
		expect(t, "at first", node.use(limits, 9), 3)
		node.SetCapacity(0)
		time.Sleep(10 * time.Minute)
		expect(t, "licenses in memory", node.Active(), 0)
		_, err := node.reserve(limits, 1)
		over, _ := errors.AsType[*Exceeded](err)
		expect(t, "wait", over.Reset.Sub(w.now()), 50*time.Minute)
		w.offset.Add(int64(50 * time.Minute))
		expect(t, "at the reset", node.use(limits, 9), 3)

		w.offset.Add(int64(-48 * time.Hour))
		expect(t, "after the clock steps back", node.use(limits, 9), 0)
		w.offset.Add(int64(time.Hour))
		expect(t, "a window later", node.use(limits, 9), 3)
	})
}

func TestBlocksFollowARaisedQuota(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		n, raised := w.start(), quota(1_000_000, policy.Total)
		n.use(quota(5, policy.Total), 5)
		for range 3 { // the account stays in memory
			time.Sleep(idleTTL / 2)
			n.use(raised, 1)
		}
		n.fault.Store(int32(refusing))
		expect(t, "passed in an outage", n.use(raised, 100), 100)
	})
}

func TestDeadNodesSlotsComeFree(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, a, b := policy.Limits{{Kind: policy.Concurrency, Max: 1}}, w.start(), w.start()
		expect(t, "one after another", a.use(limits, 3)+b.use(limits, 3), 6)
		_, err := a.reserve(limits, 1)
		expect(t, "taking the slot", err, nil)
		time.Sleep(time.Minute)
		expect(t, "beside a long request", b.use(limits, 1), 0)
		a.crash()
		time.Sleep(ledger.SlotTTL)
		expect(t, "after its node has died", b.use(limits, 1), 1)
	})
}

func TestAnOutageIsNotBlamedOnOldSlots(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, a, b := policy.Limits{{Kind: policy.Concurrency, Max: 1}}, w.start(), w.start()
		reservation, err := a.reserve(limits, 1)
		expect(t, "taking the slot", err, nil)
		expect(t, "beside it", b.use(limits, 1), 0)
		reservation.Close()
		b.fault.Store(int32(losingReplies))
		_, err = b.reserve(limits, 1)
		_, exceeded := errors.AsType[*Exceeded](err)
		expect(t, "denied for the outage", err != nil && !exceeded, true)
	})
}

func TestDeadNodesBlockShowsAsHeld(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, a, b := quota(1_000_000, policy.Total), w.start(), w.start()
		held := func() int64 {
			status, _, err := b.Status(t.Context(), Request{Key: testKey, Limits: limits})
			expect(t, "reading the status", err, nil)
			return status[0].Held
		}
		a.use(limits, 1)
		time.Sleep(time.Second)
		expect(t, "held while the node lives", held(), 0)
		a.crash()
		time.Sleep(3*time.Minute + time.Second)
		expect(t, "held once it is silent", held(), w.row().Held(everyHolder)[policy.Total])
		expect(t, "some is held", held() > 0, true)
	})
}

func TestCountingAloneCommitsOnce(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		w.allow = true
		limits, node := quota(10, policy.Total), w.start()
		node.fault.Store(int32(losingReplies))
		expect(t, "passed", node.use(limits, 99), 10)
		time.Sleep(5 * time.Second)
		node.fault.Store(int32(healthy))
		time.Sleep(time.Second)
		expect(t, "recorded", w.row().Used[policy.Total], 10)
	})
}

func TestDamagedRowIsRefusedAndKept(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		w.rows[testKey] = []byte("\x01 not a row")
		_, err := w.start().reserve(quota(10, policy.Total), 1)
		expect(t, "refused as damaged", errors.Is(err, ledger.ErrDamaged), true)
		expect(t, "row", string(w.rows[testKey]), "\x01 not a row")
	})
}

func TestARequestUnderItsLeaseAllocatesNothing(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		limits, n := slices.Concat(quota(1e9, policy.Month), rate(1000, time.Second)), w.start()
		n.use(limits, 1)
		res := must(n.reserve(limits, 1))
		res.Close()
		expect(t, "allocations", testing.AllocsPerRun(50, func() {
			if err := n.Reserve(t.Context(), res, w.now()); err != nil {
				t.Error(err)
			}
			res.Close()
		}), 0)
	})
}
