package integration

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const week = 7 * stripetest.Day

// A seller is a gateway, and the Stripe account that it sells through.
type seller struct {
	*gateway
	stripe *stripetest.Server
}

// sellerAccount has weekly plans, so that a period's length does not depend on the date. Its clock
// stands at ago before now, and [stripetest.Server.FollowRealTime] then brings it up to the gateway's.
func sellerAccount(t *testing.T, ago time.Duration, live bool) *stripetest.Server {
	fake := stripetest.New(t, stripetest.Options{Start: time.Now().Add(-ago), Live: live})
	if ago == 0 {
		fake.FollowRealTime()
	}
	fake.AddPrice(stripetest.Price{ID: "price_basic", Interval: stripetest.Week})
	fake.AddPrice(stripetest.Price{ID: "price_pro", LookupKey: "pro_weekly", Amount: 5000, Interval: stripetest.Week})
	fake.AddPrice(stripetest.Price{ID: "price_allowance", Interval: stripetest.Week})
	fake.AddPrice(stripetest.Price{ID: "price_mugs", Interval: stripetest.Week})
	fake.AddPrice(stripetest.Price{ID: "price_lifetime"})
	fake.AddPrice(stripetest.Price{ID: "price_pack", LookupKey: "pack"})
	return fake
}

func sellerSetup(fake *stripetest.Server, app, options string) setup {
	return setup{app: app, license: fmt.Sprintf(`registry {
			product demo
		}
		require /export/* pro
		quota 0 license_month
		plan basic {
			quota 100 license_month
		}
		plan pro {
			quota 1000 license_month
		}
		stripe {
			url %s
			api_key %s
			webhook /stripe %s
			price price_basic basic
			price pro_weekly pro
			price price_lifetime pro
			credits pack 10
			credits price_allowance 500
			%s
		}`, fake.URL, fake.Key, stripetest.Secret, options)}
}

// startSeller returns once the comparison at the start is over, so that all later changes are the webhooks' work.
func startSeller(t *testing.T, fake *stripetest.Server, app, options string) seller {
	t.Helper()
	listed := len(fake.Requests("/v1/events"))
	s := seller{start(t, sellerSetup(fake, app, options)), fake}
	fake.AddEndpoint(s.endpoint())
	eventually(t, "the first comparison", func() bool { return len(fake.Requests("/v1/events")) > listed })
	return s
}

func (s seller) endpoint() stripetest.Endpoint {
	return stripetest.Endpoint{URL: "http://" + s.address + "/stripe"}
}

// licenses returns those that a search finds.
func (s seller) licenses(find string) []customers.License {
	s.t.Helper()
	return vendorReply[customers.Page](vendor{s.gateway}.call("list", `"find":"`+find+`"`)).Licenses
}

// bought waits for the one license of a Stripe id, and returns a new key of it.
func (s seller) bought(stripeID string) customers.NewKey {
	s.t.Helper()
	eventually(s.t, "a license for "+stripeID, func() bool { return len(s.licenses(stripeID)) > 0 })
	found := s.licenses(stripeID)
	equal(s.t, "the licenses of "+stripeID, len(found), 1)
	return vendorReply[customers.NewKey](vendor{s.gateway}.on(found[0].ID, "key_add"))
}

func (s seller) subscribe(order stripetest.Order) (*stripetest.Subscription, customers.NewKey) {
	s.t.Helper()
	sub := s.stripe.Checkout(order).Subscription()
	s.stripe.MustDeliver()
	return sub, s.bought(sub.ID)
}

// after makes a change at Stripe, and delivers its events.
func (s seller) after(change func()) seller {
	s.t.Helper()
	change()
	s.stripe.MustDeliver()
	return s
}

func (s seller) details(k customers.NewKey) customers.Details {
	s.t.Helper()
	return vendor{s.gateway}.show(k.LicenseID)
}

func (s seller) hasCredits(k customers.NewKey, want int64) {
	s.t.Helper()
	equal(s.t, "the credits", s.details(k).Credits, want)
}

func (r *reply) onHold(why string) {
	r.t.Helper()
	r.denied(http.StatusForbidden, "LICENSE_SUSPENDED").says(why)
}

