package report

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// useThroughOutage has "a" use 10 units in each of some intervals, while no event arrives.
func (n *node) useThroughOutage(intervals int) {
	n.stripe.FailNext(10*intervals, eventsPath, stripetest.Down)
	for range intervals {
		n.use("a", 10)
		same(n.t, "the attempt fails", n.report() != nil, true)
		n.stripe.Advance(DefaultInterval)
	}
}

func TestUnitsBehindAWaitingBatchOutlastADayWithNoNode(t *testing.T) {
	n, sub := subscriber(t)
	n.useThroughOutage(100)
	row := must(readRow(t.Context(), n.Ledger(), ledger.Key{License: "a", Meter: "default"}))
	same(t, "batches", len(row.Report(event).Batches), 2)
	same(t, "aging", n.reporter.sources[0].update(t.Context(), func(a *activation) { a.Seen -= stripetest.Day.Microseconds() }), nil)
	n.stripe.Advance(stripetest.Day)
	n.configure(true)
	n.counts(sub, 1000)
}

func TestABackupWithAnOpenBatchBillsNothingAgain(t *testing.T) {
	for _, age := range []time.Duration{0, 3 * stripetest.Day} {
		t.Run(age.String(), func(t *testing.T) {
			n, sub := subscriber(t)
			n.useThroughOutage(3)
			restore := n.backup()
			n.useThroughOutage(2)
			n.counts(sub, 50)
			n.stripe.Advance(age)
			restore()
			n.use("a", 1)
			n.counts(sub, 51)
		})
	}
}

func TestUnitsOfAnOutageOverAPeriodsEndKeepTheirInvoice(t *testing.T) {
	for name, intervals := range map[string]int{"with a pass just before the end": 80, "with none": 70} {
		t.Run(name, func(t *testing.T) {
			n, sub := subscriber(t)
			end := sub.State().Period.End
			n.stripe.SetTime(end.Add(-40 * time.Minute))
			n.use("a", 3)
			n.setRecord("a", "demo", &record.Billing{Customer: sub.Customer, Subscription: sub.ID, Test: true, RenewsAt: end, Status: "active"})
			n.pass()
			n.useThroughOutage(intervals)
			n.stripe.SetTime(end.Add(45 * time.Minute))
			n.follow("a", sub)
			n.use("a", 1)
			n.configure(true)
			n.settle()
			n.stripe.Advance(32 * stripetest.Day)
			same(t, "on the invoices", usageOnInvoices(sub), []int64{int64(3 + 10*intervals), 1})
		})
	}
}

func TestTheBatchOfADeletedCustomerIsLeftInDoubt(t *testing.T) {
	n, sub := subscriber(t)
	n.attempt("a", 3, stripetest.Down)
	n.stripe.Advance(25 * time.Hour)
	n.stripe.DeleteCustomer(sub.Customer)
	n.settle()
	status := n.reporter.Status()
	same(t, "in doubt, and the error", fmt.Sprint(status.InDoubt, status.LastError), "3")
}

func TestOneCustomersFailureIsNotHiddenByAnothersDelivery(t *testing.T) {
	n, sub := subscriber(t)
	other := n.subscribe("b", "")
	n.stripe.FailWith(func(r stripetest.Request) stripetest.Fault {
		if r.Form.Get("payload[stripe_customer_id]") == sub.Customer {
			return stripetest.ErrorBefore
		}
		return stripetest.NoFault
	})
	n.use("a", 3)
	n.use("b", 1)
	same(t, "an attempt fails", n.report() != nil, true)
	same(t, "counted for the other", n.stripe.Counted(other.Customer, event), 1)
	says := func(text string) {
		t.Helper()
		got := n.reporter.Status().LastError
		same(t, got, strings.HasPrefix(got, text), true)
	}
	says("license a: Stripe answered 500")
	overdue := func() (units int64) {
		for _, line := range n.check() {
			units += line.Overdue
		}
		return units
	}
	same(t, "overdue at first", overdue(), 0)

	n.stripe.Advance(overdueAfter + time.Minute)
	n.configure(true) // as a node that makes no attempt itself
	says("license a: Stripe has not confirmed its usage in over 10 minutes")
	same(t, "overdue", overdue(), 3)
	n.counts(sub, 3)
	same(t, "overdue, and the error, in the end", fmt.Sprint(overdue(), n.reporter.Status().LastError), "0")
}

func TestOnlyManyFailuresPauseTheOutbox(t *testing.T) {
	n, _ := subscriber(t)
	untilPause := func() (failures int) {
		for ; failures < 1000; failures++ {
			if _, rejected := errors.AsType[*notify.Failure](sender{n.reporter}.outcome(errors.New("down"))); !rejected {
				break
			}
		}
		return failures
	}
	same(t, "at once", untilPause(), 50)
	n.stripe.Advance(time.Minute)
	same(t, "in a minute", untilPause(), 30)
}

func TestANewNodeBeginsAgainOnlyAfterARemoval(t *testing.T) {
	for removed, want := range map[bool]int64{false: 7, true: 0} {
		t.Run(fmt.Sprint("removed ", removed), func(t *testing.T) {
			n, sub := subscriber(t)
			n.use("a", 7)
			n.configure(false)
			if removed {
				same(t, "marking", markRemoved(t.Context(), n.Handle), nil)
			}
			n.reporter = New(n.reporter.config)
			n.reporter.Watch(n.Handle)
			n.reporter.sources[0].Shared = true
			n.counts(sub, want)
		})
	}
}
