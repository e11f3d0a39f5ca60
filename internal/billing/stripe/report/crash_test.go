package report

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// TestCrashesAndFaults stops the reporter between any two of its steps. A crash after an event has
// arrived, and before the log has it, is a lost reply that a new reporter follows.
func TestCrashesAndFaults(t *testing.T) {
	for _, seed := range []uint64{0, 1, 2, 3, 4, 5, 8, 13, 68, 93} {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			runCrashes(t, seed)
		})
	}
}

func runCrashes(t *testing.T, seed uint64) {
	random, faults := rand.New(rand.NewPCG(seed, 1)), rand.New(rand.NewPCG(seed, 2))
	n := startNode(t, newStripe(t), ledger.MeasureUsage)
	shared := n.subscribe("0", "")
	subs := []*stripetest.Subscription{shared, n.subscribe("1", shared.Customer), n.subscribe("2", "")}
	n.stripe.FailWith(func(r stripetest.Request) stripetest.Fault {
		all := []stripetest.Fault{stripetest.NoFault, stripetest.NoFault, stripetest.Down, stripetest.ErrorBefore, stripetest.ErrorAfter, stripetest.LostReply}
		if r.Path != eventsPath {
			return stripetest.NoFault
		}
		return all[faults.IntN(len(all))]
	})
	used := map[string]int64{}
	var outbox []Delivery
	for range 200 {
		switch step := random.IntN(20); {
		case step < 6:
			i, units := random.IntN(len(subs)), 1+random.Int64N(4)
			n.use(fmt.Sprint(i), units)
			used[subs[i].Customer] += units
		case step < 10:
			outbox = append(outbox, n.pass()...)
		case step < 15 && len(outbox) > 0: // in any order, and again and again
			_ = n.reporter.Deliver(t.Context(), n.Handle, outbox[max(len(outbox)-1-random.IntN(6), 0)])
		case step == 15:
			n.configure(true)
		case step == 16:
			n.close()
			n.open()
		case step == 17:
			cut, cancel := context.WithTimeout(t.Context(), time.Duration(random.IntN(500))*time.Microsecond)
			n.reporter.Stop(cut, n.Handle)
			cancel()
			n.configure(true)
		default:
			n.stripe.Advance([]time.Duration{time.Second, time.Minute, time.Hour, 23 * time.Hour, 5 * stripetest.Day}[random.IntN(5)])
			for i, sub := range subs {
				n.follow(fmt.Sprint(i), sub)
			}
		}
		for customer, units := range used {
			if counted := n.stripe.Counted(customer, event); counted > units {
				t.Fatalf("Stripe has counted %d of %d units", counted, units)
			}
		}
	}
	n.settle()
	same(t, "in doubt", n.reporter.Status().InDoubt, 0)
	for _, sub := range subs {
		n.counts(sub, used[sub.Customer])
	}
	for _, line := range n.check() {
		same(t, "the difference", line.Difference, 0)
	}
	n.stripe.Advance(32 * stripetest.Day)
	same(t, "billed", n.stripe.Billed(subs[2].Customer, event), used[subs[2].Customer])
}