func TestASubscriptionKeepsItsKeyFromTrialToCancellation(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		s := startSeller(t, sellerAccount(t, 3*stripetest.Day, false), app, "")
		sub, k := s.subscribe(stripetest.Order{Price: "price_basic", Email: "ada@example.com", Name: "Ada\r\nLovelace", Trial: 2 * stripetest.Day})
		equal(t, "the trial header", s.get("/", k.Key).passes().Header.Get("X-License-Trial"), "true")
		s.get("/export/x", k.Key).denied(http.StatusForbidden, "FEATURE_DISABLED")
		d := s.details(k)
		equal(t, "the buyer", d.Email+" "+d.Name, "ada@example.com Ada Lovelace")
		resets := *d.Limits[0].ResetsAt
		equal(t, "the billing day", resets.UTC().Day(), min(sub.State().Anchor.Day(), lastDayOf(resets)))

		equal(t, "the trial header, later", s.after(s.stripe.FollowRealTime).get("/", k.Key).passes().Header.Get("X-License-Trial"), "")
		s.after(func() { sub.ChangePrice("price_pro") }).get("/export/x", k.Key).passes()
		equal(t, "the plan", s.details(k).Plan, "pro")
		s.after(func() { sub.ChangePrice("price_basic") }).get("/export/x", k.Key).denied(http.StatusForbidden, "FEATURE_DISABLED")

		s.after(sub.CancelAtPeriodEnd).get("/", k.Key).passes()
		equal(t, "the expiry", s.details(k).ExpiresAt.Unix(), sub.State().Period.End.Unix())
		equal(t, "the expiry, undone", s.after(sub.UndoCancel).details(k).ExpiresAt, nil)
		s.after(func() { sub.CancelAt(sub.State().Period.End) })
		equal(t, "the expiry by cancel_at", s.details(k).ExpiresAt.Unix(), sub.State().Period.End.Unix())

		s.after(sub.Cancel).get("/", k.Key).denied(http.StatusForbidden, "LICENSE_EXPIRED").says("subscribe again")
		equal(t, "the licenses", len(s.licenses("")), 1)
	})
}

func lastDayOf(month time.Time) int {
	return time.Date(month.UTC().Year(), month.UTC().Month()+1, 0, 0, 0, 0, 0, time.UTC).Day()
}

func TestAFailedPaymentIsServedForItsGrace(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, week+stripetest.Day, false), "", "grace 2d")
	sub, k := s.subscribe(stripetest.Order{Price: "price_basic"})
	sub.FailPayments()
	s.after(s.stripe.FollowRealTime).get("/", k.Key).passes()
	failedAt := sub.State().Invoices[1].FinalizedAt
	equal(t, "the end of the grace", s.details(k).Billing.GraceEndsAt.Unix(), failedAt.Add(2*stripetest.Day).Unix())
	if shown := s.cli("license", "show", k.LicenseID); !strings.Contains(shown, "past_due") || !strings.Contains(shown, "served until") {
		t.Errorf("show says nothing of the grace:\n%s", shown)
	}

	// The grace runs out while Stripe is down, and the customer may have paid.
	s.stripe.Fail(stripetest.Down)
	s.reload(sellerSetup(s.stripe, "", "grace 1h"))
	eventually(t, "the outage is logged", func() bool { return s.log.has("cannot be compared with Stripe") })
	s.get("/", k.Key).passes()
	s.stripe.Heal()
	eventually(t, "the hold", func() bool { return s.details(k).State == "suspended" })
	s.get("/", k.Key).onHold("update your payment method")

	s.after(sub.MarkUnpaid).get("/", k.Key).onHold("a payment has failed")
	s.after(sub.Recover).get("/", k.Key).passes()
	equal(t, "the problem", s.details(k).Billing.Problem, "")
}

func TestAGraceRunsOutWithNoEvent(t *testing.T) {
	t.Parallel()
	fake := sellerAccount(t, week+stripetest.Day, false)
	sub := fake.AddSubscriber(stripetest.Order{Price: "price_basic"})
	sub.FailPayments()
	fake.FollowRealTime()
	grace := time.Since(sub.State().Invoices[1].FinalizedAt) + 4*time.Second
	s := startSeller(t, fake, "", "grace "+grace.String())
	k := s.bought(sub.ID)
	eventually(t, "the hold", func() bool { return s.details(k).State == "suspended" })
	equal(t, "the comparisons", len(fake.Requests("/v1/events")), 1)
}

