package stripetest

import (
	"slices"
	"time"
)

// retryDelays are the times between the attempts to charge an invoice.
var retryDelays = []time.Duration{3 * Day, 5 * Day, 7 * Day}

type invoice struct {
	identity
	sub     *Subscription
	reason  string
	status  string
	lines   []*line
	period  Period // the one before that of its lines
	payment *Payment
	shelved bool // left a draft because the subscription is unpaid

	// startingBalance and endingBalance are the customer's, around its finalization.
	startingBalance, endingBalance int64

	attempts    int
	nextAttempt time.Time
	due         time.Time

	finalizedAt, paidAt, voidedAt, uncollectibleAt time.Time
}

func (sub *Subscription) draft(reason string, lines []*line) *invoice {
	s := sub.s
	inv := &invoice{identity: s.identify("in"), sub: sub, reason: reason, status: "draft", period: Period{s.now, s.now}}
	if len(sub.invoices) > 0 {
		inv.period.Start = sub.invoices[len(sub.invoices)-1].created
	}
	inv.lines = slices.Concat(sub.pending, lines)
	for _, l := range inv.lines {
		l.invoice = inv
	}
	inv.countUsage()
	sub.pending = nil
	sub.invoices = append(sub.invoices, inv)
	s.byID[inv.ID] = inv
	s.emit("invoice.created", inv)
	return inv
}

func (inv *invoice) total() int64 {
	var total int64
	for _, l := range inv.lines {
		total += l.amount
	}
	return total
}

func (inv *invoice) amountDue() int64 { return max(inv.total()+inv.startingBalance, 0) }

func (inv *invoice) advanceLater() {
	s := inv.sub.s
	s.schedule(s.now.Add(s.options.FinalizeAfter), inv.advance)
}

// advance does with a draft what the subscription's state calls for.
func (inv *invoice) advance() {
	sub := inv.sub
	switch {
	case sub.pause == KeepAsDraft:
	case sub.pause == Void:
		inv.finalize()
		inv.void()
	case sub.pause == MarkUncollectible:
		inv.finalize()
		inv.status = "uncollectible"
		inv.uncollectibleAt = sub.s.now
		sub.s.emit("invoice.marked_uncollectible", inv)
	case sub.status == Unpaid:
		inv.shelved = true
	default:
		inv.finalize()
		inv.collect(sub.nextCharge())
	}
}

// finalize fixes the amounts. Usage that arrives later is never billed.
func (inv *invoice) finalize() {
	sub, s := inv.sub, inv.sub.s
	inv.countUsage()
	inv.startingBalance = sub.customer.balance
	inv.endingBalance = min(inv.total()+inv.startingBalance, 0)
	sub.customer.balance = inv.endingBalance
	inv.status = "open"
	inv.finalizedAt = s.now
	switch {
	case sub.order.DueIn > 0:
		inv.due = s.now.Add(sub.order.DueIn)
		s.schedule(inv.due, func() {
			if inv.status == "open" && sub.status == Active {
				sub.setStatus(PastDue)
			}
		})
	case inv.amountDue() > 0:
		inv.payment = s.newPayment(sub.customer, inv.amountDue())
		inv.payment.invoice = inv
	}
	s.emit("invoice.finalized", inv)
}

// collect charges an open invoice, unless it is one that the customer is sent.
func (inv *invoice) collect(result chargeStatus) {
	switch {
	case inv.amountDue() == 0:
		inv.paid()
	case inv.payment != nil:
		inv.attempts++
		inv.payment.attempt(result)
	}
}

// latest reports whether no later invoice is finalized. Only the latest moves the subscription's status.
func (inv *invoice) latest() bool {
	later := inv.sub.invoices[slices.Index(inv.sub.invoices, inv)+1:]
	return !slices.ContainsFunc(later, func(other *invoice) bool { return other.status != "draft" })
}

func (inv *invoice) paid() {
	sub, s := inv.sub, inv.sub.s
	inv.status = "paid"
	inv.paidAt = s.now
	inv.nextAttempt = time.Time{}
	if inv.latest() && (sub.status == Incomplete || sub.status == PastDue || sub.status == Unpaid) {
		sub.setStatus(Active)
	}
	s.emit("invoice.paid", inv)
	if inv.payment != nil || inv.amountDue() == 0 {
		s.emit("invoice.payment_succeeded", inv)
	}
}

func (inv *invoice) declined() {
	sub, s := inv.sub, inv.sub.s
	inv.nextAttempt = time.Time{}
	if inv.reason == "subscription_create" || sub.ended() {
		s.emit("invoice.payment_failed", inv)
		// A bank debit that fails leaves its subscription active.
		if sub.order.Delayed && inv.reason == "subscription_create" {
			inv.void()
		}
		return
	}
	retry := inv.attempts <= len(retryDelays)
	if retry {
		inv.nextAttempt = s.now.Add(retryDelays[inv.attempts-1])
		s.schedule(inv.nextAttempt, func() {
			if inv.nextAttempt.Equal(s.now) {
				inv.collect(sub.nextCharge())
			}
		})
	}
	s.emit("invoice.payment_failed", inv)
	switch {
	case !inv.latest():
	case retry || s.afterRetries == PastDue:
		sub.setStatus(PastDue)
	case s.afterRetries == Canceled:
		sub.end()
	default:
		sub.giveUp()
	}
}

