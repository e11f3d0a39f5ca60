package account

import (
	"errors"
	"maps"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

func TestLinkWorksOnce(t *testing.T) {
	g := newRig(t)
	k := g.create()
	token := g.token(k.LicenseID)
	scanner, customer := g.visitor(), g.visitor()
	scanner.get("?link="+token).is(200).says("Sign in").lacks(k.LicenseID, "ada@example.com")
	scanner.send(http.MethodHead, "?link="+token, "").is(200)
	equal(t, "the scanner's cookies", len(scanner.cookies), 0)

	customer.post("action=use_link&link="+token).is(303).has("Location", "/account")
	customer.get("").is(200).says(k.LicenseID, "ada@example.com", "production", "0 of 100 units used", "Demo").lacks(k.Key)
	scanner.post("action=use_link&link=" + token).is(410).says("used already")
	scanner.post("action=use_link&link=" + token[:9] + "%0A" + token[9:]).is(410) // base64 skips a line break
	scanner.get("?link=" + token).is(410)
	customer.get("?link="+token).has("Location", "/account?notice=link_spent")
}

func TestOneOfManyUsesALink(t *testing.T) {
	g := newRig(t)
	token := g.token(g.create().LicenseID)
	var won atomic.Int64
	var all sync.WaitGroup
	for range 10 {
		all.Go(func() {
			if g.visitor().post("action=use_link&link="+token).Code == http.StatusSeeOther {
				won.Add(1)
			}
		})
	}
	all.Wait()
	equal(t, "sessions", won.Load(), 1)
}

func TestLinksThatDoNotWork(t *testing.T) {
	g := newRig(t)
	token := g.token(g.create().LicenseID)
	v := g.visitor()
	v.get("?link=").is(400)
	v.get("?link=" + token[:len(token)-9]).is(400).says("the whole of it")
	v.get("?link=2" + token[1:]).is(410).says("cannot be read at the moment")

	own := g.page.Gate.Scopes
	g.page.Gate.Scopes = []gate.Scope{{Source: record.Registry, Products: []string{"other"}}}
	v.get("?link=" + token).is(400)
	g.page.Gate.Scopes = own

	g.useSecrets("another", nil)
	v.get("?link=" + token).is(400)
	g.useSecrets("another", []byte("the secret"))
	v.get("?link=" + token).is(200)

	g.now = g.now.Add(customers.LinkLifetime + time.Minute)
	v.post("action=use_link&link=" + token).is(410).says("expired")
}

func TestLinkIsOnlyForThePresentAddress(t *testing.T) {
	g := newRig(t)
	ref := customers.Ref{LicenseID: g.create().LicenseID}
	must(g.vendor.Link(t.Context(), customers.NewLink{Ref: ref, For: "Ada@example.com"}))
	_, err := g.vendor.Link(t.Context(), customers.NewLink{Ref: ref, For: "former@example.com"})
	equal(t, "a link for another address", customers.StatusOf(err), http.StatusConflict)
	for _, expires := range []string{"never", "31d", "2001-01-01", "soon"} {
		_, err := g.vendor.Link(t.Context(), customers.NewLink{Ref: ref, Expires: expires})
		equal(t, expires, customers.StatusOf(err), http.StatusBadRequest)
	}
}

func TestWhatEndsLinksAndSessions(t *testing.T) {
	for about, c := range map[string]struct {
		change func(g *rig, id string)
		ends   bool
	}{
		"forgetting":    {func(g *rig, id string) { g.call("forget", id) }, true},
		"a new address": {func(g *rig, id string) { g.call("set", id, `"email":"new@example.com"`) }, true},
		"a new address, and the old again": {func(g *rig, id string) {
			g.call("set", id, `"email":"new@example.com"`)
			g.call("set", id, `"email":"ada@example.com"`)
		}, true},
		"time":         {func(g *rig, _ string) { g.now = g.now.Add(ownerLifetime + time.Second) }, true},
		"a new name":   {func(g *rig, id string) { g.call("set", id, `"name":"Ada"`) }, false},
		"a suspension": {func(g *rig, id string) { g.call("suspend", id) }, false},
		"an expiry":    {func(g *rig, id string) { g.call("set", id, `"expires_at":"2020-01-01"`) }, false},
		"a revocation": {func(g *rig, id string) { g.call("revoke", id) }, false},
	} {
		g := newRig(t)
		id := g.create().LicenseID
		v, token := g.owner(id), g.token(id)
		c.change(g, id)
		equal(t, about+" ends a session", !v.isOwner(), c.ends)
		equal(t, about+" ends a link", g.visitor().get("?link="+token).Code == http.StatusGone, c.ends)
	}
}

func TestSigningOutEndsEveryCopy(t *testing.T) {
	g := newRig(t)
	id := g.create().LicenseID
	v, other, copied := g.owner(id), g.owner(id), g.visitor()
	copied.cookies = maps.Clone(v.cookies)
	equal(t, "the copy works", copied.isOwner(), true)
	v.post("action=sign_out").is(303)
	equal(t, "cookies", len(v.cookies), 0)
	equal(t, "the copy works", copied.isOwner(), false)
	equal(t, "another browser's session works", other.isOwner(), true)
}

func TestKeyShowsOnlyUsage(t *testing.T) {
	g := newRig(t)
	k := g.create()
	pasted := g.visitor()
	pasted.post("action=use_key&key=%22" + k.Key + "%22%0A").is(303)
	for _, r := range []reply{pasted.get(""), g.visitor().get("", "Authorization: Bearer "+k.Key)} {
		r.is(200).says("0 of 100 units used").lacks("ada@example.com", "production", k.KeyID, k.Key, "add_key", "portal", "buy.example")
	}
	for action := range ownerActions {
		form := "overlap=0&nonce=n&action=" + action + "&license_id=" + k.LicenseID + "&key_id=" + k.KeyID
		pasted.post(form).is(403)
		g.visitor().post(form, "Authorization: Bearer "+k.Key).is(403)
	}
	equal(t, "keys", len(g.keys(k.LicenseID)), 1)

	must(g.vendor.RevokeKey(t.Context(), customers.KeyEnd{KeyID: k.KeyID}))
	pasted.get("").is(403).says("revoked").lacks("units used")
	equal(t, "cookies", len(pasted.cookies), 0)
	pasted.post("action=use_key&key=tg_wrong").is(403).lacks("tg_wrong")
}

func TestKeyHolderCannotLockTheOwnerOut(t *testing.T) {
	g := newRig(t)
	k := g.create()
	for range 60 {
		g.visitor().get("", "Authorization: Bearer "+k.Key).is(200)
	}
	g.visitor().get("", "Authorization: Bearer "+k.Key).is(429)
	equal(t, "the owner gets in", g.owner(k.LicenseID).isOwner(), true)
}

func TestOnlyThePageItselfActs(t *testing.T) {
	g := newRig(t)
	id := g.create().LicenseID
	v := g.owner(id)
	for _, header := range []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: https://other.example", "Origin: null"} {
		v.post("action=add_key&nonce=n&license_id="+id, header).is(403).says("another site")
		v.post("action=sign_out", header).is(403)
	}
	v.post("action=add_key&nonce=n&license_id="+id, "Sec-Fetch-Site: same-origin", "Sec-Fetch-Dest: empty").is(403)
	v.get("", "Sec-Fetch-Dest: empty").lacks(id)
	v.get("", "Sec-Fetch-Dest: empty", "Sec-Fetch-Mode: navigate").says(id)
	v.get("?action=add_key&nonce=n&license_id=" + id).is(200)
	v.send(http.MethodPut, "", "").is(405)
	v.post("action=add_key&name=" + strings.Repeat("x", 64<<10)).is(400)
	equal(t, "keys", len(g.keys(id)), 1)
}

