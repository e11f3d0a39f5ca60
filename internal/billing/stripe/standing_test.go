package stripe

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// onDay counts from the start of the period of [renewed].
func onDay(n int) stripeapi.Time {
	return stripeapi.Time(time.Date(2027, 3, 10+n, 12, 0, 0, 0, time.UTC).Unix())
}

// renewed returns an active subscription on the tenth day of its period.
func renewed() *standing {
	invoice := &stripeapi.Invoice{Status: stripeapi.InvoicePaid, Created: onDay(0)}
	sub := &stripeapi.Subscription{Status: stripeapi.Active, LatestInvoice: stripeapi.Ref[stripeapi.Invoice]{ID: "in_2", Object: invoice}}
	sub.Items.Data = []stripeapi.SubscriptionItem{{CurrentPeriodStart: onDay(0), CurrentPeriodEnd: onDay(31)}}
	sub.Items.Data[0].Price.ID = "price_1"
	prices := []record.Price{{ID: "price_1", Name: "pro"}}
	return &standing{Subscription: sub, before: record.Billing{Prices: prices}, sale: sale{prices: prices}, grace: DefaultGrace, now: onDay(10).UTC()}
}

func TestStanding(t *testing.T) {
	owing := func(status string, since int) func(*standing) {
		return func(s *standing) {
			s.Status = status
			s.invoice().Status = stripeapi.InvoiceOpen
			s.invoice().StatusTransitions.FinalizedAt = onDay(since)
			s.addToDebt(s.invoice())
		}
	}
	for _, c := range []struct {
		name          string
		change        func(*standing)
		hold          record.HoldReason
		ends, recheck stripeapi.Time
	}{
		{name: "active, long past its period", change: func(s *standing) { s.now = onDay(400).UTC() }},
		{name: "a renewal's draft, with no grace", change: func(s *standing) { s.invoice().Status, s.grace = stripeapi.InvoiceDraft, 0 }},
		{name: "within its grace", change: owing(stripeapi.PastDue, 4), recheck: onDay(11)},
		{name: "at the end of its grace", change: owing(stripeapi.PastDue, 3), hold: record.Unpaid},
		{name: "a second unpaid invoice begins no grace", hold: record.Unpaid, change: func(s *standing) {
			owing(stripeapi.PastDue, 9)(s)
			s.addToDebt(&stripeapi.Invoice{Status: stripeapi.InvoiceOpen, Created: onDay(-28)})
		}},
		{name: "a paid invoice ends the debt", recheck: onDay(16), change: func(s *standing) {
			owing(stripeapi.PastDue, 9)(s)
			s.addToDebt(&stripeapi.Invoice{Status: stripeapi.InvoicePaid, Created: onDay(-28)})
		}},
		{name: "a bank debit under way", change: owing(stripeapi.Active, 0), recheck: onDay(14)},
		{name: "a bank debit that never settles", change: owing(stripeapi.Active, -4), hold: record.Unpaid},
		{name: "an invoice with time to pay", recheck: onDay(44), change: func(s *standing) {
			s.invoice().DueDate = onDay(30)
			owing(stripeapi.Active, 0)(s)
		}},
		{name: "an unknown status", change: func(s *standing) { s.Status = "novel" }, hold: record.Unpaid},
		{name: "only cancel_at_period_end", change: func(s *standing) { s.CancelAtPeriodEnd = true }, ends: onDay(31)},
		{name: "canceled with no time", change: func(s *standing) { s.Status = stripeapi.Canceled }, ends: onDay(10)},
		{name: "canceled by a clock that is ahead", change: func(s *standing) { s.Status, s.EndedAt = stripeapi.Canceled, onDay(11) }, ends: onDay(10)},
		{name: "it has moved to another price", change: func(s *standing) { s.sale, s.Items.Data[0].Price.ID = sale{}, "price_2" }, hold: record.OtherPrice},
		{name: "a waived hold", change: func(s *standing) {
			s.Status = stripeapi.Unpaid
			s.before.Holds = []record.Hold{{Reason: record.Unpaid, Waived: true}}
		}},
		{name: "a waiver of something else", hold: record.Unpaid, change: func(s *standing) {
			s.Status = stripeapi.Unpaid
			s.before.Holds = []record.Hold{{Reason: record.Disputed, Ref: "pi_1", Waived: true}}
		}},
	} {
		s := renewed()
		c.change(s)
		b, recheck, err := s.billing()
		if err != nil || b.Hold() != c.hold || !b.Ends.Equal(c.ends.UTC()) || !recheck.Equal(c.recheck.UTC()) {
			t.Errorf("%s: got the hold %q, the end %v, a recheck at %v, and %v", c.name, b.Hold(), b.Ends, recheck, err)
		}
	}
}

