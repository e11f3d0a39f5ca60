package stripe

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// settleTime is how long a bank debit may take. Its subscription is active meanwhile.
const settleTime = 14 * 24 * time.Hour

// A standing works out what a subscription means for its license. It does no I/O.
type standing struct {
	*stripeapi.Subscription
	// before is zero for a new license.
	before record.Billing
	// debt counts only if [standing.mayOwe].
	debt record.Debt
	sale sale
	// meteredSince is by plan; see [Service.loadMetered].
	meteredSince map[string]stripeapi.Time
	grace        time.Duration
	now          time.Time
}

func (s *standing) ended() bool {
	return s.Status == stripeapi.Canceled || s.Status == stripeapi.IncompleteExpired
}

// invoice returns the latest, which is empty if there is none.
func (s *standing) invoice() *stripeapi.Invoice {
	return cmp.Or(s.LatestInvoice.Object, &stripeapi.Invoice{})
}

// awaitsFirstPayment leaves out a customer whom the vendor has given time to pay.
func (s *standing) awaitsFirstPayment() bool {
	invoice := s.invoice()
	unpaid := invoice.BillingReason == stripeapi.FirstInvoice && invoice.Status != stripeapi.InvoicePaid && invoice.DueDate == 0
	return s.Status == stripeapi.Incomplete || unpaid && s.Status != stripeapi.Trialing
}

// earnsLicense is for a subscription that has none yet.
func (s *standing) earnsLicense() bool {
	return s.sale.prices != nil && !s.ended() && !s.awaitsFirstPayment()
}

// period returns the latest start and the soonest end among those of the items.
func (s *standing) period() (start, end time.Time) {
	var from, to stripeapi.Time
	for _, item := range s.Items.Data {
		from = max(from, item.CurrentPeriodStart)
		to = min(cmp.Or(to, item.CurrentPeriodEnd), item.CurrentPeriodEnd)
	}
	return from.UTC(), to.UTC()
}

var errNoPeriod = errors.New("the subscription lacks its status or its period, as it does in an old version of Stripe's API; check the url")

// billing also returns when the result will change though the subscription does not, or zero.
func (s *standing) billing() (b record.Billing, recheck time.Time, err error) {
	b = record.Billing{
		Customer: s.Customer.ID, Subscription: s.ID, Test: !s.Livemode, Status: s.Status, Claimed: s.before.Claimed,
		Prices: s.before.Prices, Entitlements: s.before.Entitlements, CycleDay: s.before.CycleDay,
	}
	if s.ended() {
		b.Ends = s.endedAt()
		return b, recheck, nil
	}
	start, end := s.period()
	if s.Status == "" || end.IsZero() {
		return b, recheck, errNoPeriod
	}
	b.RenewsAt, b.Ends = end, s.CancelAt.UTC()
	if b.Ends.IsZero() && s.CancelAtPeriodEnd {
		b.Ends = end
	}
	if s.Status == stripeapi.Trialing {
		b.TrialEnds = cmp.Or(s.TrialEnd.UTC(), end)
	}
	if s.BillingCycleAnchor != 0 {
		b.CycleDay = s.BillingCycleAnchor.UTC().Day()
	}
	b.Holds, b.MeteredToAdd = s.paymentHolds(start), s.meteredToAdd()
	if s.sale.prices != nil {
		b.Prices, b.Entitlements = s.sale.prices, s.sale.entitlements
	} else {
		b.Holds = append(b.Holds, record.Hold{Reason: record.OtherPrice})
	}
	recheck = s.judgePayment(&b)
	b.Holds = keepWaivers(b.Holds, s.before.Holds)
	return b, recheck, nil
}

// endedAt is never in the future, whatever the clocks say, and does not move.
func (s *standing) endedAt() time.Time {
	ends := s.now.UTC().Truncate(time.Second)
	for _, other := range []time.Time{s.EndedAt.UTC(), s.before.Ends} {
		if !other.IsZero() && other.Before(ends) {
			ends = other
		}
	}
	return ends
}

// paymentHolds returns those that the subscription itself does not show.
func (s *standing) paymentHolds(periodStart time.Time) (holds []record.Hold) {
	for _, hold := range s.before.Holds {
		if hold.Reason == record.Disputed || hold.Reason == record.Refunded && !hold.Period.Before(periodStart) {
			holds = append(holds, hold)
		}
	}
	return holds
}

// judgePayment sets b's debt, and adds the hold that the status calls for. It returns when one is due, or zero.
func (s *standing) judgePayment(b *record.Billing) (due time.Time) {
	hold := func(reason record.HoldReason) { b.Holds = append(b.Holds, record.Hold{Reason: reason}) }
	switch {
	case s.Status == stripeapi.Trialing:
		return due
	case s.paused():
		hold(record.Paused)
		return due
	case s.Status != stripeapi.Active && s.Status != stripeapi.PastDue: // a status that is new to us too
		hold(record.Unpaid)
		return due
	case !s.mayOwe():
		return due
	}
	b.Owing = s.debt
	if s.Status == stripeapi.Active {
		if !b.Owing.Since.IsZero() {
			due = b.Owing.Since.Add(max(s.grace, settleTime))
		}
	} else {
		b.Owing.Since = cmp.Or(b.Owing.Since, s.before.Owing.Since, s.now.UTC().Truncate(time.Second))
		due = b.Owing.Since.Add(s.grace)
	}
	if !due.IsZero() && !s.now.Before(due) {
		hold(record.Unpaid)
		return time.Time{}
	}
	if s.Status == stripeapi.PastDue {
		b.GraceEnds = due
	}
	return due
}

func (s *standing) paused() bool {
	return s.Status == stripeapi.Paused || s.PauseCollection != nil && s.invoice().Status != stripeapi.InvoicePaid
}

// mayOwe reports whether the license depends on how long invoices have been unpaid. Being active proves no payment.
func (s *standing) mayOwe() bool {
	latest := s.invoice().Status
	unsettled := latest == stripeapi.InvoiceOpen || latest == stripeapi.InvoiceDraft && !s.before.Owing.Since.IsZero()
	return !s.paused() && (s.Status == stripeapi.PastDue || s.Status == stripeapi.Active && unsettled)
}

// addToDebt takes the invoices newest first, and reports whether an older one can add to the debt.
func (s *standing) addToDebt(invoice *stripeapi.Invoice) bool {
	switch {
	case invoice.Status == stripeapi.InvoiceDraft:
		return true
	case invoice.Status == stripeapi.InvoiceOpen, invoice.Status == stripeapi.InvoiceUncollectible && s.Status == stripeapi.PastDue:
		due := cmp.Or(invoice.DueDate, invoice.StatusTransitions.FinalizedAt, invoice.Created).UTC()
		if s.debt.Since.IsZero() || due.Before(s.debt.Since) {
			s.debt.Since = due
		}
		return true
	}
	return false
}

// keepWaivers also puts holds in one order, and within their bound.
func keepWaivers(holds, before []record.Hold) []record.Hold {
	for i := range holds {
		holds[i].Waived = slices.ContainsFunc(before, func(old record.Hold) bool {
			return old.Waived && old.Reason == holds[i].Reason && old.Ref == holds[i].Ref
		})
	}
	slices.SortFunc(holds, func(a, b record.Hold) int {
		return cmp.Or(compareBools(a.Waived, b.Waived), cmp.Compare(a.Reason, b.Reason), cmp.Compare(a.Ref, b.Ref))
	})
	return holds[:min(len(holds), record.MaxHolds)]
}

// compareBools puts false first.
func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}
