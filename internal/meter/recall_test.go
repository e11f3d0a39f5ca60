package meter

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

func isRefusal(err error) bool {
	_, ok := errors.AsType[*Exceeded](err)
	return ok
}

func TestEveryUnitIsServedWhereverItIs(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, a, b := quota(1000, policy.Month), w.start(), w.start()
		expect(t, "on one node", a.use(limits, 980), 980)
		expect(t, "on another", b.use(limits, 1000), 20)
		_, err := a.reserve(limits, 1)
		expect(t, "refused at last", isRefusal(err), true)
	})
	story(t, true, someday, func(t *testing.T, w *world) {
		for i, n := range []*node{w.start(), w.start(), w.start()} {
			res, err := n.reserve(quota(1000, policy.Month), 500)
			res.Close()
			expect(t, "served", err == nil, i < 2)
			expect(t, "refused", isRefusal(err), i == 2)
		}
	})
}

func TestUnitsInFlightElsewhereAreSpentUntilTheyAreRefunded(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, a, b := quota(1000, policy.Month), w.start(), w.start()
		res, _ := a.reserve(limits, 600)
		time.Sleep(10 * time.Minute)
		expect(t, "lost to a long request", b.status(t, limits).Lost, 0)
		_, err := b.reserve(limits, 600)
		expect(t, "refused meanwhile", isRefusal(err), true)
		res.Commit(0)
		_, err = b.reserve(limits, 600)
		expect(t, "at once after the refund", err, nil)
	})
}

func TestCommitAtOnceWaitsForNoWrite(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		limits, a, b := quota(1000, policy.Month), w.start(), w.start()
		res, _ := a.reserve(limits, 600)
		_, err := b.reserve(limits, 600)
		expect(t, "refused meanwhile", isRefusal(err), true)
		w.mu.Lock() // the store hangs
		res.CommitAtOnce(0)
		w.mu.Unlock()
		synctest.Wait()
		_, err = b.reserve(limits, 600)
		expect(t, "once it is written", err, nil)
	})
}

func TestASilentNodesUnitsAreInDoubtAndThenLost(t *testing.T) {
	for _, down := range []time.Duration{0, lostAfter, 3 * holderTTL} {
		story(t, true, someday, func(t *testing.T, w *world) {
			limits, a, b := quota(1000, policy.Month), w.start(), w.start()
			a.use(limits, 2)
			a.crash()
			time.Sleep(down + time.Second)
			passed := b.use(limits, 1000)
			_, err := b.reserve(limits, 1)
			expect(t, "in doubt", errors.Is(err, ErrHeldElsewhere), down == 0)
			expect(t, "refused", isRefusal(err), down > 0)
			a.again()
			time.Sleep(time.Second)
			expect(t, "once it is back", passed+b.use(limits, 1000), 998)
			time.Sleep(time.Second)
			expect(t, "billed", w.row().Used[policy.Total], 1000)
		})
	}
}

func TestTheFullestCopyOfARowWins(t *testing.T) {
	for _, olderFirst := range []bool{true, false} {
		story(t, true, "2027-01-01 10:59:00", func(t *testing.T, w *world) {
			limits, older, gone, newer := quota(1e6, policy.Month), w.start(), w.start(), w.start()
			older.use(limits, 2)
			time.Sleep(time.Second)
			gone.use(limits, 50)
			expect(t, "leaving", gone.exit(), nil)
			newer.use(limits, 40)
			time.Sleep(time.Minute)
			newer.use(limits, 8)
			time.Sleep(time.Second)
			w.loseData()
			nodes := []*node{newer, older}
			if olderFirst {
				nodes = []*node{older, newer}
			}
			for _, n := range nodes {
				n.use(limits, 1)
				time.Sleep(time.Second)
			}
			synctest.Wait()
			expect(t, "billed", w.row().Used[policy.Month], 102)
		})
	}
}
