package integration

import (
	"crypto/ed25519"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const twoPlans = "usage_endpoint /usage\nrequire /pro pro\nquota 3 month\nplan pro {\nquota 6 month\n}\n"

func TestLicenseOfAnySourceChangesInPlace(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: ownKeys + "KEYSAT\n" + keygenBlock(kg, "") + "\n" + biscuitBlock("") + "\n" + twoPlans})
	v := vendor{g}
	own, hosted, token := v.create(""), kg.Add(keygentest.License{}), mint()
	for source, lic := range map[string]license{
		"registry": {own.LicenseID, own.Key}, "keysat": issue(), "keygen": {hosted.ID, hosted.Key}, "biscuit": {blockIDs(token)[0], token},
	} {
		g.get("/pro", lic.key).denied(403, "FEATURE_DISABLED")
		g.allows(3, "/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")

		upgraded := v.set(lic.id, `"entitlements":["pro"]`)
		equal(t, "the source", upgraded.Source, source)
		equal(t, source+": the plan", upgraded.Plan, "pro")
		equal(t, source+": upstream", g.get("/pro", lic.key).passes().Header.Get("X-License-Entitlements"), "pro")
		g.allows(2, "/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")

		v.set(lic.id, `"quota":"8 month"`)
		g.get("/", lic.key).passes()
		v.set(lic.id, `"quota":"7 month"`)
		g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
		v.set(lic.id, `"quota":"unlimited","entitlements":null`)
		g.get("/pro", lic.key).denied(403, "FEATURE_DISABLED")

		v.on(lic.id, "suspend", `"message":"Invoice <7> is open"`).is(200)
		equal(t, source+": the message", strings.HasSuffix(g.get("/", lic.key).denied(403, "LICENSE_SUSPENDED").Error.Message, "Invoice <7> is open"), true)
		shown := v.show(lic.id)
		equal(t, source+": the state", shown.State, record.Suspended)
		equal(t, source+": the latest denial", shown.LastDenial.Code, "LICENSE_SUSPENDED")
		v.on(lic.id, "resume").is(200)
		g.get("/", lic.key).passes()
	}
}

func TestSignedKeyIsDowngradedAndRenewed(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\n" + twoPlans})
	v, pro := vendor{g}, issue("pro")
	if d := v.set(pro.id, `"entitlements":[]`); len(d.Warnings) == 0 {
		t.Error("no warning for a license that has never been seen")
	}
	g.get("/pro", pro.key).denied(403, "FEATURE_DISABLED")

	lapsed := issueWith(issuerKey, keysat.Terms{ExpiresAt: time.Now().Add(-time.Minute)})
	g.get("/", lapsed.key).denied(403, "LICENSE_EXPIRED")
	equal(t, "the state", v.show(lapsed.id).State, record.Expired)
	renewed := v.set(lapsed.id, `"expires_at":"30d"`)
	equal(t, "the expiry upstream", g.get("/", lapsed.key).passes().Header.Get("X-License-Expires"), renewed.ExpiresAt.Format(time.RFC3339))
	v.set(lapsed.id, `"expires_at":null`)
	g.get("/", lapsed.key).denied(403, "LICENSE_EXPIRED")
}

func TestTokenIsNotRenewed(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock("")})
	token := must(capability.Mint(issuerKey, capability.Grant{ExpiresAt: time.Now().Add(-time.Minute)}))
	g.get("/", token).denied(403, "LICENSE_EXPIRED")
	for _, expiry := range []string{"1y", "never"} {
		vendor{g}.on(blockIDs(token)[0], "set", `"expires_at":"`+expiry+`"`).is(200).says(`"state":"expired"`, "mint a new token")
		g.get("/", token).denied(403, "LICENSE_EXPIRED")
	}
}

func TestRecordOverrulesNoRefusal(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: "KEYSAT\n" + keygenBlock(kg, "")})
	v, signed, suspended := vendor{g}, issue(), kg.Add(keygentest.License{Suspended: true})
	for _, id := range []string{signed.id, suspended.ID} {
		v.set(id, `"expires_at":"never","entitlements":["pro"]`)
		v.on(id, "resume").is(200)
	}
	g.get("/", suspended.Key).denied(403, "LICENSE_SUSPENDED")
	forged := issueWith(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), keysat.Terms{ID: uuid.MustParse(signed.id)})
	g.get("/", forged.key).denied(403, "INVALID_LICENSE")
	g.revoke(signed.id)
	v.on(signed.id, "resume").is(200).says("still revoked")
	g.get("/", signed.key).denied(403, "LICENSE_REVOKED")
}

func TestRecordShowsWhatKeygenSays(t *testing.T) {
	t.Parallel()
	kg, other := keygentest.NewServer(t), keygentest.NewServer(t)
	g := start(t, setup{site: "handle /other {\nlicense {\n" + keygenBlock(other, "") + "\n}\nreverse_proxy UPSTREAM\n}\n" +
		"handle {\nlicense {\n" + keygenBlock(kg, "") + "\n}\nreverse_proxy UPSTREAM\n}"})
	v := vendor{g}
	for uses, status := range map[int]int{4: 200, 5: 402} {
		lic := kg.Add(keygentest.License{Uses: uses, MaxUses: new(5)})
		g.get("/", lic.Key).is(status)
		g.get("/other", lic.Key).denied(403, "INVALID_LICENSE")
		d := v.show(lic.ID)
		equal(t, "the state after another account has not known the key", d.State, record.Active)
		quota, fill := d.FullestQuota()
		equal(t, "the cap", fmt.Sprintln(quota.Source, quota.Used, quota.Limit, fill.Share), "max_uses 5 5 1\n")
	}
}

