package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestMaxUsesWithoutAToken(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "ttl 1s\nmax_calls 1000 1s") + "\nquota 1000 month\nusage_endpoint /usage"})
	lic := kg.Add(keygentest.License{Uses: 30, MaxUses: new(50)})
	equal(t, "admitted", atOnce(60, func(int) *reply { return g.get("/", lic.Key) })[200], 20)
	g.restart()
	g.get("/", lic.Key).denied(402, "USAGE_LIMIT_EXCEEDED").says("lifetime cap of 50")
	body := g.get("/usage", lic.Key).is(200).body
	equal(t, "the cap in "+body, strings.Contains(body, `"limit":50,"used":50,"held":0,"remaining":0,"resets_at":null,"source":"max_uses"`), true)
	equal(t, "the quota in "+body, strings.Contains(body, `"limit":1000,"used":20,`), true)
	equal(t, "the cap's meter on the bill", strings.Contains(g.cli("license", "usage", "--address", g.admin()), "@keygen"), false)

	kg.Update(lic.Key, func(l *keygentest.License) { l.Uses = 0 })
	eventually(t, "the reset applies", func() bool { return g.get("/", lic.Key).status == 200 })
	equal(t, "admitted after the reset", atOnce(60, func(int) *reply { return g.get("/", lic.Key) })[200], 29)
}

func TestUsageIsReportedAfterAKill(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	every := func(interval string) setup {
		return setup{license: keygenBlock(kg, "token "+kg.Token+"\nreport_usage "+interval)}
	}
	g := start(t, every("1h"))
	lic := kg.Add(keygentest.License{Uses: 3})
	equal(t, "admitted", atOnce(7, func(int) *reply { return g.get("/", lic.Key) })[200], 7)
	g.cli("license", "usage", "--address", g.admin()) // stores what is in memory
	g.kill()
	g.configure(every("1s"))
	g.run()
	eventually(t, "Keygen has the uses", func() bool { return kg.Uses(lic.Key) == 10 })
	g.keepsSecret(lic.Key)
	equal(t, "the token in the log", g.log.has(kg.Token), false)
}

func TestFleetReportsEachUseOnce(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	s := setup{
		app:     "secret of-the-fleet\nredis " + redistest.Start(t).URL + " {\ntimeout 10s\n}",
		license: keygenBlock(kg, "token "+kg.Token+"\nreport_usage 1s\nmax_calls 1000 1s"),
	}
	nodes := []*gateway{start(t, s), start(t, s)}
	lic := kg.Add(keygentest.License{Uses: 5, MaxUses: new(100)})
	send := func(i int) *reply { return nodes[i%2].get("/", lic.Key) }
	equal(t, "admitted", atOnce(30, send)[200], 30)
	eventually(t, "Keygen has the uses", func() bool { return kg.Uses(lic.Key) == 35 })
	admitted := 0
	eventually(t, "the cap is reached", func() bool {
		admitted += atOnce(40, send)[200]
		return kg.Uses(lic.Key) == 100
	})
	equal(t, "admitted up to the cap", admitted, 65)
}

func TestRecipeOfThreePlans(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := startRecipe(t, "three plans on Keygen",
		"{env.KEYGEN_ACCOUNT}", kg.Account+"\nurl "+kg.URL, "{env.KEYGEN_PUBLIC_KEY}", kg.PublicKey, "{env.KEYGEN_PRODUCT}", kg.Product,
		"{env.KEYGEN_TOKEN}", kg.ProductToken(kg.Product), "30s", "1s")
	trial := kg.Add(keygentest.License{MaxUses: new(1)})
	g.get("/v1/export", trial.Key).denied(403, "FEATURE_DISABLED")
	g.get("/v1/search", trial.Key).has("X-RateLimit-Remaining", "0").passes()
	g.get("/v1/search", trial.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
	for plan, rate := range map[string]string{"PRO": "50", "ENTERPRISE": "200"} {
		lic := kg.Add(keygentest.License{Entitlements: []string{plan}})
		equal(t, "plan", g.get("/v1/export", lic.Key).has("X-RateLimit-Limit", rate).passes().Header.Get("X-License-Plan"), plan)
		eventually(t, "Keygen has the use", func() bool { return kg.Uses(lic.Key) == 1 })
	}
}
