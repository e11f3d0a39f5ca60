package integration

import (
	"net/http"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

func TestCreditPacksFindTheirLicense(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		s := startSeller(t, sellerAccount(t, 0, false), app, "")
		// The pack's event comes before any of its customer's subscription.
		sub := s.stripe.Checkout(stripetest.Order{Price: "price_basic", Email: "ada@example.com"}).Subscription()
		s.stripe.LoseWebhooks()
		s.stripe.Checkout(stripetest.Order{Price: "price_pack", Quantity: 3, Customer: sub.Customer})
		s.stripe.DeliverWith(stripetest.Disorder{Repeat: 1, Concurrency: 4})
		k := s.bought(sub.Customer)
		s.hasCredits(k, 30)

		gift := s.stripe.Checkout(stripetest.Order{Price: "price_pack", Guest: true, ClientReferenceID: k.LicenseID})
		s.stripe.MustDeliver()
		s.hasCredits(k, 40)
		s.after(func() { gift.Payment().Dispute() }).hasCredits(k, 30)
		s.get("/", k.Key).passes() // a stranger's dispute holds nothing

		stranger := s.stripe.Checkout(stripetest.Order{Price: "price_pack", Email: "ada@example.com"})
		s.stripe.Checkout(stripetest.Order{Price: "price_pack", Customer: stranger.Customer()})
		s.stripe.DeliverWith(stripetest.Disorder{Concurrency: 8})
		s.hasCredits(k, 30)
		s.hasCredits(s.bought(stranger.Customer()), 20)
		equal(t, "the licenses", len(s.licenses("")), 2)
	})
}

func TestARefundTakesBackItsShareOfAPack(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		s := startSeller(t, sellerAccount(t, 0, false), app, "")
		checkout := s.stripe.Checkout(stripetest.Order{Price: "price_pack", Quantity: 10})
		s.stripe.MustDeliver()
		k, payment := s.bought(checkout.Customer()), checkout.Payment()
		s.spend(15, k.Key)
		s.after(func() { payment.RefundPart(payment.Amount / 4) }).hasCredits(k, 60)
		s.spend(5, k.Key)
		dispute := payment.Dispute()
		s.stripe.MustDeliver()
		s.get("/", k.Key).denied(http.StatusPaymentRequired, "USAGE_LIMIT_EXCEEDED")
		s.after(dispute.Win).hasCredits(k, 55)
		for _, event := range s.stripe.Events() {
			equal(t, "the answer to a repeat", s.stripe.Send(s.endpoint(), event).OK(), true)
		}
		s.hasCredits(k, 55)
		s.after(payment.Refund).hasCredits(k, 0)
	})
}

func TestASubscriptionToCreditsGrantsThemWithEachInvoice(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, week+stripetest.Day, false), "", "")
	sub, k := s.subscribe(stripetest.Order{Price: "price_allowance", More: []stripetest.Item{{Price: "price_pack"}}})
	s.hasCredits(k, 510)
	s.after(s.stripe.FollowRealTime).hasCredits(k, 1010)
	s.after(sub.LastPayment().Refund).hasCredits(k, 510)
}

func TestSwitchingPlansGrantsOnlyTheCreditsThatArePaidFor(t *testing.T) {
	t.Parallel()
	fake := sellerAccount(t, time.Hour, false)
	fake.AddPrice(stripetest.Price{ID: "price_yearly", Amount: 52_000, Interval: stripetest.Year})
	s := startSeller(t, fake, "", "credits price_yearly 26_000")
	sub, k := s.subscribe(stripetest.Order{Price: "price_allowance"})
	s.after(func() { sub.ChangePrice("price_yearly") }).hasCredits(k, 26_000)
	for range 2 {
		s.after(func() { sub.ChangePrice("price_allowance") })
		s.after(func() { sub.ChangePrice("price_yearly") }).hasCredits(k, 26_000)
	}
}

func TestARefundGrantsNothing(t *testing.T) {
	t.Parallel()
	fake := sellerAccount(t, 60*stripetest.Day, false)
	old := fake.Checkout(stripetest.Order{Price: "price_pack"}).Payment()
	fake.FollowRealTime()
	s := startSeller(t, fake, "", "")
	equal(t, "the licenses", len(s.after(func() { old.RefundPart(1) }).licenses("")), 0)

	payment := fake.Checkout(stripetest.Order{Price: "price_pack"}).Payment()
	fake.MustDeliver()
	k := s.bought(payment.ID)
	s.cli("license", "credit", k.LicenseID, "--withdraw", payment.ID)
	s.after(func() { payment.RefundPart(1) }).hasCredits(k, 0)
}
