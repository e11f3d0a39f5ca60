package year

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

// act has one thing happen, or nothing if no purchase is in a state for it.
func (y *Year) act() {
	actions := []struct {
		weight int
		run    func()
	}{
		{6, y.subscribe}, {4, y.buyOnce}, {5, y.settle},
		{8, y.changePrice}, {6, y.failPayments}, {5, y.recoverPayments}, {4, y.pause}, {7, y.resume},
		{4, y.cancel}, {2, y.undoCancel}, {8, y.refund}, {3, y.dispute}, {4, y.closeDispute},
		{2, y.support}, {1, y.changeEmail},
	}
	total := 0
	for _, a := range actions {
		total += a.weight
	}
	n := y.rand.IntN(total)
	for _, a := range actions {
		n -= a.weight
		if n < 0 {
			a.run()
			break
		}
	}
	y.noteEarned()
}

type state = stripetest.SubscriptionState

// subscriber returns one whose subscription has not ended and fits, or nil.
func (y *Year) subscriber(fits func(*purchase, state) bool) *purchase {
	return y.choose(func(p *purchase) bool {
		if p.sub == nil {
			return false
		}
		s := p.sub.State()
		return s.EndedAt.IsZero() && fits(p, s)
	})
}

func running(_ *purchase, s state) bool {
	return s.Status != stripetest.Incomplete && s.Status != stripetest.Paused
}

func (y *Year) settle() {
	p := y.choose(func(p *purchase) bool {
		return p.order.Delayed && p.checkout.Payment() != nil && p.checkout.Payment().State().Status == "processing"
	})
	switch {
	case p == nil:
		return
	case y.chance(0.7):
		p.checkout.Payment().Succeed()
		y.note(p, "debit succeeds")
	default:
		p.checkout.Payment().Fail()
		y.note(p, "debit fails")
	}
	if p.waited {
		y.returnFromCheckout(p)
	}
}

func (y *Year) changePrice() {
	p := y.subscriber(running)
	if p == nil {
		return
	}
	price := pick(y, basic, team, yearly)
	if p.known { // what the gateway has yet to see cannot depend on when it looks
		price = pick(y, basic, y.pro, team, yearly, other)
	}
	if price == p.sub.State().Items[0].Price {
		return
	}
	if y.chance(0.5) {
		p.sub.ChangePrice(price)
		y.note(p, "change of price", price)
	} else {
		p.sub.ChangePriceAndInvoice(price)
		y.note(p, "change of price", price, "with an invoice")
	}
}

func (y *Year) failPayments() {
	if p := y.subscriber(func(p *purchase, _ state) bool { return !p.failing }); p != nil {
		p.failing = true
		p.sub.FailPayments()
		y.note(p, "card fails")
	}
}

func (y *Year) recoverPayments() {
	p := y.subscriber(func(p *purchase, s state) bool {
		return slices.ContainsFunc(s.Invoices, func(i stripetest.Invoice) bool { return i.Status == "open" })
	})
	if p != nil {
		p.failing = false
		p.sub.Recover()
		y.note(p, "recovery")
	}
}

func (y *Year) pause() {
	if p := y.subscriber(running); p != nil {
		behavior := pick(y, stripetest.Void, stripetest.KeepAsDraft, stripetest.MarkUncollectible)
		p.sub.PauseCollection(behavior)
		y.note(p, "pause of collection", behavior)
	}
}

func (y *Year) resume() {
	p := y.subscriber(func(_ *purchase, s state) bool { return s.Status == stripetest.Paused || s.Pause != "" })
	switch {
	case p == nil || y.chance(0.5):
	case p.sub.State().Pause != "":
		p.sub.ResumeCollection()
		y.note(p, "collection resumes")
	default:
		p.sub.Resume()
		y.note(p, "paused trial resumes")
	}
}

func (y *Year) cancel() {
	p := y.subscriber(running)
	if p == nil {
		return
	}
	p.canceled = true
	switch y.rand.IntN(3) {
	case 0:
		p.sub.Cancel()
		y.note(p, "cancellation now")
	case 1:
		p.sub.CancelAtPeriodEnd()
		y.note(p, "cancellation at the period's end")
	default:
		at := pick(y, p.sub.State().Period.End, y.Stripe.Now().Add(y.span(day, 60*day)))
		p.sub.CancelAt(at)
		y.note(p, "cancellation by cancel_at", at)
	}
}

