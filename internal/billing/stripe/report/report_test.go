package report

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

func subscriber(t *testing.T) (*node, *stripetest.Subscription) {
	t.Parallel()
	n := startNode(t, newStripe(t), ledger.MeasureUsage)
	return n, n.subscribe("a", "")
}

func TestNeitherMeasureHasCredits(t *testing.T) {
	for measure, want := range map[ledger.Measure]int64{ledger.MeasureUsage: 17, ledger.MeasureOverage: 7} {
		n := startNode(t, newStripe(t), measure)
		sub := n.subscribe("a", "")
		must(n.Meter().Grant(t.Context(), ledger.Key{License: "a", Meter: "default"}, "pack", 5, time.Time{}))
		n.use("a", 12)
		n.settle()
		n.use("a", 10)
		n.counts(sub, want)
	}
}

func TestOnlyTheProductsSubscribersAreReported(t *testing.T) {
	n, sub := subscriber(t)
	n.setRecord("by-hand", "demo", nil)
	n.setRecord("bought", "demo", &record.Billing{Customer: sub.Customer, Test: true})
	n.setRecord("live", "demo", &record.Billing{Customer: sub.Customer, Subscription: sub.ID})
	n.setRecord("other", "other", &record.Billing{Customer: sub.Customer, Subscription: sub.ID, Test: true})
	for _, id := range []string{"by-hand", "bought", "live", "other", "no-record", "a"} {
		n.use(id, 3)
	}
	n.counts(sub, 3)
	for _, id := range []string{"by-hand", "bought", "other", "no-record"} {
		row := must(readRow(t.Context(), n.Ledger(), ledger.Key{License: id, Meter: "default"}))
		same(t, "reports of "+id, len(row.Reports), 0)
	}
}

func TestUsageWithNoReportConfiguredIsNeverBilled(t *testing.T) {
	n, sub := subscriber(t)
	n.use("a", 1)
	n.counts(sub, 1)
	n.configure(false)
	idle, unused := n.subscribe("idle", ""), n.subscribe("unused", "")
	n.use("a", 20)
	n.use("idle", 20)
	n.configure(true)
	n.counts(sub, 1)
	for _, id := range []string{"a", "idle", "unused"} {
		n.use(id, 2)
	}
	n.configure(true) // so nothing in memory knows of them
	n.counts(sub, 3)
	n.counts(idle, 2)
	n.counts(unused, 2)
}

func TestUsageAroundTheFirstPassIsBilled(t *testing.T) {
	n, _ := subscriber(t)
	n.configure(false)
	sub := n.subscribe("b", "")
	n.use("b", 20)
	n.reporter = New(n.reporter.config)
	n.reporter.Watch(n.Handle)
	n.use("b", 2)
	during := sync.OnceFunc(func() { n.use("b", 3) })
	n.reporter.sources[0].Backend = &countingBackend{Backend: n.Backend(), onRow: during}
	n.counts(sub, 5)
}

func TestUsageBeforeALicenseIsBilledIsNot(t *testing.T) {
	n, _ := subscriber(t)
	n.setRecord("b", "demo", &record.Billing{Customer: "cus_live", Subscription: "sub_live"})
	n.use("b", 20)
	n.settle()
	n.use("b", 5)
	n.settle()
	sub := n.subscribe("b", "")
	n.use("b", 2)
	n.counts(sub, 2)
}

func TestAChangeOfMeasureReportsNothingAgain(t *testing.T) {
	n, sub := subscriber(t)
	n.use("a", 15)
	n.counts(sub, 15)
	for i, measure := range []ledger.Measure{ledger.MeasureOverage, ledger.MeasureUsage} {
		n.measure = measure
		n.configure(true)
		n.use("a", 1)
		n.counts(sub, int64(16+i))
	}
}

func TestAFailedAttemptCountsOnceHoweverLongItWaits(t *testing.T) {
	for _, fault := range []stripetest.Fault{stripetest.Down, stripetest.ErrorBefore, stripetest.ErrorAfter, stripetest.LostReply} {
		for _, wait := range []time.Duration{0, 2 * time.Hour, 25 * time.Hour, 40 * stripetest.Day} {
			t.Run(fmt.Sprint(fault, " ", wait), func(t *testing.T) {
				n, sub := subscriber(t)
				n.attempt("a", 3, fault)
				n.use("a", 4)
				n.stripe.Advance(wait)
				n.counts(sub, 7)
				same(t, "the difference", n.check()[0].Difference, 0)
				same(t, "in doubt", n.reporter.Status().InDoubt, 0)
				n.stripe.Advance(32 * stripetest.Day)
				same(t, "billed", n.stripe.Billed(sub.Customer, event), 7)
			})
		}
	}
}