func TestOpenStreamsObeyTheRecord(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys + "require pro"})
	v := vendor{g}
	for name, change := range map[string]func(customers.NewKey) *reply{
		"a downgrade":   func(k customers.NewKey) *reply { return v.on(k.LicenseID, "set", `"entitlements":[]`) },
		"a suspension":  func(k customers.NewKey) *reply { return v.on(k.LicenseID, "suspend") },
		"an expiry":     func(k customers.NewKey) *reply { return v.on(k.LicenseID, "set", `"expires_at":"2s"`) },
		"a revoked key": func(k customers.NewKey) *reply { return v.call("key_revoke", `"key_id":"`+k.KeyID+`"`) },
	} {
		k := v.create(`"entitlements":["pro"]`)
		events := g.openEvents(k.Key)
		change(k).is(200)
		if _, err := io.ReadAll(events); err == nil || strings.Contains(err.Error(), "Timeout") {
			t.Errorf("%s did not cut the stream: %v", name, err)
		}
	}
}

func TestAcknowledgedChangesOutlastAKill(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys + twoPlans})
	v := vendor{g}
	k := v.create(`"email":"billing@example.com"`)
	changes := []string{`"entitlements":["pro"]`, `"name":"Example Ltd"`, `"labels":{"a":"1"}`, `"labels":{"b":"2"}`, `"rate":"50 1s"`}
	equal(t, "changes made at once", atOnce(len(changes), func(i int) *reply { return v.on(k.LicenseID, "set", changes[i]) })[200], len(changes))
	g.kill()
	g.run()
	g.get("/pro", k.Key).passes()
	d := v.show(k.LicenseID)
	equal(t, "the license", fmt.Sprintln(d.Email, d.Name, d.Labels, *d.Own.Rate.Value), "billing@example.com Example Ltd map[a:1 b:2] 50 1s\n")
	g.keepsSecret(k.Key, strings.TrimPrefix(k.Key, "tg_")[:20])
}

func TestForgetLeavesNoTrace(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys, global: "debug"})
	v := vendor{g}
	k := v.create(`"email":"first-trace@example.com","name":"Trace of a Name","labels":{"crm":"trace-of-a-label"},"key_name":"trace of a key's name"`)
	v.set(k.LicenseID, `"email":"second-trace@example.com","quota":"5 day"`)
	v.on(k.LicenseID, "suspend", `"message":"trace of a message"`).is(200)
	g.get("/", k.Key).denied(403, "LICENSE_SUSPENDED")
	equal(t, "found by email", v.list(`"find":"Second-Trace@"`), k.LicenseID)

	v.on(k.LicenseID, "forget").is(200)
	g.keepsSecret("trace@example.com", "Trace of a Name", "trace of a", "trace-of-a-label")
	equal(t, "found afterwards", v.list(`"find":"trace"`), "")
	v.on(k.LicenseID, "resume").is(200)
	g.get("/", k.Key).passes()
	entries := g.audited()
	equal(t, "the audit log", auditKinds(entries), "create key_add set suspend forget unsuspend")
	equal(t, "the change", entries[2].Detail, `quota="5 day" email`)
}

func TestCycleDayMovesTheMonth(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys + "usage_endpoint /usage\nquota 3 license_month"})
	v := vendor{g}
	k := v.create("")
	g.spend(2, k.Key)
	day := (time.Now().UTC().Day()+9)%28 + 1
	v.set(k.LicenseID, fmt.Sprintf(`"cycle_day":%d`, day))
	g.allows(1, "/", k.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
	equal(t, "the day of the reset", g.limit(k.Key, "quota").ResetsAt.UTC().Day(), day)
}

func TestListFiltersAndPages(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: ownKeys + "KEYSAT\n" + twoPlans})
	v, signed := vendor{g}, issue("pro")
	spent := v.create(`"name":"Straße & Söhne","email":"it@example.org"`)
	expiring := v.create(`"expires_at":"3d","entitlements":["pro"],"labels":{"region":"EU"}`)
	revoked := v.create("")
	g.spend(3, spent.Key)
	g.spend(1, signed.key)
	v.on(revoked.LicenseID, "revoke").is(200)
	for query, want := range map[string][]string{
		``:                                   {signed.id, revoked.LicenseID, expiring.LicenseID, spent.LicenseID},
		`"find":"SÖHNE strasse"`:             {spent.LicenseID},
		`"find":"region=eu"`:                 {expiring.LicenseID},
		`"find":"` + signed.key + `"`:        {signed.id},
		`"find":"` + spent.Key + `"`:         {spent.LicenseID},
		`"find":"` + revoked.KeyID + `"`:     {revoked.LicenseID},
		`"find":"` + signed.id[9:23] + `"`:   {signed.id},
		`"find":"nobody@example.org"`:        nil,
		`"state":"revoked"`:                  {revoked.LicenseID},
		`"plan":"pro"`:                       {signed.id, expiring.LicenseID},
		`"expiring":"7d"`:                    {expiring.LicenseID},
		`"expiring":"1d"`:                    nil,
		`"used_over":80`:                     {spent.LicenseID},
		`"used_over":10,"plan":"pro"`:        {signed.id},
		`"find":"example","state":"expired"`: nil,
	} {
		equal(t, query, v.list(query), strings.Join(want, " "))
	}
	first := vendorReply[customers.Page](v.call("list", `"limit":3,"count":true`))
	equal(t, "the totals", fmt.Sprint(first.Totals), "map[active:3 expired:0 revoked:1 suspended:0]")
	v.create("") // which moves no page
	equal(t, "the next page", v.list(`"cursor":"`+*first.NextCursor+`"`), spent.LicenseID)
	v.call("list", `"limit":1001`).is(400).says("1000")
	v.on("00000000-0000-4000-8000-000000000000", "show").is(404)
}
