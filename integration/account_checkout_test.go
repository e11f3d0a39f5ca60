package integration

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// accountShop returns a Stripe, and a site that sells a plan, a license for good and credits through it.
func accountShop(t *testing.T) (*stripetest.Server, string) {
	fake := stripetest.New(t, stripetest.Options{})
	fake.AddPrice(stripetest.Price{ID: "price_pro", Interval: stripetest.Month})
	fake.AddPrice(stripetest.Price{ID: "price_once"})
	fake.AddPrice(stripetest.Price{ID: "price_pack"})
	return fake, fmt.Sprintf(`log
		license {
			%s
			quota 10 license_month
			plan pro {
				quota 20 license_month overage 1000
				rate 100 1s
			}
			stripe {
				url %s
				api_key %s
				webhook /stripe %s
				price price_pro pro
				price price_once
				credits price_pack 5
				credits_link %[2]s/buy
			}
			account_page /account {
				name "Acme Maps"
				buy_url https://example.com/pricing
				support_url mailto:help@example.com
			}
		}
		reverse_proxy UPSTREAM`, ownKeys, fake.URL, fake.Key, stripetest.Secret)
}

func TestAccountPageAfterCheckout(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		fake, site := accountShop(t)
		g := start(t, setup{app: app, global: "debug", site: site})
		fake.AddEndpoint(stripetest.Endpoint{URL: "http://" + g.address + "/stripe"})
		checkout := fake.Checkout(stripetest.Order{Price: "price_pro", Email: "ada@example.com"})
		v, returned := g.visitAccount(), "?checkout="+checkout.ID
		v.send(http.MethodHead, "/account"+returned, "").is(200)
		v.get(returned, "Sec-Purpose: prefetch").is(503)
		key := v.get(returned).is(200).says("Renews", "Manage billing").hides(checkout.ID).shown("new-key")
		id := g.get("/", key).passes().Header.Get("X-License-Id")
		v.get(returned).has("Location", "/account?notice=claimed")
		v.get("").says(id, "client_reference_id="+id).hides(key)
		stranger := g.visitAccount()
		stranger.get(returned).is(303)
		equal(t, "cookies for a used id", len(stranger.cookies), 0)

		pack := fake.Checkout(stripetest.Order{Price: "price_pack", Email: "ada@example.com", ClientReferenceID: id})
		stranger.get("?checkout="+pack.ID).has("Location", "/account?notice=added")
		equal(t, "cookies for a top-up", len(stranger.cookies), 0)
		equal(t, "credits", vendor{g}.show(id).Credits, 5)

		fake.MustDeliver()
		checkout.Payment().Dispute()
		fake.MustDeliver()
		eventually(t, "the dispute suspends the license", func() bool { return g.get("/", key).status == 403 })
		g.accountOwner(id).get("").says("Suspended", "a payment is disputed", "Manage billing")
		portal := v.post("action=portal&license_id=" + id).is(303).header.Get("Location")
		equal(t, "the portal is the fake's", strings.HasPrefix(portal, fake.URL+"/"), true)
		asked := fake.Requests("/v1/billing_portal")[0].Form
		equal(t, "the portal", asked.Get("customer")+" "+asked.Get("return_url"), checkout.Customer()+" http://"+g.address+"/account")
		fake.Fail(stripetest.ErrorBefore)
		v.post("action=portal&license_id=" + id).is(503).says("cannot be opened")
		fake.Heal()
		v.get("").says("mailto:help@example.com").hides("/pricing")
		checkout.Subscription().Cancel()
		fake.MustDeliver()
		g.get("/", key).denied(403, "LICENSE_EXPIRED").says("your account is at http://" + g.address + "/account")
		v.get("").says("Subscribe again", "https://example.com/pricing").hides("Add a key")
		g.visitAccount().get("").says("https://example.com/pricing")
		equal(t, "the lack of smtp is logged", g.log.has("there is no smtp"), true)
		g.terminate()
		g.keepsSecret(key, checkout.ID, pack.ID, portal)
	})
}

func TestAccountPageWaitsForAPayment(t *testing.T) {
	t.Parallel()
	fake, site := accountShop(t)
	s := setup{app: onRedis(redistest.Start(t).URL, "", "").app, site: site, upstream: newUpstream(t)}
	a, b := start(t, s), start(t, s)
	debit := fake.Checkout(stripetest.Order{Price: "price_once", Email: "ada@example.com", Delayed: true})
	v := a.visitAccount()
	fake.Fail(stripetest.ErrorBefore)
	v.get("?checkout="+debit.ID).is(503).has("Refresh", "2; url=/account?wait=1").hides(debit.ID)
	fake.Heal()
	v.at(b).get("?wait=1").is(202).has("Refresh", "4; url=/account?wait=2").says("not been confirmed")
	debit.Payment().Succeed()
	b.get("/", v.at(b).get("").is(200).shown("new-key")).passes()
	equal(t, "the buyer is the owner on the other node", v.isOwner(), true)

	failed := fake.Checkout(stripetest.Order{Price: "price_once", Delayed: true})
	other := a.visitAccount()
	other.get("?checkout=" + failed.ID).is(202)
	failed.Payment().Fail()
	other.get("?wait=1").has("Location", "/account?notice=unpaid")
	equal(t, "cookies after a failed payment", len(other.cookies), 0)

	raced := fake.Checkout(stripetest.Order{Price: "price_pro"})
	statuses := atOnce(6, func(i int) *reply { return []*gateway{a, b}[i%2].visitAccount().get("?checkout=" + raced.ID) })
	equal(t, "pages with a key", statuses[200], 1)
	for _, g := range []*gateway{a, b} {
		g.terminate()
		g.keepsSecret(debit.ID, failed.ID, raced.ID)
	}
}

func TestAccountPageSparesStripeAFlood(t *testing.T) {
	t.Parallel()
	fake, site := accountShop(t)
	g := start(t, setup{site: site})
	atOnce(150, func(i int) *reply {
		return g.visitAccount().get(fmt.Sprint("?checkout=cs_test_", i), "X-Forwarded-For: 192.0.2.1")
	})
	if calls := len(fake.Requests("/v1/checkout")); calls < 20 || calls > 30 {
		t.Errorf("Stripe got %d calls, want 20 and what has refilled meanwhile", calls)
	}
	g.visitAccount().get("?checkout=" + fake.Checkout(stripetest.Order{Price: "price_pro"}).ID).is(200).shown("new-key")
}