func TestTwoLicensesOfOneCustomerAreSettledTogether(t *testing.T) {
	for _, units := range [][2]int64{{3, 5}, {5, 3}, {4, 4}} {
		t.Run(fmt.Sprint(units), func(t *testing.T) {
			n, sub := subscriber(t)
			n.subscribe("b", sub.Customer)
			n.attempt("a", units[0], stripetest.Down)
			n.use("b", units[1])
			due := n.pass()
			n.stripe.FailNext(1, eventsPath, stripetest.LostReply)
			same(t, "the reply is lost", n.reporter.Deliver(t.Context(), n.Handle, due[1]) != nil, true)
			n.stripe.Advance(5 * stripetest.Day)
			n.counts(sub, 8)
			same(t, "the difference", n.check()[0].Difference, 0)
		})
	}
}

func TestABatchThatTheSummariesCannotPlaceIsLeftInDoubt(t *testing.T) {
	n, sub := subscriber(t)
	n.attempt("a", 3, stripetest.Down)
	foreign := stripeapi.MeterEvent{Identifier: "of-the-vendor", Customer: sub.Customer, Value: 10, Timestamp: n.stripe.Now()}
	must(n.reporter.config.Client.SendMeterEvent(t.Context(), must(n.reporter.meter(t.Context())), foreign))
	n.stripe.Advance(stripetest.Day)
	n.counts(sub, 10)
	same(t, "in the status", n.reporter.Status().InDoubt, 3)
	line := n.check()[0]
	same(t, "in doubt and the difference", []int64{line.InDoubt, line.Difference}, []int64{3, 7})
	n.stripe.Advance(8 * stripetest.Day)
	n.settle()
	same(t, "a week later", n.reporter.Status().InDoubt, 0)
}

func TestJudge(t *testing.T) {
	for _, c := range []struct {
		counted, sent int64
		others        []int64
		want          verdict
	}{
		{0, 0, nil, absent}, {7, 7, nil, absent}, {2, 9, nil, absent}, {12, 7, []int64{5}, absent},
		{10, 7, nil, arrived}, {15, 7, []int64{5, 1}, arrived}, {10, 7, []int64{3}, either},
		{11, 7, nil, inDoubt}, {5, 7, nil, inDoubt}, {11, 7, []int64{5}, inDoubt},
	} {
		same(t, fmt.Sprint(c), judge(3, c.counted, c.sent, c.others), c.want)
	}
}

func usageOnInvoices(sub *stripetest.Subscription) (units []int64) {
	for _, invoice := range sub.State().Invoices[1:] {
		units = append(units, invoice.Lines[0].Quantity)
	}
	return units
}

func TestUnitsGoToTheirOwnInvoiceWhileThatIsADraft(t *testing.T) {
	for outage, want := range map[time.Duration][]int64{40 * time.Minute: {7, 1}, 3 * time.Hour: {0, 8}} {
		t.Run(outage.String(), func(t *testing.T) {
			n, sub := subscriber(t)
			end := sub.State().Period.End
			n.stripe.SetTime(end.Add(-20 * time.Minute))
			n.attempt("a", 3, stripetest.Down)
			n.stripe.SetTime(end.Add(-10 * time.Second))
			n.use("a", 4)
			n.pass()
			same(t, "the wait for the next pass", n.reporter.untilNextPass(), 9*time.Second)
			n.stripe.SetTime(end.Add(outage))
			n.follow("a", sub)
			n.use("a", 1)
			n.counts(sub, 8)
			n.stripe.Advance(32 * stripetest.Day)
			same(t, "on the invoices", usageOnInvoices(sub), want)
		})
	}
}

func TestTheLastUnitsGoToTheLastInvoice(t *testing.T) {
	n, sub := subscriber(t)
	sub.CancelAtPeriodEnd()
	end := sub.State().Period.End
	n.setRecord("a", "demo", &record.Billing{Customer: sub.Customer, Subscription: sub.ID, Test: true, Ends: end})
	n.stripe.SetTime(end.Add(time.Minute))
	n.use("a", 3)
	n.counts(sub, 3)
	n.stripe.Advance(stripetest.Day)
	same(t, "billed", n.stripe.Billed(sub.Customer, event), 3)
}

func TestARestoredBackupBillsNothingAgain(t *testing.T) {
	for _, age := range []time.Duration{0, 3 * stripetest.Day} {
		t.Run(age.String(), func(t *testing.T) {
			n, sub := subscriber(t)
			n.attempt("a", 3, stripetest.Down)
			n.use("a", 4)
			restore := n.backup()
			n.counts(sub, 7)
			n.use("a", 5)
			n.counts(sub, 12)
			n.stripe.Advance(age)
			restore()
			n.counts(sub, 12)
			n.use("a", 1)
			n.counts(sub, 13)
		})
	}
}