func TestAPeriodOfZeroIsNotForever(t *testing.T) {
	s := renewed()
	s.CancelAtPeriodEnd = true
	s.Items.Data[0].CurrentPeriodEnd = 0
	if _, _, err := s.billing(); !errors.Is(err, errNoPeriod) {
		t.Errorf("got %v, want %v", err, errNoPeriod)
	}
}

func TestCatalogFindsAPriceUnderEachOfItsNames(t *testing.T) {
	catalog := Catalog{Entitlements: map[string][]string{"pro": {"pro"}, "price_1": {"special"}}}
	for name, c := range map[string]struct {
		id, lookupKey, metadata, want string
	}{
		"its id goes first":          {"price_1", "pro", "", "special"},
		"its lookup key":             {"price_2", "pro", "", "pro"},
		"its metadata":               {"price_2", "", "pro", "pro"},
		"the key that it has lost":   {"price_old", "", "", "pro"},
		"a line that has gone":       {"price_gone", "gone", "", "kept"},
		"none of them is configured": {"price_2", "mugs", "", ""},
	} {
		price := stripeapi.Price{Object: stripeapi.Object{ID: c.id}, LookupKey: c.lookupKey, Metadata: map[string]string{NameKey: c.metadata}}
		var sold sale
		found := catalog.add(&sold, &price, 1, []record.Price{{ID: "price_old", Name: "pro"}, {ID: "price_gone", Name: "gone", Entitlements: []string{"kept"}}})
		if found != (c.want != "") || found && !slices.Equal(sold.entitlements, []string{c.want}) {
			t.Errorf("%s: got %v, want %q", name, sold.entitlements, c.want)
		}
	}
}

func TestCreditsDoNotOverflow(t *testing.T) {
	catalog := Catalog{Credits: map[string]int64{"price_1": 1e14}}
	var sold sale
	for range 3 {
		catalog.add(&sold, &stripeapi.Price{Object: stripeapi.Object{ID: "price_1"}}, math.MaxInt64, nil)
	}
	if sold.credits != ledger.MaxGrantUnits {
		t.Errorf("got %d credits", sold.credits)
	}
	if got := (&payment{amount: 99_999_999, refunded: 33_333_333}).share(sold.credits); got != 666_666_666_666_666 {
		t.Errorf("two thirds of them are %d", got)
	}
}

func TestStoredValues(t *testing.T) {
	c := &cursor{stored: []byte("\x01" + `{"scope":"00ff","created":1800000000}`)}
	if err := c.decode(); err != nil || c.Scope != "00ff" || c.Created != 1800000000 {
		t.Errorf("format 1 gives %+v, %v", c, err)
	}
	if err := (&cursor{stored: []byte("\x02{}")}).decode(); err == nil {
		t.Error("a newer format is read")
	}
	if got, err := decodeTime([]byte("\x011800000000")); got != 1800000000 || err != nil {
		t.Errorf("a time of format 1 gives %d, %v", got, err)
	}
	if _, err := decodeTime([]byte("\x021800000000")); err == nil {
		t.Error("a time of a newer format is read")
	}
}

// A change here would give every subscriber a second license.
func TestLicenseIDsStay(t *testing.T) {
	for _, product := range []string{"demo", " Demo"} {
		if got := New(Config{Product: product}).LicenseID("sub_1"); got != "23abb9d3-8bbc-4e59-94ed-f918b8e041d2" {
			t.Errorf("%q gives %s", product, got)
		}
	}
}

func TestAVisitIsJudgedByItsArrival(t *testing.T) {
	made, checkout := onDay(0).UTC(), &stripeapi.Checkout{Created: onDay(0)}
	for visit, want := range map[Visit]bool{
		{}:                                 false,
		{Arrived: made.Add(time.Hour)}:     true,
		{Arrived: made.Add(time.Hour + 1)}: false,
		{Waited: true}:                     true,
	} {
		if got := visit.inTime(checkout, &record.Record{Created: made}, onDay(1).UTC()); got != want {
			t.Errorf("%+v: got %v", visit, got)
		}
	}
}