func TestAPausedSubscriptionIsServedForWhatIsPaid(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, week+stripetest.Day, false), "", "")
	trial, trialKey := s.subscribe(stripetest.Order{Price: "price_basic", Trial: stripetest.Day, NoPaymentMethod: true})
	sub, k := s.subscribe(stripetest.Order{Price: "price_basic"})
	s.after(func() { sub.PauseCollection(stripetest.Void) }).get("/", k.Key).passes()
	s.after(s.stripe.FollowRealTime).get("/", k.Key).onHold("paused")
	s.get("/", trialKey.Key).onHold("add a payment method")
	s.after(sub.ResumeCollection).get("/", k.Key).passes()
	s.after(trial.Resume).get("/", trialKey.Key).passes()
	s.after(trial.LastPayment().Refund).get("/", trialKey.Key).onHold("refunded")
}

func TestRefundsAndDisputesOfASubscription(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, 2*week+stripetest.Day, false), "", "")
	sub, k := s.subscribe(stripetest.Order{Price: "price_basic"})
	first := sub.LastPayment()
	s.after(func() { first.RefundPart(100) }).get("/", k.Key).passes()
	s.after(first.Refund).get("/", k.Key).onHold("refunded")
	s.after(func() { sub.ChangePrice("price_pro") }).get("/", k.Key).onHold("refunded")
	s.after(func() { s.stripe.Advance(week + 2*time.Hour) }).get("/", k.Key).passes()

	second := sub.LastPayment()
	s.after(s.stripe.FollowRealTime).after(second.Refund).get("/", k.Key).passes() // an earlier period's
	dispute := sub.LastPayment().Dispute()
	s.stripe.MustDeliver()
	s.get("/", k.Key).onHold("disputed")
	s.after(dispute.Win).get("/", k.Key).passes()
}

func TestWhatSupportHasSetOutlastsEvents(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, 0, false), "", "")
	sub, k := s.subscribe(stripetest.Order{Price: "price_basic", Email: "ada@example.com"})
	s.cli("license", "set", k.LicenseID, "--entitlement", "pro", "--quota", "7 day", "--email", "support@example.com", "--expires", "30d")
	s.cli("license", "suspend", k.LicenseID, "--message", "call us")
	s.after(sub.CancelAtPeriodEnd).get("/", k.Key).onHold("call us")
	d := s.details(k)
	equal(t, "the terms", fmt.Sprint(d.Entitlements, d.Limits[0].Limit, d.Email), fmt.Sprint([]string{"pro"}, "7", "support@example.com"))
	equal(t, "the expiry is support's", d.ExpiresAt.After(sub.State().Period.End), true)
	equal(t, "the warnings", strings.Count(fmt.Sprint(d.Warnings), "set by hand"), 2)

	// The first resume lifts support's suspension, and only a second waives the dispute.
	dispute := sub.LastPayment().Dispute()
	s.stripe.MustDeliver()
	s.cli("license", "resume", k.LicenseID)
	s.get("/", k.Key).onHold("disputed")
	s.cli("license", "resume", k.LicenseID)
	s.after(dispute.Lose).after(sub.UndoCancel).get("/export/x", k.Key).passes()

	s.cli("license", "set", k.LicenseID, "--unset", "entitlements", "--unset", "expires_at")
	s.get("/export/x", k.Key).denied(http.StatusForbidden, "FEATURE_DISABLED")
	s.cli("license", "forget", k.LicenseID)
	equal(t, "the forgotten address", s.after(sub.Cancel).details(k).Email, "")
}

func TestARenewalMakesNoLicenseForWhoeverHasNeverPaid(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, week+stripetest.Day, false), "", "")
	debit := s.stripe.Checkout(stripetest.Order{Price: "price_pro", Delayed: true})
	debit.Payment().Fail()
	debit.Subscription().FailPayments()
	equal(t, "the licenses", len(s.after(s.stripe.FollowRealTime).licenses("")), 0)
	s.after(debit.Subscription().Recover).bought(debit.Customer())
}

