package meter

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

func overage(n int64, p policy.Period, most int64) policy.Limits {
	return policy.Limits{{Kind: policy.Quota, Max: n, Period: p, Overage: most}}
}

func (n *node) grant(ref string, units int64, lasts time.Duration) {
	var expires time.Time
	if lasts > 0 {
		expires = n.now().Add(lasts)
	}
	must(n.Grant(context.Background(), testKey, ref, units, expires))
}

// paid returns all usage, once every node has stored its own.
func (w *world) paid() ledger.Tally {
	time.Sleep(time.Second)
	return w.row().Tally(policy.Total)
}

func onEachStore(t *testing.T, when string, test func(*testing.T, *world)) {
	t.Run("alone", func(t *testing.T) { story(t, false, when, test) })
	t.Run("fleet", func(t *testing.T) { story(t, true, when, test) })
}

func TestAHoldPushesNothingIntoOverage(t *testing.T) {
	onEachStore(t, someday, func(t *testing.T, w *world) {
		n, limits := w.start(), overage(1000, policy.Month, policy.Unlimited)
		n.grant("a", 100, 0)
		var open []*Reservation
		for range 5 {
			open = append(open, must(n.reserve(limits, 400)))
		}
		for i := range open {
			last := open[len(open)-1-i]
			last.Commit(10)
			expect(t, "the forecast", last.Payment, ledger.Tally{Used: 10})
		}
		expect(t, "paid", w.paid(), ledger.Tally{Used: 50})
	})
}

func TestNodesInTurnForetellEachPayment(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		nodes, limits := []*node{w.start(), w.start(), w.start()}, overage(3000, policy.Month, 1000)
		nodes[0].grant("a", 2000, 0)
		nodes[2].use(limits, 1) // it then sits on its lease
		foretold := ledger.Tally{Used: 1}
		for i := 0; ; i++ {
			res, err := nodes[i/7%2].reserve(limits, 1)
			if err != nil {
				break
			}
			res.Close()
			foretold.Add(res.Payment)
		}
		expect(t, "paid", w.paid(), ledger.Tally{Used: 6000, FromCredit: 2000, Overage: 1000})
		expect(t, "foretold", foretold, w.paid())
	})
}

func TestCreditsAndOverageAreSpentFromLeases(t *testing.T) {
	onEachStore(t, someday, func(t *testing.T, w *world) {
		n, limits := w.start(), overage(0, policy.Month, policy.Unlimited)
		n.grant("a", 100_000, 0)
		expect(t, "served", n.use(limits, 150_000), 150_000)
		expect(t, "paid", w.paid(), ledger.Tally{Used: 150_000, FromCredit: 100_000, Overage: 50_000})
		if w.writes > 1500 {
			t.Errorf("that took %d writes", w.writes)
		}
	})
}

func TestARequestOnCreditAllocatesNothing(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		n, limits := w.start(), quota(0, policy.Month)
		n.grant("a", 1e9, 0)
		n.use(limits, 1)
		res := &Reservation{Request: Request{Key: testKey, Limits: limits, Cost: 1}}
		allocations := testing.AllocsPerRun(50, func() {
			expect(t, "reserving", n.Reserve(context.Background(), res, w.now()), nil)
			res.Close()
		})
		expect(t, "allocations", allocations, 0)
	})
}

func TestARefusalForWantOfCreditsWritesNothing(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		n, limits := w.start(), quota(5, policy.Month)
		n.grant("a", 5, 0)
		expect(t, "served", n.use(limits, 20), 10)
		before := w.writes
		for range 100 {
			n.use(limits, 1)
		}
		expect(t, "writes", w.writes, before)
	})
}

func TestAStreamPaysInThePeriodThatAdmittedIt(t *testing.T) {
	onEachStore(t, "2027-01-31 23:59:00", func(t *testing.T, w *world) {
		n, limits := w.start(), overage(100, policy.Month, policy.Unlimited)
		n.grant("a", 20, 0)
		n.use(limits, 90)
		stream := must(n.reserve(limits, 5))
		time.Sleep(2 * time.Minute)
		n.use(limits, 7)
		time.Sleep(time.Second)
		stream.Commit(50)
		expect(t, "paid", w.paid(), ledger.Tally{Used: 147, FromCredit: 20, Overage: 20})
		expect(t, "in February", w.row().Tally(policy.Month), ledger.Tally{Used: 7})
	})
}

func TestBlocksThatTakeTurnsPayByTheirOwnQuotas(t *testing.T) {
	onEachStore(t, someday, func(t *testing.T, w *world) {
		n, small := w.start(), quota(2000, policy.Month)
		n.grant("a", 100_000, 0)
		for range 3000 {
			n.use(small, 1)
			n.use(nil, 1)
		}
		expect(t, "paid", w.paid(), ledger.Tally{Used: 6000, FromCredit: 2000})
	})
}

