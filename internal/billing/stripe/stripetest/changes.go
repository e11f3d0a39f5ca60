package stripetest

import (
	"slices"
	"time"
)

// change takes the lock for a change to a subscription that has not ended.
func (sub *Subscription) change(apply func(s *Server)) {
	defer sub.s.lock()()
	sub.s.require(!sub.ended(), "%s is %s", sub.ID, sub.status)
	apply(sub.s)
}

// ChangePrice replaces the first item's price, and keeps the other items. The
// prorations go on the next invoice. Another interval restarts the billing
// cycle, and is charged at once.
func (sub *Subscription) ChangePrice(price string) {
	sub.change(func(*Server) {
		if !sub.swap(price) {
			sub.updated()
		}
	})
}

// ChangePriceAndInvoice is [Subscription.ChangePrice], but charges the prorations at once.
func (sub *Subscription) ChangePriceAndInvoice(price string) {
	sub.change(func(*Server) {
		if !sub.swap(price) {
			sub.invoiceNow(nil)
		}
	})
}

// swap reports whether it has restarted the cycle.
func (sub *Subscription) swap(id string) bool {
	s := sub.s
	s.require(sub.status != Incomplete && sub.status != Paused, "%s is %s", sub.ID, sub.status)
	old := sub.items[0].item
	to := s.price(id)
	s.require(to.Interval != "" && to.meter == nil && old.price.meter == nil, "cannot change from %s to %s", old.price.ID, id)
	sub.items[0].price = to
	if sub.status == Trialing {
		return false
	}
	sub.pending = append(sub.pending, sub.prorate(old, -1))
	if to.Interval != old.price.Interval {
		sub.restartCycle(sub.usageLines())
		return true
	}
	sub.pending = append(sub.pending, sub.prorate(sub.items[0].item, 1))
	return false
}

// FailPayments declines every charge from now on. An invoice is retried after
// 3, 5 and 7 more days, and then [Server.AfterRetries] applies.
func (sub *Subscription) FailPayments() {
	sub.change(func(*Server) { sub.failing = true })
}

// AfterRetries sets the status of a subscription whose retries have all failed:
// [Unpaid], which is the default, [Canceled] or [PastDue].
func (s *Server) AfterRetries(status string) {
	defer s.lock()()
	s.require(slices.Contains([]string{Unpaid, Canceled, PastDue}, status), "retries cannot end in %q", status)
	s.afterRetries = status
}

// MarkUnpaid gives up on a subscription that is past due, as its last retry would.
func (sub *Subscription) MarkUnpaid() {
	sub.change(func(s *Server) {
		s.require(sub.status == PastDue, "%s is %s", sub.ID, sub.status)
		sub.giveUp()
	})
}

func (sub *Subscription) giveUp() {
	for _, inv := range sub.invoices {
		inv.nextAttempt = time.Time{}
	}
	sub.setStatus(Unpaid)
}

// Recover lets charges succeed again, and pays the open invoices and the drafts
// that were left while the subscription was unpaid.
func (sub *Subscription) Recover() {
	sub.change(func(*Server) {
		sub.failing = false
		for _, inv := range sub.invoices {
			if inv.status == "draft" && inv.shelved {
				inv.finalize()
			}
			switch {
			case inv.status != "open":
			case inv.payment == nil:
				inv.paid()
			case inv.payment.status != "processing":
				inv.collect(chargeSucceeded)
			}
		}
	})
}

// Resume gives a payment method to a subscription that was paused at the end of
// its trial. Its billing cycle restarts now.
func (sub *Subscription) Resume() {
	sub.change(func(s *Server) {
		s.require(sub.status == Paused, "%s is %s", sub.ID, sub.status)
		sub.status = Active
		sub.restartCycle(nil)
		s.emit("customer.subscription.resumed", sub)
	})
}

// A PauseBehavior says what becomes of invoices while collection is paused.
type PauseBehavior string

// The behaviors of pause_collection.
const (
	KeepAsDraft       PauseBehavior = "keep_as_draft"
	MarkUncollectible PauseBehavior = "mark_uncollectible"
	Void              PauseBehavior = "void"
)

// PauseCollection sets pause_collection, which leaves the status as it is.
func (sub *Subscription) PauseCollection(behavior PauseBehavior) {
	sub.change(func(*Server) {
		sub.pause = behavior
		sub.updated()
	})
}

// ResumeCollection charges future invoices again. Those of the pause stay as they are.
func (sub *Subscription) ResumeCollection() { sub.PauseCollection("") }

// Cancel ends the subscription now.
func (sub *Subscription) Cancel() {
	sub.change(func(s *Server) {
		sub.setCancellation(time.Time{}, false)
		sub.end()
	})
}

// CancelAtPeriodEnd sets cancel_at_period_end, and with it cancel_at.
func (sub *Subscription) CancelAtPeriodEnd() {
	sub.change(func(s *Server) {
		s.require(sub.status != Paused, "%s is paused, and has no period", sub.ID)
		sub.setCancellation(sub.period.End, true)
		sub.updated()
	})
}

// CancelAt sets cancel_at alone, as the portal does in flexible billing mode.
func (sub *Subscription) CancelAt(at time.Time) {
	at = at.Truncate(time.Second).UTC()
	sub.change(func(s *Server) {
		s.require(at.After(s.now), "cancel_at %s is not in the future", at)
		sub.setCancellation(at, false)
		sub.updated()
		s.schedule(at, func() {
			if sub.cancelAt.Equal(at) && !sub.ended() {
				sub.end()
			}
		})
	})
}

// UndoCancel withdraws a cancellation that has not taken effect.
func (sub *Subscription) UndoCancel() {
	sub.change(func(*Server) {
		sub.setCancellation(time.Time{}, false)
		sub.updated()
	})
}

func (sub *Subscription) setCancellation(at time.Time, atPeriodEnd bool) {
	sub.cancelAt = at
	sub.atPeriodEnd = atPeriodEnd
	sub.canceledAt = time.Time{}
	if !at.IsZero() {
		sub.canceledAt = sub.s.now
	}
}

// createSubscriptionItem adds a usage-based price. Stripe refuses one that is there, or has another interval.
func (s *Server) createSubscriptionItem(c call) (object, *apiError) {
	sub, ok := s.byID[c.form.Get("subscription")].(*Subscription)
	if !ok || sub.ended() {
		return nil, noSuchParameter("subscription", "subscription", c.form.Get("subscription"))
	}
	p, ok := s.byID[c.form.Get("price")].(*price)
	if !ok || p.meter == nil || p.Interval != sub.items[0].price.Interval ||
		slices.ContainsFunc(sub.items, func(it subscriptionItem) bool { return it.price == p }) {
		return nil, noSuchParameter("price", "price", c.form.Get("price"))
	}
	added := subscriptionItem{s.newItems("si", []Item{{Price: p.ID}})[0], sub}
	sub.items = append(sub.items, added)
	sub.updated()
	return added.render(s), nil
}
