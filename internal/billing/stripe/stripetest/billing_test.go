package stripetest_test

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

// wantState takes the status of the subscription, and then those of its invoices.
func wantState(t *testing.T, sub *stripetest.Subscription, want string) {
	t.Helper()
	state := sub.State()
	got := []string{state.Status}
	for _, invoice := range state.Invoices {
		got = append(got, invoice.Status)
	}
	equal(t, "statuses", strings.Join(got, " "), want)
}

func TestRenewalKeepsTheAnchorsDay(t *testing.T) {
	a := newAccount(t)
	sub := a.Checkout(stripetest.Order{Price: "basic"}).Subscription()
	for _, want := range []string{"02-28", "03-31", "04-30"} {
		end := sub.State().Period.End
		equal(t, "the period's end", end.Format("01-02"), want)
		a.SetTime(end)
	}
	wantState(t, sub, "active paid paid paid draft")
	a.Advance(time.Hour)
	wantState(t, sub, "active paid paid paid paid")
}

func TestUsageIsBilledUntilTheInvoiceIsFinal(t *testing.T) {
	a := newAccount(t)
	sub := a.Subscribe(stripetest.Order{Price: "basic", More: []stripetest.Item{{Price: "usage"}}})
	end := sub.State().Period.End
	a.report(sub.Customer, "early", 1, start).want(200)
	a.SetTime(end.Add(59 * time.Minute))
	a.report(sub.Customer, "in time", 10, end.Add(-time.Second)).want(200)
	a.report(sub.Customer, "next", 100, end).want(200)
	a.Advance(time.Minute)
	a.report(sub.Customer, "late", 1000, end.Add(-time.Second)).want(200)
	equal(t, "billed", a.Billed(sub.Customer, "calls"), 11)
	equal(t, "charged", sub.LastPayment().Amount, 1011)
	sub.Cancel()
	a.Advance(time.Hour)
	equal(t, "billed at last", a.Billed(sub.Customer, "calls"), 111)
	equal(t, "counted", a.Counted(sub.Customer, "calls"), 1111)
}

func TestFailedPayments(t *testing.T) {
	a := newAccount(t)
	sub := a.Subscribe(stripetest.Order{Price: "basic"})
	sub.FailPayments()
	a.SetTime(sub.State().Period.End.Add(15 * day))
	wantState(t, sub, "past_due paid open")
	a.Advance(time.Hour)
	wantState(t, sub, "unpaid paid open")
	a.Advance(20 * day)
	wantState(t, sub, "unpaid paid open draft")
	a.get("/v1/charges?payment_intent="+sub.LastPayment().ID).want(200, "data.#", 4, "data.0.status", "failed")
	sub.Recover()
	wantState(t, sub, "active paid paid paid")

	a.AfterRetries(stripetest.Canceled)
	sub.FailPayments()
	a.Advance(60 * day)
	wantState(t, sub, "canceled paid paid paid open")
}

func TestFirstPayments(t *testing.T) {
	a := newAccount(t)
	declined := a.Subscribe(stripetest.Order{Price: "basic", Declined: true})
	sent := a.Subscribe(stripetest.Order{Price: "basic", DueIn: day})
	debit := a.Checkout(stripetest.Order{Price: "basic", Delayed: true})
	guest := a.Checkout(stripetest.Order{Price: "pack", Quantity: 3, Guest: true, Delayed: true, Email: "ada@example.com"})
	left := a.OpenCheckout(stripetest.Order{Price: "basic"})
	wantState(t, declined, "incomplete open")
	wantState(t, debit.Subscription(), "active open")
	a.get("/v1/checkout/sessions/"+guest.ID).want(200, "status", "complete", "payment_status", "unpaid", "customer", nil,
		"mode", "payment", "amount_total", 1500, "customer_details.email", "ada@example.com")

	a.Advance(day)
	debit.Payment().Fail()
	guest.Payment().Succeed()
	wantState(t, declined, "incomplete_expired void")
	wantState(t, debit.Subscription(), "active void")
	wantState(t, sent, "past_due open")
	sent.Recover()
	wantState(t, sent, "active paid")
	a.get("/v1/checkout/sessions/"+left.ID).want(200, "status", "expired", "subscription", nil)
	a.get("/v1/checkout/sessions?payment_intent="+guest.Payment().ID).want(200, "data.#", 1, "data.0.payment_status", "paid")
	equal(t, "failed", a.Events("checkout.session.async_payment_failed")[0].Object, debit.ID)
	equal(t, "succeeded", a.Events("checkout.session.async_payment_succeeded")[0].Object, guest.ID)
}

