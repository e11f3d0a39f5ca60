package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// These tests send a request through several blocks.

// inEachOrder returns the two sites that have both license blocks.
func inEachOrder(a, b string) []string {
	a, b = "license {\n"+a+"\n}\n", "license {\n"+b+"\n}\n"
	return []string{"route {\n" + a + b + "reverse_proxy UPSTREAM\n}", "route {\n" + b + a + "reverse_proxy UPSTREAM\n}"}
}

func TestObservingLeavesAnEnforcingBlockInForce(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "route {\nlicense {\nKEYSAT\nquota 3 total\n}\nlicense {\nKEYSAT\nmode observe\nquota 1 total\n}\nreverse_proxy UPSTREAM\n}"})
	lic := issue()
	for range 3 {
		equal(t, "id", g.get("/", lic.key).passes().Header.Get("X-License-Id"), lic.id)
	}
	g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	equal(t, "observed", g.metric(`tollgate_would_deny_total{code="USAGE_LIMIT_EXCEEDED"}`), 2)
}

func TestALaterBlockLeavesThePlan(t *testing.T) {
	t.Parallel()
	const plan = "license {\nKEYSAT\nplan pro {\nquota 100 total\n}\n}\n"
	g := start(t, setup{site: plan + "handle /specific {\nlicense {\nKEYSAT\n}\nreverse_proxy UPSTREAM\n}\n" +
		"handle /observed {\nlicense {\nKEYSAT\nmode observe\nplan beta {\nquota 1 total\nrate 1 1h\n}\n}\nreverse_proxy UPSTREAM\n}"})
	lic := issue("pro", "beta")
	for _, path := range []string{"/observed", "/observed", "/specific"} {
		equal(t, "the plan at "+path, g.get(path, lic.key).passes().Header.Get("X-License-Plan"), "pro")
	}
}

func TestAnObserversCostIsNotCharged(t *testing.T) {
	t.Parallel()
	const enforcing, observing = "license {\nKEYSAT\nquota 6 total\ncost 2\n}\n", "license {\nKEYSAT\nmode observe\nquota 3 total\ncost 3\n}\n"
	const plain, apart = "license {\nKEYSAT\nquota 100 total\n}\n", "license {\nKEYSAT\nmeter apart\n}\n"
	for _, blocks := range []string{
		enforcing + observing, observing + enforcing, strings.Replace(observing, "cost 3", "cost 1", 1) + enforcing,
		plain + observing + enforcing, observing + plain + enforcing, observing + enforcing + plain, enforcing + observing + plain, apart + observing + enforcing,
	} {
		g, key := start(t, setup{site: "route {\n" + blocks + "reverse_proxy UPSTREAM\n}"}), issue().key
		g.spend(2, key)
		explained := g.cli(append([]string{"license"}, g.explaining("/", key, "--format", "json")...)...)
		equal(t, "explain denies under\n"+blocks, strings.Contains(explained, `"decision": "denied"`), false)
		g.spend(1, key)
		g.get("/", key).denied(402, "USAGE_LIMIT_EXCEEDED").says("quota of 6")
	}
}

func TestAnObserverUsesUpNoKeygenUses(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	for _, site := range inEachOrder(keygenBlock(kg, "")+"\ncost /free 0", keygenBlock(kg, "")+"\nmode observe\nmeter trial\ncost 2") {
		g, key := start(t, setup{site: site}), kg.Add(keygentest.License{MaxUses: new(4)}).Key
		g.get("/free", key).passes()
		g.get("/free", key).passes()
		g.spend(4, key)
		g.get("/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	}
}

func TestAnObserverLendsNoSponsorOrIdentity(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "route {\nlicense {\nKEYSAT\nmode observe\nsponsor a\nbudget 5 month\n}\nlicense {\nKEYSAT\nplan pro {\nsponsor b\n}\n}\n" +
		"license {\nKEYSAT\nmode observe\nfrom header X-New\n}\nrequest_header X-User {license.id}\nreverse_proxy UPSTREAM\n}"})
	lic := issue()
	got := g.get("/", lic.key, "X-New: "+issue().key).passes().Header
	equal(t, "the sponsor", got.Get("X-License-Sponsor"), "")
	equal(t, "the placeholder", got.Get("X-User"), lic.id)
}