func TestAStoreThatNobodyHasReportedFromForADayMayBeAnOldCopy(t *testing.T) {
	n, sub := subscriber(t)
	n.use("a", 3)
	same(t, "aging", n.reporter.sources[0].update(t.Context(), func(a *activation) { a.Seen -= stripetest.Day.Microseconds() }), nil)
	core, logs := observer.New(zap.WarnLevel)
	n.log = zap.New(core)
	n.configure(true)
	n.use("a", 1)
	n.counts(sub, 1)
	same(t, "lines in the log", logs.Len(), 1)
	same(t, "what it says", logs.All()[0].ContextMap(), map[string]any{"event_name": event, "units": int64(3), "licenses": int64(1), "most_of": "a"})
}

func TestAPassLooksOnlyAtLicensesInUse(t *testing.T) {
	n, sub := subscriber(t)
	for i := range 20 {
		n.subscribe(fmt.Sprint("idle", i), "")
		n.use(fmt.Sprint("idle", i), 1)
	}
	n.settle()
	counting := &countingBackend{Backend: n.reporter.sources[0].Backend}
	n.reporter.sources[0].Backend = counting
	n.use("a", 1)
	n.counts(sub, 1)
	same(t, "rows read by two passes, and scans", []int{counting.rows, counting.scans}, []int{2, 0})
}

func TestUsageWaitsForItsMeterAndFollowsItsKeys(t *testing.T) {
	n, sub := subscriber(t)
	n.stripe.ArchiveMeter(event)
	n.use("a", 3)
	same(t, "the attempt fails", n.report() != nil, true)
	same(t, "the status says why", strings.Contains(n.reporter.Status().LastError, "no active meter"), true)
	same(t, "events", len(n.stripe.MeterEvents()), 0)
	n.stripe.AddMeter(stripetest.Meter{EventName: event, CustomerKey: "account", ValueKey: "tokens"})
	n.counts(sub, 3)
	same(t, "the error", n.reporter.Status().LastError, "")
}

func TestAMeterThatWouldMiscountGetsNoEvents(t *testing.T) {
	for fields, want := range map[string]string{
		`"default_aggregation":{"formula":"count"}`:                         `the formula "count"`,
		`"default_aggregation":{"formula":"sum"},"event_time_window":"day"`: "the last event of each day",
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `{"data":[{"id":"mtr_1","event_name":%q,%s}]}`, event, fields)
		}))
		r := New(Config{Client: must(stripeapi.New(server.URL, "sk_test_x")), Event: event})
		_, err := r.meterForEvents(t.Context())
		server.Close()
		same(t, fmt.Sprint(err), err != nil && strings.Contains(r.Status().LastError, want), true)
	}
}

func TestAKeyThatMayNotReadMetersStillReports(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) }))
	defer server.Close()
	r := New(Config{Client: must(stripeapi.New(server.URL, "rk_test_x")), Event: event})
	same(t, "the value's key", must(r.meterForEvents(t.Context())).Value.Name, "value")
	same(t, "the status says so", strings.Contains(r.Status().LastError, "let the api_key read meters"), true)
}

func TestCheckFindsWhatStripeHasDiscarded(t *testing.T) {
	n, sub := subscriber(t)
	began := n.stripe.Now()
	for range 3 {
		n.stripe.Advance(time.Hour + 30*time.Second)
		n.use("a", 2)
		n.settle()
	}
	n.stripe.Advance(time.Hour)
	n.stripe.DiscardMeterEvents("meter_event_invalid_value")
	n.use("a", 5)
	n.counts(sub, 6)
	line := n.check()[0]
	same(t, "sent, counted and the difference", []int64{line.Sent, line.Counted, line.Difference}, []int64{11, 6, -5})
	line = must(Check(t.Context(), n.Handle, []*Reporter{n.reporter}, Query{From: began.Add(90 * time.Minute), To: began.Add(4 * time.Hour)}))[0]
	same(t, "in part of the time", []int64{line.Sent, line.Counted}, []int64{4, 4})

	thin := n.stripe.Events("v1.billing.meter.error_report_triggered")[0]
	same(t, "the webhook", n.reporter.TakeEvent(t.Context(), n.Handle, &stripeapi.Event{Object: stripeapi.Object{ID: thin.ID}, Type: thin.Type}), nil)
	n.configure(true)
	same(t, "the status has it", strings.Contains(n.reporter.Status().LastError, "1 for meter_event_invalid_value"), true)

	n.stripe.Advance(History + 4*stripetest.Day)
	n.settle()
	same(t, "the error, later", n.reporter.Status().LastError, "")
	same(t, "pages left", len(must(n.reporter.sources[0].log.List(t.Context(), sentPrefix, 10))), 0)
	_, err := Check(t.Context(), n.Handle, []*Reporter{n.reporter}, Query{From: began})
	same(t, "a start before the log's", errors.Is(err, ErrRange), true)
}