func TestTrialsAndPauses(t *testing.T) {
	a := newAccount(t)
	converts := a.Checkout(stripetest.Order{Price: "basic", Trial: 7 * day}).Subscription()
	pauses := a.Checkout(stripetest.Order{Price: "basic", Trial: 7 * day, NoPaymentMethod: true}).Subscription()
	wantState(t, converts, "trialing paid")
	a.Advance(10 * day)
	wantState(t, converts, "active paid paid")
	wantState(t, pauses, "paused paid")
	equal(t, "the anchor after a trial", converts.State().Anchor, start.Add(7*day))
	pauses.Resume()
	wantState(t, pauses, "active paid paid")
	equal(t, "the anchor after a pause", pauses.State().Anchor, a.Now())

	for _, behavior := range []stripetest.PauseBehavior{stripetest.Void, stripetest.KeepAsDraft, stripetest.MarkUncollectible, ""} {
		converts.PauseCollection(behavior)
		a.SetTime(converts.State().Period.End.Add(time.Hour))
	}
	wantState(t, converts, "active paid paid void draft uncollectible paid")
}

func TestChangeOfPrice(t *testing.T) {
	a := newAccount(t)
	sub := a.Subscribe(stripetest.Order{Price: "basic"})
	a.Advance(14 * day) // half of February
	sub.ChangePrice("pro")
	wantState(t, sub, "active paid")
	a.Advance(15 * day)
	equal(t, "the renewal with prorations", sub.LastPayment().Amount, -500+1500+3000)
	sub.ChangePrice("yearly")
	wantState(t, sub, "active paid paid paid")
	equal(t, "the period's end", sub.State().Period.End, a.Now().AddDate(1, 0, 0))
}

func TestCancellations(t *testing.T) {
	a := newAccount(t)
	order := stripetest.Order{Price: "basic"}
	classic, flexible, undone := a.Subscribe(order), a.Subscribe(order), a.Subscribe(order)
	end := classic.State().Period.End
	classic.CancelAtPeriodEnd()
	flexible.CancelAt(end)
	undone.CancelAt(end)
	undone.UndoCancel()
	a.get("/v1/subscriptions/"+flexible.ID).want(200, "cancel_at", end.Unix(), "cancel_at_period_end", false, "canceled_at", start.Unix())
	a.SetTime(end.Add(day))
	wantState(t, classic, "canceled paid")
	wantState(t, flexible, "canceled paid")
	wantState(t, undone, "active paid paid")
	equal(t, "ended at", classic.State().EndedAt, end)
}

func TestRefundsAndDisputes(t *testing.T) {
	a := newAccount(t)
	sub := a.Subscribe(stripetest.Order{Price: "basic"})
	payment := sub.LastPayment()
	charges := "/v1/charges?payment_intent=" + payment.ID
	payment.RefundPart(400)
	a.get(charges).want(200, "data.0.refunded", false, "data.0.amount_refunded", 400, "data.0.invoice", "absent")
	payment.Dispute().Win()
	payment.Refund()
	a.get(charges).want(200, "data.0.refunded", true, "data.0.disputed", true)
	a.get("/v1/disputes?payment_intent="+payment.ID).want(200, "data.0.status", "won", "data.0.customer", "absent")
	a.get("/v1/invoice_payments?payment[type]=payment_intent&expand[]=data.invoice&payment[payment_intent]="+payment.ID).want(200,
		"data.0.invoice.parent.subscription_details.subscription", sub.ID)
	wantState(t, sub, "active paid")
}

func TestClockFollowsRealTime(t *testing.T) {
	s := stripetest.New(t, stripetest.Options{Start: time.Now().AddDate(0, 0, -10)})
	sub := s.Subscribe(stripetest.Order{Price: s.AddPrice(stripetest.Price{Interval: stripetest.Week})})
	s.FollowRealTime()
	wantState(t, sub, "active paid paid")
	s.Advance(day)
	equal(t, "ahead by", time.Until(s.Now()).Round(time.Hour), day)
}
