package meter

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
	"github.com/tollgate-gateway/tollgate/policy"
)

func TestALostReplyCountsOnceAfterItsHolderHasExpired(t *testing.T) {
	for _, clean := range []bool{true, false} {
		story(t, true, someday, func(t *testing.T, w *world) {
			limits, a, b := quota(1e6, policy.Month), w.start(), w.start()
			a.use(limits, 1)
			time.Sleep(time.Second)
			a.fault.Store(int32(losingReplies))
			expect(t, "passed", a.use(limits, 90), 90)
			time.Sleep(1200 * time.Millisecond)
			if clean {
				expect(t, "stopping", a.exit(), errBroken)
			} else {
				a.crash()
			}
			time.Sleep(61 * time.Minute)
			b.use(limits, 1)
			time.Sleep(time.Second)
			expect(t, "before", w.row().Used[policy.Total], 92)
			a.again()
			time.Sleep(time.Second)
			expect(t, "billed", w.row().Used[policy.Total], 92)
			_, doubted, _ := strings.Cut(*w.lastWarning.Load(), "the bills lack units: ")
			expect(t, "the warning", doubted, "90 in all, rows: 1, most: 90 for "+testKey.String())
		})
	}
}

func TestAnOutagesUsageOutlastsAKillInTheFirstWrite(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		w.allow = true
		limits, a, b := quota(1e6, policy.Month), w.start(), w.start()
		a.use(limits, 1)
		time.Sleep(time.Second)
		a.fault.Store(int32(refusing))
		expect(t, "passed", a.use(limits, 5000), 5000)
		time.Sleep(61 * time.Minute)
		b.use(limits, 1)
		a.fault.Store(int32(dyingBefore))
		time.Sleep(time.Second)
		a.crash()
		a.again()
		time.Sleep(time.Second)
		expect(t, "billed", w.row().Used[policy.Total], 5002)
	})
}

func TestANodeThatReturnsDoesNotSpendWhatWasReleased(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, a, b := quota(10_000, policy.Month), w.start(), w.start()
		total := a.use(limits, 1)
		time.Sleep(time.Second)
		a.crash()
		time.Sleep(lostAfter + time.Second)
		expect(t, "rows released", len(must(b.Release(t.Context(), ""))), 1)
		total += b.use(limits, 20_000)
		time.Sleep(time.Second)
		a = a.again()
		a.fault.Store(int32(refusing))
		total += a.use(limits, 1000)
		expect(t, "served while it is cut off", total, 10_000)
		a.fault.Store(int32(healthy))
		time.Sleep(time.Second / 4)
		total += a.use(limits, 1000)
		expect(t, "served", total, 10_000)
	})
}

func TestAnOlderCopyDoesNotUndoAReclaim(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, x, b := quota(1e6, policy.Month), w.start(), w.start()
		x.use(limits, 1000)
		time.Sleep(time.Second)
		b.use(limits, 1)
		time.Sleep(time.Second)
		x.cutPower()
		c := w.start()
		expect(t, "reclaim", Reclaim(t.Context(), c, x.Node(), nil), nil)
		c.use(limits, 1)
		time.Sleep(time.Second)
		expect(t, "before", w.row().Used[policy.Total], 1002)
		w.loseData()
		b.Rewrite()
		time.Sleep(time.Second)
		c.Rewrite()
		time.Sleep(time.Second)
		expect(t, "billed", w.row().Used[policy.Total], 1002)
	})
}

func TestANewRowGetsTheOldHoldersOfACopy(t *testing.T) {
	story(t, true, "2027-01-01 10:10:00", func(t *testing.T, w *world) {
		limits, x, a, b := quota(1e6, policy.Month), w.start(), w.start(), w.start()
		x.use(limits, 1000)
		expect(t, "stopping", x.exit(), nil)
		time.Sleep(59*time.Minute + 30*time.Second)
		a.use(limits, 1)
		time.Sleep(time.Minute)
		w.loseData()
		b.use(limits, 1)
		a.Rewrite()
		time.Sleep(time.Second)
		expect(t, "billed", w.row().Used[policy.Total], 1002)
	})
}

func TestACopyIsPutBackAfterALongOutage(t *testing.T) {
	// Redis is away for an hour and comes back empty; a node with no copy writes first.
	story(t, true, someday, func(t *testing.T, w *world) {
		w.allow = true
		limits, a, b := quota(1e6, policy.Month), w.start(), w.start()
		a.use(limits, 5000)
		time.Sleep(time.Second)
		a.fault.Store(int32(refusing))
		for range 61 {
			a.use(limits, 1)
			time.Sleep(time.Minute)
		}
		w.loseData()
		b.use(limits, 1)
		a.fault.Store(int32(healthy))
		a.Rewrite()
		time.Sleep(time.Second)
		expect(t, "billed", w.row().Used[policy.Total], 5062)
	})
}

func TestALeaseOutlastsALongOutage(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, n := quota(10_000, policy.Month), w.start()
		n.use(limits, 1)
		n.fault.Store(int32(refusing))
		for range 10 {
			time.Sleep(time.Minute)
			expect(t, "passed", n.use(limits, 1), 1)
		}
	})
}

func TestAnOldCopyOfAFleetsTableGrantsNothing(t *testing.T) {
	for _, idle := range []time.Duration{0, 2 * idleTTL} {
		story(t, true, someday, func(t *testing.T, w *world) {
			limits, n := quota(1000, policy.Month), w.start()
			path := filepath.Join(n.machine, mapped.Prefix)
			n.use(limits, 20)
			time.Sleep(time.Second)
			old := must(os.ReadFile(path))
			time.Sleep(idle)
			n.use(limits, 480)
			time.Sleep(time.Second)
			n.crash()
			expect(t, "restoring", os.WriteFile(path, old, 0o600), nil)
			expect(t, "left", n.again().use(limits, 1000), 500)
			time.Sleep(time.Second)
			expect(t, "billed", w.row().Used[policy.Total], 1000)
		})
	}
}