func TestAPurchaseForGood(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, 0, false), "", "")
	checkout := s.stripe.Checkout(stripetest.Order{Price: "price_lifetime", Guest: true, Delayed: true, Email: "not an address"})
	debit := s.stripe.Checkout(stripetest.Order{Price: "price_basic", Delayed: true})
	s.stripe.MustDeliver()
	equal(t, "the licenses before the payments", len(s.licenses("")), 0)
	k := s.after(checkout.Payment().Succeed).after(debit.Payment().Fail).bought(checkout.Payment().ID)
	s.get("/export/x", k.Key).passes()
	equal(t, "the expiry", s.details(k).ExpiresAt, nil)
	s.after(checkout.Payment().Refund).get("/", k.Key).onHold("refunded")
	equal(t, "the licenses", len(s.licenses("")), 1)
	s.keepsSecret(checkout.ID, k.Key)
}

func TestReconcilingTakesInSubscribersAndHealsLostEvents(t *testing.T) {
	t.Parallel()
	fake := sellerAccount(t, 0, false)
	var subs []*stripetest.Subscription
	for range 105 {
		subs = append(subs, fake.AddSubscriber(stripetest.Order{Price: "price_pro"}))
	}
	fake.AddSubscriber(stripetest.Order{Price: "price_mugs"})
	fake.AddSubscriber(stripetest.Order{Price: "price_basic"}).Cancel()
	s := startSeller(t, fake, "", "reconcile 1s")
	equal(t, "the licenses", strings.Count(s.cli("license", "list", "--format", "json"), `"license_id"`), 105)
	equal(t, "the lines about other prices", s.log.count("price_mugs"), 1)

	fetched, compared := len(fake.Requests("/v1/subscriptions/")), len(fake.Requests("/v1/events"))
	eventually(t, "another comparison", func() bool { return len(fake.Requests("/v1/events")) > compared })
	equal(t, "the fetches, after one that finds no change", len(fake.Requests("/v1/subscriptions/")), fetched)

	canceled, refunded, kept := s.bought(subs[0].ID), s.bought(subs[1].ID), s.bought(subs[2].ID)
	fake.AddPrice(stripetest.Price{ID: "price_pro_2", LookupKey: "pro_weekly", Interval: stripetest.Week})
	subs[2].CancelAtPeriodEnd()
	subs[0].Cancel()
	subs[1].LastPayment().Refund()
	fake.Checkout(stripetest.Order{Price: "price_pack", Customer: subs[2].Customer})
	fake.LoseWebhooks()
	eventually(t, "all has healed", func() bool {
		return s.details(canceled).State == "expired" && s.details(refunded).State == "suspended" &&
			s.details(kept).Credits == 10 && s.details(kept).ExpiresAt != nil
	})
	s.get("/export/x", kept.Key).passes() // though its price has lost the lookup key
	s.after(func() { subs[2].ChangePrice("price_mugs") }).get("/", kept.Key).onHold("does not include this service")
}

func TestStripesWebhookAcknowledgesOnlyWhatIsStored(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, 0, false), "", "")
	sub, k := s.subscribe(stripetest.Order{Price: "price_basic"})
	event := s.stripe.Events()[0]
	forged := s.endpoint()
	forged.Secret = "whsec_another"
	equal(t, "the answer to a forgery", s.stripe.Send(forged, event).Status, http.StatusUnauthorized)
	s.get("/stripe", "").is(http.StatusMethodNotAllowed)

	// A request does not wait for a Stripe that hangs.
	sub.ChangePrice("price_pro")
	hold := s.stripe.Hold("/v1/subscriptions/")
	delivered := make(chan []stripetest.Attempt)
	go func() { delivered <- s.stripe.Deliver() }()
	<-hold.Arrived
	s.get("/", k.Key).passes()
	s.kill()
	hold.Release()
	equal(t, "an event that was cut off is acknowledged", (<-delivered)[0].OK(), false)

	s.stripe.Fail(stripetest.ErrorBefore)
	s.run()
	equal(t, "the answer while Stripe fails", s.stripe.Deliver()[0].Status, http.StatusServiceUnavailable)
	s.get("/", k.Key).passes()
	s.stripe.Heal()
	s.stripe.MustDeliver()
	s.kill()
	s.stripe.Fail(stripetest.Down)
	s.run()
	s.get("/export/x", k.Key).passes()
	if s.log.has(s.stripe.Key) || s.log.has(stripetest.Secret) {
		t.Error("a secret is in the log")
	}
}