func (inv *invoice) void() {
	inv.status = "void"
	inv.sub.customer.balance += min(inv.startingBalance-inv.endingBalance, 0)
	inv.voidedAt = inv.sub.s.now
	if inv.payment != nil {
		inv.payment.status = "canceled"
	}
	inv.sub.s.emit("invoice.voided", inv)
}

// An Invoice is a copy of an invoice at one moment.
type Invoice struct {
	ID string
	// Reason is the billing_reason.
	Reason string
	// Status is draft, open, paid, void or uncollectible.
	Status string
	// The times are zero where they do not apply.
	FinalizedAt, Due time.Time
	Lines            []Line
	// FromBalance is what the customer's balance has paid, besides AmountDue.
	AmountDue, FromBalance int64
	// Payment is nil if nothing was to be charged.
	Payment *Payment
}

func (inv *invoice) state() Invoice {
	if inv.status == "draft" {
		inv.countUsage()
	}
	state := Invoice{
		ID:          inv.ID,
		Reason:      inv.reason,
		Status:      inv.status,
		FinalizedAt: inv.finalizedAt,
		Due:         inv.due,
		Payment:     inv.payment,
		AmountDue:   inv.amountDue(),
		FromBalance: max(inv.endingBalance-inv.startingBalance, 0),
	}
	for _, l := range inv.lines {
		state.Lines = append(state.Lines, l.state())
	}
	return state
}

func (inv *invoice) render(s *Server) object {
	var paid int64
	if inv.status == "paid" {
		paid = inv.amountDue()
	}
	return object{
		"id":                   inv.ID,
		"object":               "invoice",
		"amount_due":           inv.amountDue(),
		"amount_paid":          paid,
		"amount_remaining":     inv.amountDue() - paid,
		"attempt_count":        inv.attempts,
		"attempted":            inv.attempts > 0,
		"billing_reason":       inv.reason,
		"collection_method":    inv.sub.collectionMethod(),
		"created":              inv.created.Unix(),
		"currency":             "usd",
		"customer":             inv.sub.customer.ref(),
		"customer_email":       nullable(inv.sub.customer.email),
		"customer_name":        nullable(inv.sub.customer.name),
		"due_date":             seconds(inv.due),
		"ending_balance":       inv.endingBalance,
		"starting_balance":     inv.startingBalance,
		"lines":                embedded(s, "/v1/invoices/"+inv.ID+"/lines", inv.lines),
		"livemode":             s.options.Live,
		"metadata":             metadata(nil),
		"next_payment_attempt": seconds(inv.nextAttempt),
		"parent": object{
			"type":                 "subscription_details",
			"quote_details":        nil,
			"subscription_details": object{"metadata": metadata(nil), "subscription": ref(inv.sub.ID)},
		},
		"period_end":   inv.period.End.Unix(),
		"period_start": inv.period.Start.Unix(),
		"status":       inv.status,
		"status_transitions": object{
			"finalized_at":            seconds(inv.finalizedAt),
			"marked_uncollectible_at": seconds(inv.uncollectibleAt),
			"paid_at":                 seconds(inv.paidAt),
			"voided_at":               seconds(inv.voidedAt),
		},
		"subtotal": inv.total(),
		"total":    inv.total(),
	}
}

func (inv *invoice) include(s *Server, field string) (object, bool) {
	var payments []invoicePayment
	if inv.payment != nil {
		payments = append(payments, invoicePayment{inv.payment})
	}
	return embedded(s, "/v1/invoice_payments?invoice="+inv.ID, payments), field == "payments"
}

// An invoicePayment is the only link between a payment and its invoice.
type invoicePayment struct{ *Payment }

func (p invoicePayment) key() string { return "inpay_" + p.ID[len("pi_"):] }

func (p invoicePayment) render(s *Server) object {
	o := object{
		"id":                 p.key(),
		"object":             "invoice_payment",
		"amount_paid":        nil,
		"amount_requested":   p.Amount,
		"created":            p.created.Unix(),
		"currency":           "usd",
		"invoice":            ref(p.invoice.ID),
		"is_default":         true,
		"livemode":           s.options.Live,
		"payment":            object{"type": "payment_intent", "payment_intent": ref(p.ID)},
		"status":             "open",
		"status_transitions": object{"canceled_at": seconds(p.invoice.voidedAt), "paid_at": seconds(p.invoice.paidAt)},
	}
	switch p.status {
	case "succeeded":
		o["status"] = "paid"
		o["amount_paid"] = p.Amount
	case "canceled":
		o["status"] = "canceled"
	}
	return o
}
