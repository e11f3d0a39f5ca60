package account

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

func TestFormThatIsSentAgainMakesNoSecondKey(t *testing.T) {
	for _, action := range []string{"add_key&name=web", "rotate_key&overlap=1h"} {
		g := newRig(t)
		k := g.create()
		v := g.owner(k.LicenseID)
		form := "action=" + action + "&nonce=n&license_id=" + k.LicenseID + "&key_id=" + k.KeyID
		key := v.post(form).is(200).key()
		equal(t, "the key after a double click", v.post(form).is(200).key(), key)
		g.now = g.now.Add(2 * time.Minute)
		v.post(form).is(409).says("made already").lacks(key)
		v.get("").lacks(key)
		equal(t, "keys", len(g.keys(k.LicenseID)), 2)
		g.visitor().get("", "Authorization: Bearer "+key).is(200)
	}
}

func TestRotationHasTheChosenOverlap(t *testing.T) {
	for _, o := range overlaps {
		g := newRig(t)
		k := g.create()
		v := g.owner(k.LicenseID)
		form := "action=rotate_key&license_id=" + k.LicenseID + "&key_id=" + k.KeyID + "&overlap=" + o.Value
		v.post(form + "x&nonce=a").is(400)
		v.post(form + "&nonce=a").is(200)
		v.post(form + "&nonce=b").is(409).says("replaced or revoked already")
		for _, key := range g.keys(k.LicenseID) {
			equal(t, "the name", key.Name, "production")
			if key.ID == k.KeyID {
				equal(t, "the end", key.EndsAt.Unix(), g.now.Add(o.span).Unix())
			}
		}
	}
}

func TestOwnerChangesOnlyTheirOwnKeys(t *testing.T) {
	g := newRig(t)
	own, other := g.create(), g.create()
	v := g.owner(own.LicenseID)
	for _, action := range []string{"revoke_key", "rotate_key"} {
		form := "overlap=0&nonce=n&action=" + action + "&key_id=" + other.KeyID
		v.post(form + "&license_id=" + own.LicenseID).is(404)
		v.post(form + "&license_id=" + other.LicenseID).is(409).lacks(other.LicenseID)
	}
	equal(t, "the other key", g.keys(other.LicenseID)[0].State, record.Active)
	equal(t, "own keys", len(g.keys(own.LicenseID)), 1)
	v.post("action=revoke_key&key_id=" + own.KeyID + "&license_id=" + own.LicenseID).is(303)
	v.get("").says("You have no working key")
}

func TestStates(t *testing.T) {
	g := newRig(t)
	id := g.create().LicenseID
	v, add := g.owner(id), "action=add_key&nonce=n&license_id="+id
	v.get("").says("Active", "https://buy.example/?for="+id)
	g.call("set", id, `"expires_at":"2020-01-01"`)
	v.get("").says("has expired", "1 January 2020").lacks("buy.example")
	g.call("suspend", id, `"message":"Call <us>."`)
	equal(t, "the message is escaped", strings.Contains(v.get("").says("is suspended", "Call <us>.").Body.String(), "<us>"), false)
	v.post(add + "&name=a%0Ab").is(400)
	v.post(add + "&name=" + strings.Repeat("é", maxKeyName+1)).is(400)
	v.post(add + "&name=" + strings.Repeat("😀", maxKeyName)).is(200)
	g.call("revoke", id)
	v.get("").says("has been revoked").lacks("add_key", "rotate_key")
	v.post(add).is(409).says("cannot get new keys")
	v.post("action=portal&license_id=" + id).is(404)
}

func TestOwnersKeysAreBounded(t *testing.T) {
	g := newRig(t)
	k := g.create()
	v := g.owner(k.LicenseID)
	add := "action=add_key&license_id=" + k.LicenseID + "&nonce="
	for i := 1; i < customers.MaxOwnKeys; i++ {
		v.post(fmt.Sprint(add, i)).is(200)
	}
	v.post(add + "last").is(409).says("Revoke one")
	v.post("action=rotate_key&overlap=0&nonce=n&license_id=" + k.LicenseID + "&key_id=" + k.KeyID).is(200)

	must(g.vendor.Handle.Records.Update(t.Context(), "test", record.Edit{ID: k.LicenseID, Apply: func(r *record.Record) error {
		for i := len(r.Keys); i < customers.MaxOwnKeysEver; i++ {
			r.AddKey(record.Key{ID: fmt.Sprintf("key_%020x", i), Created: g.now})
		}
		for i := range r.Keys {
			r.Keys[i].End(g.now, g.now)
		}
		return nil
	}}))
	v.post(add + "past").is(409).says("No more keys")
	g.call("key_add", k.LicenseID)
	equal(t, "keys, with the vendor's", len(g.keys(k.LicenseID)), customers.MaxOwnKeysEver+1)
}

func TestCurlLines(t *testing.T) {
	for carrier, want := range map[credential.Carrier]string{
		{Kind: credential.Bearer}:                    `curl -H "Authorization: Bearer K" https://a/`,
		{Kind: credential.Header, Name: "X-Api-Key"}: `curl -H "X-Api-Key: K" https://a/`,
		{Kind: credential.Header, Name: "X$'Y"}:      `curl -H 'X$'\''Y: K' https://a/`,
		{Kind: credential.Basic}:                     `curl -u key:K https://a/`,
		{Kind: credential.Cookie, Name: "lic"}:       `curl -b lic=K https://a/`,
		{Kind: credential.Query, Name: "a b"}:        `curl "https://a/?a+b=K"`,
		{Kind: credential.Subprotocol}:               "",
	} {
		equal(t, carrier.Advice(), curlLine(carrier, "https://a/", "K"), want)
	}
}

func TestChart(t *testing.T) {
	first := time.Date(2030, 1, 20, 0, 0, 0, 0, time.UTC)
	c := drawChart(first, []meter.Day{
		{Start: first, Tally: ledger.Tally{Used: 1}},
		{Start: first.AddDate(0, 0, chartDays-1), Tally: ledger.Tally{Used: 4e17, FromCredit: 1e17, Overage: 1e17}},
		{Start: first.AddDate(0, 0, chartDays), Tally: ledger.Tally{Used: 9}},
	})
	equal(t, "the range", c.First+" to "+c.Last, "20 Jan to 18 Feb")
	equal(t, "the total", c.Total, 4e17+1)
	equal(t, "a small day", fmt.Sprint(c.Days[0].Bars), "[{included 1 992 8}]")
	equal(t, "an empty day", len(c.Days[1].Bars), 0)
	equal(t, "the peak", fmt.Sprint(c.Days[chartDays-1].Bars), "[{included 291 500 500} {credit 291 250 250} {overage 291 0 250}]")
}

func TestWindowsInWords(t *testing.T) {
	for window, want := range map[string]string{"1s": "second", "1m0s": "minute", "1m30s": "90 seconds", "11h0m0s": "11 hours", "24h0m0s": "day", "500ms": "500ms"} {
		equal(t, window, windowText(window), want)
	}
}