func TestALiveKeyIgnoresTestMode(t *testing.T) {
	t.Parallel()
	s := startSeller(t, sellerAccount(t, 0, false), "", "")
	sub, k := s.subscribe(stripetest.Order{Price: "price_basic"})
	s.reload(sellerSetup(sellerAccount(t, 0, true), "", ""))
	eventually(t, "the hold", func() bool { return s.details(k).State == "suspended" })
	s.stripe.Checkout(stripetest.Order{Price: "price_pro"})
	s.after(func() { sub.ChangePrice("price_pro") }).get("/", k.Key).onHold("test payment")
	equal(t, "the licenses", len(s.licenses("")), 1)
	equal(t, "it is logged", s.log.has("an event from test mode is ignored"), true)

	s.reload(sellerSetup(s.stripe, "", ""))
	eventually(t, "the hold has gone", func() bool { return s.get("/export/x", k.Key).status == http.StatusOK })
}

func TestTwoNodesMakeOneLicenseAndOneGrant(t *testing.T) {
	t.Parallel()
	app := onRedis(redistest.Start(t).URL, "", "").app
	fake := sellerAccount(t, 0, false)
	a, b := startSeller(t, fake, app, ""), startSeller(t, fake, app, "")
	old := b.endpoint()
	old.PreBasil = true
	fake.AddEndpoint(old)
	var subs []*stripetest.Subscription
	for range 5 {
		sub := fake.Checkout(stripetest.Order{Price: "price_basic"}).Subscription()
		sub.ChangePrice("price_pro")
		fake.Checkout(stripetest.Order{Price: "price_pack", Customer: sub.Customer})
		subs = append(subs, sub)
	}
	fake.DeliverWith(stripetest.Disorder{Shuffle: true, Repeat: 0.5, Concurrency: 8})
	fake.MustDeliver()
	for _, sub := range subs {
		k := a.bought(sub.Customer)
		b.get("/export/x", k.Key).passes()
		b.hasCredits(k, 10)
	}

	// A reply that is slow must not put an older state over a newer one.
	k := a.bought(subs[0].ID)
	subs[0].ChangePrice("price_basic")
	updates := fake.Events("customer.subscription.updated")
	hold, done := fake.Hold("/v1/subscriptions/"), make(chan bool)
	go func() { done <- fake.Send(a.endpoint(), updates[len(updates)-1]).OK() }()
	<-hold.Arrived
	subs[0].Cancel()
	go func() { done <- fake.Send(b.endpoint(), fake.Events("customer.subscription.deleted")[0]).OK() }()
	a.bought(subs[1].ID) // time for the second node to overtake, if it could
	hold.Release()
	for range 2 {
		equal(t, "it is acknowledged", <-done, true)
	}
	equal(t, "the state", a.details(k).State, "expired")
}

func TestACheckoutsIDWorksOnceAndNotForLong(t *testing.T) {
	t.Parallel()
	fake := sellerAccount(t, 2*stripetest.Day, false)
	old := fake.Checkout(stripetest.Order{Price: "price_basic"})
	fake.FollowRealTime()
	config := sellerSetup(fake, onRedis(redistest.Start(t).URL, "", "").app, "")
	config.license += "\naccount_page /account"
	f := startNodes(t, config)
	s := seller{f[0], fake}
	fake.AddEndpoint(s.endpoint())
	refused := func(checkout *stripetest.Checkout) {
		t.Helper()
		s.visitAccount().get("?checkout="+checkout.ID).has("Location", "/account?notice=claimed")
	}
	s.bought(old.Subscription().ID)
	refused(old)

	// The return pages of all nodes race each other, and the webhook.
	for _, price := range []string{"price_basic", "price_lifetime", "price_pack"} {
		checkout := fake.Checkout(stripetest.Order{Price: price})
		var delivering sync.WaitGroup
		delivering.Go(func() { fake.DeliverWith(stripetest.Disorder{Repeat: 1, Concurrency: 4}) })
		statuses := atOnce(6, func(i int) *reply { return f[i%3].visitAccount().get("?checkout=" + checkout.ID) })
		delivering.Wait()
		equal(t, "the pages with a key, and the others", fmt.Sprint(statuses), "map[200:1 303:5]")
		equal(t, "the keys, with one from support", len(s.details(s.bought(checkout.Customer())).Keys), 2)
	}

	resold := fake.Checkout(stripetest.Order{Price: "price_basic", Email: "ada@example.com"})
	fake.MustDeliver()
	s.cli("license", "set", s.bought(resold.Customer()).LicenseID, "--email", "grace@example.com")
	refused(resold)
}