func (y *Year) undoCancel() {
	if p := y.subscriber(func(_ *purchase, s state) bool { return !s.CancelAt.IsZero() }); p != nil && y.chance(0.7) {
		p.sub.UndoCancel()
		y.note(p, "cancellation undone")
	}
}

// payments returns those that have succeeded, oldest first.
func (p *purchase) payments() []*stripetest.Payment {
	var all []*stripetest.Payment
	if p.sub == nil {
		all = append(all, p.checkout.Payment())
	} else {
		for _, invoice := range p.sub.State().Invoices {
			all = append(all, invoice.Payment)
		}
	}
	return slices.DeleteFunc(all, func(payment *stripetest.Payment) bool {
		return payment == nil || payment.State().Status != "succeeded"
	})
}

// troubledPayment returns one of some purchase's last two to refund or dispute, or nil.
func (y *Year) troubledPayment() (*purchase, *stripetest.Payment) {
	p := y.choose(func(p *purchase) bool { return len(p.payments()) > 0 })
	if p == nil {
		return nil, nil
	}
	payments := p.payments()
	payment := payments[max(len(payments)-pick(y, 1, 1, 2), 0)]
	if !p.earned {
		p.earlyTrouble = append(p.earlyTrouble, payment)
	}
	return p, payment
}

func (y *Year) refund() {
	p, payment := y.troubledPayment()
	if p == nil {
		return
	}
	left := payment.Amount - payment.State().Refunded
	switch {
	case left == 0 || isDisputed(payment):
	case left > 1 && y.chance(0.5):
		amount := 1 + y.rand.Int64N(left-1)
		payment.RefundPart(amount)
		y.note(p, "partial refund", payment.ID, amount, "of", payment.Amount)
	default:
		payment.Refund()
		y.note(p, "full refund", payment.ID)
	}
}

type openDispute struct {
	*stripetest.Dispute
	of *purchase
}

func (y *Year) dispute() {
	p, payment := y.troubledPayment()
	if p == nil || payment.State().Dispute != "" {
		return
	}
	open := pick(y, payment.Dispute, payment.Dispute, payment.Inquire)
	d := openDispute{open(), p}
	y.disputes = append(y.disputes, d)
	y.note(p, "dispute", d.ID, payment.ID)
}

func (y *Year) closeDispute() {
	if len(y.disputes) < 3 {
		return
	}
	d := y.disputes[0]
	y.disputes = y.disputes[1:]
	if y.chance(0.75) {
		d.Win()
		y.note(d.of, "dispute won", d.ID)
	} else {
		d.Lose()
		y.note(d.of, "dispute lost", d.ID)
	}
}

// support sets by hand what no later event may undo.
func (y *Year) support() {
	p := y.choose(func(p *purchase) bool { return p.known && p.suspended })
	if p == nil {
		p = y.choose(func(p *purchase) bool { return p.known })
	}
	ref := customers.Ref{LicenseID: p.license.ID}
	switch {
	case p.suspended:
		call(y, y.node(), customers.ResumeCall, ref)
		p.suspended = false
		y.note(p, "support resumes")
	case y.chance(0.5):
		call(y, y.node(), customers.SuspendCall, customers.Suspension{Ref: ref})
		p.suspended = true
		y.note(p, "support suspends")
	default:
		p.entitlements = []string{"api", pick(y, "export", "pro")}
		terms := customers.Terms{Entitlements: customers.Patch[[]string]{Given: true, Value: &p.entitlements}}
		call(y, y.node(), customers.SetCall, customers.Change{Ref: ref, Terms: terms})
		y.note(p, "support sets entitlements", p.entitlements)
	}
}

// changeEmail is for customers with one purchase, whose license must keep the first address.
func (y *Year) changeEmail() {
	p := y.subscriber(func(p *purchase, _ state) bool { return p.known && p.order.Customer == "" })
	if p == nil || slices.ContainsFunc(y.purchases, func(q *purchase) bool { return q.order.Customer == p.customer }) {
		return
	}
	y.Stripe.UpdateCustomer(p.customer, "moved."+p.order.Email, "Somebody Else")
	p.moved = true
	y.note(p, "change of email")
}
