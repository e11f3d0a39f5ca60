package integration

import (
	"net/http"
	"testing"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// failover is a site whose primary is down.
func failover(blocks, errorRoute string) setup {
	return setup{site: "route {\n" + blocks + "\nreverse_proxy " + freeAddress() + "\n}\nhandle_errors 502 {\n" + errorRoute + "\n}"}
}

func TestWhatAStandbyServesIsCharged(t *testing.T) {
	t.Parallel()
	const block = "license {\n" + metered + "quota 5 total\nrate 100 1h\nconcurrency 1\n}\n"
	const standby = "reverse_proxy UPSTREAM"
	named := failover(block, "invoke standby")
	named.site += "\n}\n&(standby) {\n" + standby
	g := start(t, setup{license: "KEYSAT"})
	for name, s := range map[string]setup{
		"plain":            failover(block, standby),
		"in a handle":      failover(block, "handle {\n"+standby+"\n}"),
		"in a named route": named,
		"a repeated block": failover(block, block+standby),
		"two blocks":       failover(block+"license {\nKEYSAT\nrate 50 1m\n}", standby),
		"with an observer": failover("license {\nKEYSAT\nmode observe\n}\n"+block, standby),
	} {
		t.Log(name)
		g.reload(s)
		lic := issue()
		first := g.get("/", lic.key).has("X-RateLimit-Remaining", "4").has("Cache-Control", "private").passes()
		equal(t, name+": the id at the standby", first.Header.Get("X-License-Id"), lic.id)
		g.get("/status/503", lic.key).is(503)
		g.allows(4, "/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
		g.hasUsed(lic.key, 5)
		equal(t, name+": used of the rate", g.limit(lic.key, "rate").Used, 6)
		equal(t, name+": slots in use", g.limit(lic.key, "concurrency").Used, 0)
	}
}

func TestAStandbyIsChargedAsThePrimaryWouldBe(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, failover("uri strip_prefix /api\nlicense {\n"+metered+keygenBlock(kg, "")+
		"\npublic /open\nquota 100 total\ncost /export 10\n}\nlicense /apart {\nKEYSAT\nmeter apart\nquota 1 total\n}",
		"respond /sorry later 200\nreverse_proxy UPSTREAM"))
	lic := issue()
	g.get("/api/export", lic.key).passes()
	g.get("/open", lic.key).has("Cache-Control", "").passes()
	g.get("/sorry", lic.key).is(200).says("later")
	g.hasUsed(lic.key, 10)
	g.allows(1, "/apart", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.hasUsed(lic.key, 11)

	g.allows(2, "/", kg.Add(keygentest.License{MaxUses: new(2)}).Key).denied(402, "USAGE_LIMIT_EXCEEDED")

	awaitCut := streamsOn(nodes{g}, lic.key)
	g.cli(g.manage("revoke", lic.id)...)
	awaitCut()
}

func TestAStandbyAfterAChargedErrorIsFree(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\n" + metered + "quota 5 total\n}\nerror 404\nhandle_errors 404 {\nreverse_proxy UPSTREAM\n}"})
	key := issue().key
	g.get("/", key).has("Cache-Control", "private").passes()
	g.hasUsed(key, 1)
}

func TestAStandbyGivesAPreflightNoContent(t *testing.T) {
	t.Parallel()
	g := start(t, failover("license {\nKEYSAT\ncors_preflight\n}", "reverse_proxy "+cacheable(t)))
	preflight := g.request(http.MethodOptions, "/?Access-Control-Allow-Origin=*&X-Paid=1", "", nil,
		"Origin: http://a.example", "Access-Control-Request-Method: GET")
	got := g.do(preflight).is(200).has("Access-Control-Allow-Origin", "*").has("X-Paid", "")
	equal(t, "the size of the body", len(got.body), 0)
}