func TestAPowerCutOverdrawsNoCredits(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		n, limits := w.start(), quota(0, policy.Month)
		n.grant("a", 10_000, 0)
		served := n.use(limits, 300)
		time.Sleep(time.Second)
		n.cutPower()
		n = w.start()
		held := must(n.Snapshot(context.Background(), Request{Key: testKey, Limits: limits})).CreditsHeld
		served += n.use(limits, 10_000)
		if held == 0 || held > 50 || int64(served)+held != 10_000 {
			t.Errorf("%d were served, and %d are held", served, held)
		}
		must(n.Release(context.Background(), ""))
		expect(t, "after their release", int64(n.use(limits, 100)), held)
		expect(t, "spent", w.paid().FromCredit, 10_000)
	})
}

func TestAnEmptiedStoreGetsAnIdleLicensesCreditsBack(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		first, second, limits := w.start(), w.start(), quota(0, policy.Month)
		first.grant("a", 1000, 0)
		first.grant("refunded", 70, 0)
		first.use(limits, 30)
		second.use(limits, 20)
		must(second.Withdraw(context.Background(), testKey, "refunded"))
		second.grant("b", 500, 0)
		time.Sleep(10 * time.Minute)
		w.loseData()
		for _, n := range []*node{first, second} {
			n.Rewrite()
			time.Sleep(time.Second)
		}
		expect(t, "the balance", w.row().Statement().Balance, ledger.Balance{Granted: 1570, Spent: 50, Withdrawn: 70, Left: 1450})
	})
}

func TestAnOutageSpendsNoCreditsThatHaveExpired(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		w.allow = true
		n, limits := w.start(), quota(0, policy.Month)
		n.grant("soon", 1000, time.Minute)
		n.grant("kept", 10, 0)
		n.fault.Store(int32(refusing))
		time.Sleep(2 * time.Minute)
		expect(t, "served", n.use(limits, 100), 10)
		n.fault.Store(int32(healthy))
		w.paid()
		expect(t, "the balance", w.row().Statement().Balance, ledger.Balance{Granted: 1010, Spent: 10, Expired: 1000})
	})
}

func TestOlderNodesCanReadEveryRow(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		w.outdated.Store(1)
		n, limits := w.start(), overage(10, policy.Month, policy.Unlimited)
		_, err := n.Grant(context.Background(), testKey, "a", 1, time.Time{})
		expect(t, "granting", errors.Is(err, ErrOlderNodes), true)
		expect(t, "served", n.use(limits, 20), 10)
		w.paid()
		expect(t, "the row's format", w.rows[testKey][0], 1)
		expect(t, "the warning says why", strings.Contains(*w.lastWarning.Load(), "older release"), true)
		w.outdated.Store(0)
		expect(t, "served once they are gone", n.use(limits, 20), 20)
		expect(t, "paid", w.paid(), ledger.Tally{Used: 30, Overage: 20})
	})
}

func TestFinishedGrantsMakeWayAndStillAddUp(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		n := w.start()
		for i := range ledger.MaxGrants {
			n.grant(strconv.Itoa(i), 2, 0)
		}
		_, err := n.Grant(context.Background(), testKey, "more", 5, time.Time{})
		expect(t, "with none finished", errors.Is(err, ledger.ErrTooManyGrants), true)
		n.use(quota(0, policy.Month), 3)
		n.grant("more", 5, 0)
		s := w.row().Statement()
		expect(t, "listed", len(s.Grants), ledger.MaxGrants)
		expect(t, "earlier", s.Earlier, ledger.Balance{Granted: 2, Spent: 2})
		expect(t, "in all", s.Balance, ledger.Balance{Granted: 2005, Spent: 3, Left: 2002})
	})
}

func TestAMovedBillingDayGrantsNoSecondAllowance(t *testing.T) {
	onEachStore(t, "2027-03-10 12:00:00", func(t *testing.T, w *world) {
		n, limits := w.start(), quota(10, policy.LicenseMonth) // its months begin on 28 February and 31 March
		expect(t, "served", n.use(limits, 20), 10)
		w.paid()
		for day := 11; day <= 30; day++ {
			expect(t, "moving", n.MoveCycle(context.Background(), testKey, day), nil)
			w.offset.Add(int64(24 * time.Hour))
			expect(t, "served on the new day", n.use(limits, 20), 0)
		}
		expect(t, "the reset", n.status(t, limits).Reset.Format(time.DateOnly), "2027-04-30")
		expect(t, "moving back", n.MoveCycle(context.Background(), testKey, 31), nil)
		expect(t, "the reset", n.status(t, limits).Reset.Format(time.DateOnly), "2027-03-31")
		expect(t, "the row's format", w.rows[testKey][0], 1)
	})
}

// restoreFrom empties the store, and has the nodes write their copies in that order.
func (w *world) restoreFrom(nodes ...*node) {
	w.paid()
	w.loseData()
	for _, n := range nodes {
		n.Rewrite()
		time.Sleep(time.Second)
	}
}

