package stripetest

import (
	"slices"
	"time"
)

// The statuses of a subscription.
const (
	Trialing          = "trialing"
	Active            = "active"
	PastDue           = "past_due"
	Unpaid            = "unpaid"
	Paused            = "paused"
	Incomplete        = "incomplete"
	IncompleteExpired = "incomplete_expired"
	Canceled          = "canceled"
)

// A Subscription renews as the clock moves. Its methods are what the customer,
// their bank or the vendor does to it.
type Subscription struct {
	identity
	// Customer is the customer's id.
	Customer string

	s        *Server
	customer *customer
	order    Order
	items    []subscriptionItem
	status   string
	failing  bool

	anchor      time.Time
	periods     int // from the anchor to the end of the present period
	period      Period
	trialEnd    time.Time
	cancelAt    time.Time
	atPeriodEnd bool
	canceledAt  time.Time // when it was asked for
	endedAt     time.Time
	pause       PauseBehavior

	invoices []*invoice
	pending  []*line // for the next invoice
}

type subscriptionItem struct {
	item
	of *Subscription
}

// A Period includes its start and not its end.
type Period struct{ Start, End time.Time }

// Contains reports whether t lies in the period.
func (p Period) Contains(t time.Time) bool { return !t.Before(p.Start) && t.Before(p.End) }

// Subscribe starts a subscription with no Checkout, as the Dashboard or the API does.
func (s *Server) Subscribe(o Order) *Subscription {
	defer s.lock()()
	return s.subscribe(o, s.buyer(o))
}

// AddSubscriber starts a subscription with no Checkout and no events, like one
// from before the vendor ran the gateway. What happens to it later has events.
func (s *Server) AddSubscriber(o Order) *Subscription {
	defer s.lock()()
	s.silent = true
	defer func() { s.silent = false }()
	return s.subscribe(o, s.buyer(o))
}

func (s *Server) subscribe(o Order, c *customer) *Subscription {
	s.require(c != nil, "a guest cannot subscribe")
	sub := &Subscription{identity: s.identify("sub"), Customer: c.ID, s: s, customer: c, order: o, failing: o.Declined}
	for _, it := range s.newItems("si", o.items()) {
		if it.recurring() {
			sub.items = append(sub.items, subscriptionItem{it, sub})
		} else {
			sub.pending = append(sub.pending, s.newLine(it, Period{s.now, s.now}))
		}
	}
	s.require(len(sub.items) > 0, "a subscription needs a recurring price")
	s.byID[sub.ID] = sub
	s.subscriptions = append(s.subscriptions, sub)

	switch {
	case o.Trial > 0:
		sub.status = Trialing
		sub.trialEnd = s.now.Add(o.Trial)
	case o.Delayed || o.DueIn > 0:
		sub.status = Active
	default:
		sub.status = Incomplete
	}
	sub.anchor = s.now.Add(o.Trial)
	sub.startPeriod()
	first := sub.draft("subscription_create", sub.advanceLines())
	s.emit("customer.subscription.created", sub)
	first.finalize()
	first.collect(o.firstCharge())
	s.schedule(s.now.Add(23*time.Hour), func() {
		if sub.status == Incomplete {
			first.void()
			sub.endedAt = s.now
			sub.setStatus(IncompleteExpired)
		}
	})
	return sub
}

func (sub *Subscription) ended() bool { return !sub.endedAt.IsZero() }

func (sub *Subscription) updated() { sub.s.emit("customer.subscription.updated", sub) }

func (sub *Subscription) setStatus(status string) {
	if sub.status != status {
		sub.status = status
		sub.updated()
	}
}

// startPeriod begins the next period now. A trial is the period that ends at the anchor.
func (sub *Subscription) startPeriod() {
	s := sub.s
	if sub.status != Trialing {
		sub.periods++
	}
	period := Period{s.now, sub.items[0].price.Interval.after(sub.anchor, sub.periods)}
	sub.period = period
	if sub.atPeriodEnd {
		sub.cancelAt = period.End
	}
	s.schedule(period.End, func() {
		if sub.period == period && !sub.ended() {
			sub.renew()
		}
	})
}

// restartCycle moves the anchor to now, and charges for a new period at once.
func (sub *Subscription) restartCycle(usage []*line) {
	sub.anchor = sub.s.now
	sub.periods = 0
	sub.startPeriod()
	sub.invoiceNow(append(sub.advanceLines(), usage...))
}

func (sub *Subscription) invoiceNow(lines []*line) {
	inv := sub.draft("subscription_update", lines)
	sub.updated()
	inv.advance()
}