// The fixture's lines are a session's cookie, a Checkout's, and a link's token. All end at fixtureEnd.
func TestStoredFormats(t *testing.T) {
	fixtureEnd := time.Unix(1_800_000_000, 0)
	lines := strings.Fields(string(must(os.ReadFile("testdata/format1.txt"))))
	g := newRig(t)
	in := &request{Page: g.page, hub: g.vendor.Handle, now: fixtureEnd.Add(-time.Second), r: &http.Request{Header: http.Header{}}}
	in.r.Header.Set("Cookie", sessionCookie+"="+lines[0]+"; "+checkoutCookie+"="+lines[1])
	s, _ := readCookie[session](in, sessionCookie)
	equal(t, "the session", s == session{ID: "SESSION", LicenseID: "lic-1", Epoch: 7}, true)
	c, _ := readCookie[checkout](in, checkoutCookie)
	equal(t, "the Checkout", c == checkout{ID: "cs_test_1", Pending: true}, true)

	// It opens, and has never been issued in this store.
	_, err := g.vendor.CheckLink(t.Context(), g.page.Gate, lines[2], in.now)
	equal(t, "the link", errors.Is(err, customers.ErrLinkEnded), true)
	_, err = g.vendor.CheckLink(t.Context(), g.page.Gate, lines[2], fixtureEnd)
	equal(t, "the link at its end", errors.Is(err, customers.ErrLinkExpired), true)

	newer := g.page.sealer.Seal(in.hub.Secret(), sessionCookie, `{"v":2,"value":{"key":"k"}}`, fixtureEnd)
	in.r.Header.Set("Cookie", sessionCookie+"="+newer)
	_, ok := readCookie[session](in, sessionCookie)
	equal(t, "a newer cookie opens", ok, false)
}

func TestCookiesAreTakenOff(t *testing.T) {
	r := &http.Request{Header: http.Header{"Cookie": {"a=1; tollgate_account=x; tollgate_account=y; b=2", "tollgate_account_checkout=z"}}}
	RemoveCookies(r)
	equal(t, "cookies", strings.Join(r.Header["Cookie"], "|"), "a=1; b=2")
}