func TestAnOldCopyOfARowSpendsNothingTwice(t *testing.T) {
	for first := range 2 {
		t.Run("", func(t *testing.T) {
			story(t, true, someday, func(t *testing.T, w *world) {
				nodes, limits := []*node{w.start(), w.start()}, quota(0, policy.Month)
				nodes[0].grant("a", 1000, 0)
				nodes[0].use(limits, 300)
				time.Sleep(5 * time.Minute)
				w.offset.Add(int64(48 * time.Hour))
				nodes[1].use(limits, 10)
				w.restoreFrom(nodes[first], nodes[1-first])
				expect(t, "paid", w.paid(), ledger.Tally{Used: 310, FromCredit: 310})
			})
		})
	}
}

func TestARestoredRowKeepsHowItWasPaid(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		first, second, limits := w.start(), w.start(), overage(0, policy.Month, policy.Unlimited)
		first.use(limits, 1)
		expect(t, "syncing", first.Sync(), nil)
		second.use(limits, 100)
		second.grant("a", 500, 0)
		for range 100 {
			second.use(limits, 1)
			second.use(quota(0, policy.Day), 1)
		}
		w.restoreFrom(first, second)
		expect(t, "paid", w.paid(), ledger.Tally{Used: 301, FromCredit: 200, Overage: 101})
	})
}

func TestANodeThatCannotKnowOfCreditsDoesNotSayThatThereAreNone(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		stale, other, blind, limits := w.start(), w.start(), w.start(), quota(0, policy.Month)
		stale.grant("a", 10, 0)
		stale.use(limits, 20)
		time.Sleep(5 * time.Minute)
		other.grant("b", 1000, 0)
		for _, n := range []*node{stale, blind} {
			n.fault.Store(int32(refusing))
			_, err := n.reserve(limits, 1)
			expect(t, "the error", err, errBroken)
		}
	})
}

func TestAnOutageSpendsNoCreditsThatWereWithdrawnBeforeIt(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		w.allow = true
		first, blind := w.start(), w.start()
		first.grant("a", 1000, 0)
		time.Sleep(time.Minute)
		must(first.Withdraw(context.Background(), testKey, "a"))
		blind.fault.Store(int32(refusing))
		blind.use(overage(0, policy.Month, policy.Unlimited), 100)
		blind.fault.Store(int32(healthy))
		expect(t, "paid", w.paid(), ledger.Tally{Used: 100, Overage: 100})
	})
}

func TestWhatAPowerCutHoldsOfAGrantEndsWithIt(t *testing.T) {
	for name, end := range map[string]func(*node) *node{
		"expired before": func(n *node) *node {
			n.jumpTo("2027-02-02 10:00:00")
			n.cutPower()
			return n.start()
		},
		"withdrawn before": func(n *node) *node {
			must(n.Withdraw(context.Background(), testKey, "large"))
			n.cutPower()
			return n.start()
		},
		"withdrawn after": func(n *node) *node {
			n.cutPower()
			n = n.start()
			must(n.Withdraw(context.Background(), testKey, "large"))
			return n
		},
	} {
		t.Run(name, func(t *testing.T) {
			story(t, false, someday, func(t *testing.T, w *world) {
				n, limits := w.start(), quota(0, policy.Month)
				n.grant("large", 1e6, 24*time.Hour)
				must(n.reserve(limits, 10)).Close()
				w.paid()
				n = end(n)
				n.grant("small", 1000, 0)
				expect(t, "served", n.use(limits, 2000), 1000)
			})
		})
	}
}

func TestACostAboveAllThatIsLeftIsOverage(t *testing.T) {
	for _, credits := range []int64{0, 10} {
		t.Run(strconv.FormatInt(credits, 10), func(t *testing.T) {
			onEachStore(t, someday, func(t *testing.T, w *world) {
				n, limits := w.start(), quota(100, policy.Month)
				if credits > 0 {
					n.grant("a", credits, 0)
				}
				n.use(limits, 40)
				res := must(n.reserve(limits, 1))
				res.Commit(500)
				expect(t, "foretold", res.Payment, ledger.Tally{Used: 500, FromCredit: credits, Overage: 440 - credits})
				expect(t, "paid", w.paid(), ledger.Tally{Used: 540, FromCredit: credits, Overage: 440 - credits})
				expect(t, "served afterwards", n.use(limits, 1), 0)
			})
		})
	}
}

func TestAQuotaAndItsOverageAreOneCeiling(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		n, hard := w.start(), quota(20, policy.Month)
		n.use(hard, 19)
		expect(t, "beside a block with overage", n.use(hard.And(overage(5, policy.Month, policy.Unlimited)), 10), 1)
		both := append(overage(10, policy.Month, policy.Unlimited), overage(100, policy.Day, 5)...)
		expect(t, "under two quotas with overage", n.use(both, 200), 105-20)
	})
}