// renew moves to the next period before anything is paid for it.
func (sub *Subscription) renew() {
	s := sub.s
	switch {
	case !sub.cancelAt.IsZero() && !sub.cancelAt.After(s.now):
		sub.end()
		return
	case sub.status == Trialing && sub.order.NoPaymentMethod:
		sub.setStatus(Paused)
		s.emit("customer.subscription.paused", sub)
		return
	}
	usage := sub.usageLines()
	if sub.status == Trialing {
		sub.status = Active
	}
	sub.startPeriod()
	sub.draft("subscription_cycle", append(sub.advanceLines(), usage...)).advanceLater()
	sub.updated()
}

// end cancels the subscription, with a last invoice if it has usage to bill.
func (sub *Subscription) end() {
	s := sub.s
	if usage := sub.usageLines(); len(usage) > 0 && sub.status != Paused {
		sub.draft("subscription_cycle", usage).advanceLater()
	}
	if sub.canceledAt.IsZero() {
		sub.canceledAt = s.now
	}
	for _, inv := range sub.invoices {
		inv.nextAttempt = time.Time{}
	}
	sub.status = Canceled
	sub.endedAt = s.now
	s.emit("customer.subscription.deleted", sub)
}

// SubscriptionState is a copy of a subscription at one moment.
type SubscriptionState struct {
	Status string
	Items  []Item
	Anchor time.Time
	Period Period
	// The times are zero where they do not apply.
	TrialEnd, CancelAt, EndedAt time.Time
	// Pause is empty unless collection is paused.
	Pause PauseBehavior
	// Invoices start with the oldest.
	Invoices []Invoice
}

// State returns the subscription as it is now.
func (sub *Subscription) State() SubscriptionState {
	defer sub.s.lock()()
	state := SubscriptionState{
		Status:   sub.status,
		Anchor:   sub.anchor,
		Period:   sub.period,
		TrialEnd: sub.trialEnd,
		CancelAt: sub.cancelAt,
		EndedAt:  sub.endedAt,
		Pause:    sub.pause,
	}
	for _, it := range sub.items {
		state.Items = append(state.Items, Item{it.price.ID, it.quantity})
	}
	for _, inv := range sub.invoices {
		state.Invoices = append(state.Invoices, inv.state())
	}
	return state
}

// LastPayment returns the payment of the newest invoice that has one, or nil.
func (sub *Subscription) LastPayment() *Payment {
	defer sub.s.lock()()
	for _, inv := range slices.Backward(sub.invoices) {
		if inv.payment != nil {
			return inv.payment
		}
	}
	return nil
}

func (sub *Subscription) render(s *Server) object {
	o := object{
		"id":                   sub.ID,
		"object":               "subscription",
		"billing_cycle_anchor": sub.anchor.Unix(),
		"cancel_at":            seconds(sub.cancelAt),
		"cancel_at_period_end": sub.atPeriodEnd,
		"canceled_at":          seconds(sub.canceledAt),
		"collection_method":    sub.collectionMethod(),
		"created":              sub.created.Unix(),
		"currency":             "usd",
		"customer":             sub.customer.ref(),
		"days_until_due":       nullable(int64(sub.order.DueIn / Day)),
		"ended_at":             seconds(sub.endedAt),
		"items":                embedded(s, "/v1/subscription_items?subscription="+sub.ID, sub.items),
		"latest_invoice":       ref(sub.invoices[len(sub.invoices)-1].ID),
		"livemode":             s.options.Live,
		"metadata":             metadata(nil),
		"pause_collection":     nil,
		"start_date":           sub.created.Unix(),
		"status":               sub.status,
		"trial_end":            seconds(sub.trialEnd),
		"trial_start":          nil,
	}
	if !sub.trialEnd.IsZero() {
		o["trial_start"] = sub.created.Unix()
	}
	if sub.pause != "" {
		o["pause_collection"] = object{"behavior": sub.pause, "resumes_at": nil}
	}
	return o
}

func (sub *Subscription) collectionMethod() string {
	if sub.order.DueIn > 0 {
		return "send_invoice"
	}
	return "charge_automatically"
}

func (i subscriptionItem) render(s *Server) object {
	o := object{
		"id":                   i.ID,
		"object":               "subscription_item",
		"created":              i.created.Unix(),
		"current_period_end":   i.of.period.End.Unix(),
		"current_period_start": i.of.period.Start.Unix(),
		"metadata":             metadata(nil),
		"price":                i.price.render(s),
		"subscription":         i.of.ID,
	}
	if i.price.meter == nil {
		o["quantity"] = i.quantity
	}
	return o
}
