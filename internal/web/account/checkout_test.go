package account

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
)

const returned = "?checkout=cs_test_1"

func TestOnlyAPageLoadClaims(t *testing.T) {
	g := newRig(t)
	v := g.visitor()
	v.send(http.MethodHead, returned, "").is(200)
	for _, header := range []string{"Sec-Purpose: prefetch;prerender", "Purpose: prefetch", "X-Moz: prefetch", "Sec-Fetch-Dest: image"} {
		v.get(returned, header).is(503)
	}
	for _, id := range []string{"", "{CHECKOUT_SESSION_ID}", "cs_1/../x", "cs_" + strings.Repeat("a", 300)} {
		v.get("?checkout="+url.QueryEscape(id)).has("Location", "/account?notice=unknown")
	}
	equal(t, "claims", g.billing.calls, 0)
}

func TestOnlyAClaimSignsIn(t *testing.T) {
	g := newRig(t)
	k := g.create()
	for outcome, name := range claimNotices {
		v := g.visitor()
		g.billing.claim = stripe.Claim{Outcome: outcome, LicenseID: k.LicenseID}
		v.get(returned).has("Location", "/account?notice="+name)
		equal(t, "cookies", len(v.cookies), 0)
		v.get("?notice=" + name).says(`id="notice"`).lacks(k.LicenseID)
	}
	v := g.visitor()
	g.billing.claim = stripe.Claim{Outcome: stripe.Claimed, LicenseID: k.LicenseID, Key: k.Key}
	v.get(returned).is(200).says(`curl -H "Authorization: Bearer ` + k.Key + `" https://api.example/`).lacks("cs_test")
	v.get("").says(k.LicenseID).lacks(k.Key)
}

func TestPendingPaymentIsAwaited(t *testing.T) {
	g := newRig(t)
	k, v := g.create(), g.visitor()
	g.billing.claim.Outcome = stripe.Pending
	v.get(returned).is(202).has("Refresh", "2; url=/account?wait=1").lacks("cs_test")
	equal(t, "waited at first", g.billing.visit.Waited, false)
	equal(t, "the cookie shows the id", strings.Contains(v.cookies[checkoutCookie], "cs_test"), false)
	v.get("?wait=1").has("Refresh", "4; url=/account?wait=2")
	v.get("?wait=-3").has("Refresh", "2; url=/account?wait=1")
	v.get("?wait=29").has("Refresh", "300; url=/account?wait=30")
	v.get("?wait=999").has("Refresh", "").says("Choose Check now").lacks("by itself")
	v.get("?sign_in").is(200).says("Show usage")

	g.billing.err = errors.New("down")
	v.get("?wait=1").is(503).has("Refresh", "4; url=/account?wait=2")
	v.get("?checkout=cs_test_2").is(503).has("Refresh", "2; url=/account?checkout=cs_test_2&wait=1")

	g.now = g.now.Add(5 * 24 * time.Hour)
	g.billing.claim, g.billing.err = stripe.Claim{Outcome: stripe.Claimed, LicenseID: k.LicenseID, Key: k.Key}, nil
	v.get("").is(200).says(k.Key)
	equal(t, "waited at last", g.billing.visit.Waited, true)
	equal(t, "the cookie of the Checkout", v.cookies[checkoutCookie], "")
}

func TestPendingPaymentDoesNotHideAnAccount(t *testing.T) {
	g := newRig(t)
	v := g.owner(g.create().LicenseID)
	g.billing.claim.Outcome = stripe.Pending
	v.get(returned).is(202)
	v.get("").is(200).says("still being confirmed", "production")
}

// Otherwise whoever found an old id could lengthen its life by going over a limit.
func TestAnOutageIsNoProofOfWaiting(t *testing.T) {
	g := newRig(t)
	v := g.visitor()
	g.billing.err = errors.New("down")
	v.get(returned).is(503)
	arrived := g.now
	g.now = g.now.Add(3 * time.Hour)
	v.get("?wait=1").is(503)
	equal(t, "the arrival", g.billing.visit.Arrived.Unix(), arrived.Unix())
	equal(t, "claims", g.billing.calls, 2)
	equal(t, "waited", g.billing.visit.Waited, false)
}

func TestFloodsOfCheckoutIDs(t *testing.T) {
	g := newRig(t)
	waiting := g.visitor()
	g.billing.claim.Outcome = stripe.Pending
	waiting.get(returned).is(202)
	g.billing.claim.Outcome = stripe.Unknown
	g.now = g.now.Add(time.Minute)
	flood := func(address func(int) string) (calls int) {
		before := g.billing.calls
		for i := range 250 {
			v := g.visitor()
			v.address = address(i)
			v.get(returned)
		}
		return g.billing.calls - before
	}
	equal(t, "calls for one address", flood(func(int) string { return "198.51.100.1" }), 20)
	equal(t, "calls for one IPv6 site", flood(func(i int) string { return fmt.Sprintf("2001:db8:1:%x::1", i) }), 40)
	g.visitor().get(returned).is(303)
	equal(t, "calls for a crowd", flood(func(i int) string { return fmt.Sprint("203.0.113.", i) }), 39)

	late := g.visitor()
	late.get(returned).is(429).has("Refresh", "2; url=/account?wait=1")
	waiting.get("?wait=1").is(303)
	g.now = g.now.Add(2 * time.Second)
	late.get("?wait=1").is(303)
}

func TestAddressesThatLogsMayKeep(t *testing.T) {
	for query, secret := range map[string]bool{
		"": false, "notice=mailed": false, "wait=3": false, "sign_in": false,
		"link=1.x": true, "wait=1&checkout=cs_1": true, "session_id=cs_1": true, "wait=1;link=x": true, "%6cink=x": true,
	} {
		equal(t, query, MayHaveCredential(&url.URL{RawQuery: query}), secret)
	}
}
