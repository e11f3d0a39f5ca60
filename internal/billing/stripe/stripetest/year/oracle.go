package year

import (
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

// An expectation is what a purchase calls for. It is worked out from the whole
// of its present state at Stripe, and from nothing that the gateway has stored.
type expectation struct {
	// earns is set if a gateway that sees the purchase for the first time makes a license.
	earns  bool
	status string
	// ended is set once a subscription is over. Then only ends also counts.
	ended        bool
	ends         time.Time
	entitlements []string
	cycleDay     int
	// holds says why the license is suspended.
	holds []string
	// mayHold is set if a refund or a dispute from before the license could suspend it, or
	// a grace that no invoice dates, which runs from when a gateway first saw it.
	mayHold bool
	grants  []grant
}

// A grant is the credits of one invoice or payment.
type grant struct {
	ref   string
	units int64
	// left is rounded down.
	left int64
}

func (y *Year) expect(p *purchase) expectation {
	if p.sub == nil {
		return expectPayment(p.order, p.checkout.Payment())
	}
	return expectSubscription(p.sub.State(), p.earlyTrouble, y.now())
}

func (y *Year) noteEarned() {
	for _, p := range y.purchases {
		p.earned = p.earned || y.expect(p).earns
	}
}

func expectPayment(o stripetest.Order, payment *stripetest.Payment) (e expectation) {
	if payment.State().Status != "succeeded" {
		return e
	}
	e.entitlements = entitlementsOf(o.Price)
	e.earns = e.entitlements != nil
	if isRefunded(payment) {
		e.holds = append(e.holds, "refunded")
	}
	if isDisputed(payment) {
		e.holds = append(e.holds, "disputed")
	}
	if units := Credits[o.Price] * max(o.Quantity, 1); units > 0 {
		e.grants = append(e.grants, grant{payment.ID, units, stillPaidFor(units, payment)})
	}
	return e
}

func expectSubscription(s state, earlyTrouble []*stripetest.Payment, now time.Time) expectation {
	e := expectation{status: s.Status, ends: s.CancelAt, cycleDay: s.Anchor.Day()}
	for _, invoice := range s.Invoices {
		if units := creditsOf(invoice); units > 0 && invoice.Status == "paid" {
			e.grants = append(e.grants, grant{invoice.ID, units, stillPaidFor(units, invoice.Payment)})
		}
	}
	if !s.EndedAt.IsZero() {
		e.ended, e.ends = true, s.EndedAt
		return e
	}
	for _, item := range s.Items {
		e.entitlements = append(e.entitlements, entitlementsOf(item.Price)...)
	}
	slices.Sort(e.entitlements)
	e.entitlements = slices.Compact(e.entitlements)

	latest := s.Invoices[len(s.Invoices)-1]
	firstIsUnpaid := latest.Reason == "subscription_create" && latest.Status != "paid" && latest.Due.IsZero()
	trusted := s.Status == stripetest.Trialing || slices.ContainsFunc(s.Invoices, func(i stripetest.Invoice) bool { return i.Status == "paid" || !i.Due.IsZero() })
	e.earns = e.entitlements != nil && !firstIsUnpaid && trusted
	for reason, applies := range map[string]bool{
		"other price":       e.entitlements == nil,
		s.Status:            slices.Contains([]string{stripetest.Unpaid, stripetest.Paused, stripetest.Incomplete}, s.Status),
		"grace is over":     s.Status == stripetest.PastDue && owedFor(s, now) >= Grace,
		"never settled":     s.Status == stripetest.Active && latest.Status == "open" && owedFor(s, now) >= max(Grace, 14*day),
		"collection paused": s.Pause != "" && latest.Status != "paid" && s.Status != stripetest.Trialing,
	} {
		if applies {
			e.holds = append(e.holds, reason)
		}
	}
	e.mayHold = s.Status == stripetest.PastDue && owedFor(s, now) == 0
	for _, invoice := range s.Invoices {
		lost := isDisputed(invoice.Payment) || isRefunded(invoice.Payment) && begins(invoice, s.Period)
		switch {
		case !lost:
		case slices.Contains(earlyTrouble, invoice.Payment):
			e.mayHold = true
		default:
			e.holds = append(e.holds, "refund or dispute of "+invoice.ID)
		}
	}
	return e
}

// creditsOf leaves out the share that was paid with the balance, or with the unused time of credits.
func creditsOf(invoice stripetest.Invoice) (units int64) {
	var prorated int64
	for _, line := range invoice.Lines {
		switch {
		case Credits[line.Price] == 0:
		case line.Proration:
			prorated += line.Amount
		case line.Amount > 0:
			units += Credits[line.Price] * line.Quantity
		}
	}
	if reused := invoice.FromBalance - min(prorated, 0); reused > 0 {
		return units * invoice.AmountDue / (invoice.AmountDue + reused)
	}
	return units
}

// owedFor returns how long the first of the unpaid invoices has been due. One from
// before a paid or a voided invoice does not count.
func owedFor(s state, now time.Time) (owed time.Duration) {
	for _, invoice := range slices.Backward(s.Invoices) {
		switch {
		case invoice.Status == "draft":
		case invoice.Status == "paid", invoice.Status == "void", invoice.Status == "uncollectible" && s.Status != stripetest.PastDue:
			return owed
		case invoice.Due.IsZero():
			owed = now.Sub(invoice.FinalizedAt)
		default:
			owed = now.Sub(invoice.Due)
		}
	}
	return owed
}

// begins reports whether an invoice is the one that pays for a period in advance.
func begins(invoice stripetest.Invoice, period stripetest.Period) bool {
	return slices.ContainsFunc(invoice.Lines, func(line stripetest.Line) bool {
		return !line.Proration && line.Period == period
	})
}

func isRefunded(payment *stripetest.Payment) bool {
	return payment != nil && payment.State().Refunded == payment.Amount
}

func isDisputed(payment *stripetest.Payment) bool {
	return payment != nil && !slices.Contains([]string{"", "won", "warning_closed"}, payment.State().Dispute)
}

// stillPaidFor takes nil for an invoice that has cost nothing or was paid out of band.
func stillPaidFor(units int64, payment *stripetest.Payment) int64 {
	switch {
	case payment == nil:
		return units
	case isDisputed(payment):
		return 0
	}
	return units * (payment.Amount - payment.State().Refunded) / payment.Amount
}