func TestAnObserversBudgetYieldsToAnEnforcedOne(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	enforcing := "license {\nKEYSAT\nsponsor " + v.sponsor + "\nbudget 0.4 day\n}\n"
	const observing = "license {\nKEYSAT\nmode observe\nbudget 0.001 day\n}\n"
	for _, blocks := range []string{enforcing + observing, observing + enforcing} {
		g, key := start(t, setup{site: "route {\n" + blocks + v.route() + "\n}"}), issue().key
		g.chat(key, "gpt-test", "").is(200)
		g.chat(key, "dear", `,"max_tokens":1000`).is(402)
	}
}

func TestAnObserverChargesNothingOnAPublicRoute(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	block := keygenBlock(kg, "")
	for _, meter := range []string{"", "meter trial"} {
		for _, site := range inEachOrder(block+"\npublic /docs\nquota 3 total", block+"\nmode observe\n"+meter) {
			g, key := start(t, setup{site: site}), kg.Add(keygentest.License{MaxUses: new(3)}).Key
			g.get("/docs", key).passes()
			g.spend(3, key)
			g.get("/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
		}
	}
}

func TestOnlyEnforcedQuotasCauseEvents(t *testing.T) {
	t.Parallel()
	for _, site := range inEachOrder("KEYSAT\nquota 10 total", "KEYSAT\nmode observe\nquota 2 total") {
		g, lic := start(t, setup{global: logEvents, site: site}), issue()
		f := nodes{g}
		g.spend(3, lic.key)
		f.drainQuotaEvents(10)
		equal(t, "events after 3 of 10", f.emitted("license_quota_warning", lic.id)+f.emitted("license_quota_spent", lic.id), 0)
		g.spend(7, lic.key)
		f.comeToEmit("license_quota_warning", lic.id, `"limit":10`)
		f.comeToEmit("license_quota_spent", lic.id, `"limit":10`)
	}
}

func TestBlocksOnOneMeterSpendWhatTheNodeHoldsInAnOutage(t *testing.T) {
	t.Parallel()
	const monthly = "KEYSAT\nquota 1000000 month"
	for _, site := range append(inEachOrder(monthly, "KEYSAT\nmode observe\nquota 500000 month"), inEachOrder(monthly, "KEYSAT\nquota 500000 total")...) {
		redis := redistest.Start(t)
		g, key := start(t, setup{app: countingIn(redis.URL).app, site: site}), issue().key
		g.spend(20, key)
		redis.Stop()
		nodes{g}.comeToSay(redisIsDown)
		g.spend(5, key)
	}
}

func TestALargeQuotasBlockLeavesASmallQuotaToTheFleet(t *testing.T) {
	t.Parallel()
	for _, site := range inEachOrder("KEYSAT\nquota 1000000 month", "KEYSAT\nquota 100 total") {
		f, key := startNodes(t, setup{app: countingIn(redistest.Start(t).URL).app, site: site}), issue().key
		for i := range 100 {
			f[i%len(f)].spend(1, key)
		}
		f[0].get("/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	}
}

func TestExplainKnowsWhatAnObserverCannotCharge(t *testing.T) {
	t.Parallel()
	g, key := start(t, setup{site: inEachOrder("KEYSAT\npublic /docs", "KEYSAT\nmode observe\nquota 1 total")[0]}), issue().key
	g.spend(1, key)
	g.prints(g.explaining("/", key), "would deny")
	out := g.prints(g.explaining("/docs", key), "none, since an enforcing block")
	equal(t, "a denial on the public route", strings.Contains(out, "would deny"), false)
}
