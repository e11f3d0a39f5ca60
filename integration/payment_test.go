package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// figures returns some fields of the usage endpoint's answer, as JSON joined by spaces.
func (g *gateway) figures(key string, names ...string) string {
	g.t.Helper()
	var body map[string]json.RawMessage
	check(g.t, json.Unmarshal([]byte(g.get("/usage", key).is(200).body), &body))
	var values []string
	for _, name := range names {
		values = append(values, string(body[name]))
	}
	return strings.Join(values, " ")
}

func (r *reply) paid(remaining, credits, overage string) *reply {
	r.t.Helper()
	return r.has("X-RateLimit-Remaining", remaining).has("X-License-Credits", credits).has("X-License-Overage", overage)
}

func TestTheClientSeesItsOverage(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, newPricingUpstream(t).site(app, metered+"quota 10 month overage 8\ncost 3 from X-Units\nrefund 404"))
		key := issue().key
		g.get("/?units=8", key).paid("2", "", "")
		g.prints(g.explaining("/", key), "3 is only held", "X-Units", "404 5xx", "overage 0 of 8", "2 from the quota, 1 as overage")
		g.get("/?units=5&status=404", key).paid("2", "", "")
		got := g.get("/?units=5", key, "Origin: http://a.example").paid("0", "", "3").has("X-RateLimit-Limit", "10")
		equal(t, "exposed", strings.Contains(got.header.Get("Access-Control-Expose-Headers"), "X-License-Credits, X-License-Overage"), true)
		g.get("/?trailer=4", key).paid("0", "", "3")
		g.get("/", key).denied(402, "USAGE_LIMIT_EXCEEDED").paid("0", "", "").says("with its overage of 8, has 1 left, and this request costs 3", "it resets at")

		equal(t, "the figures", g.figures(key, "used", "from_credit", "overage", "credits", "credits_expire_at"), "17 0 7 0 null")
		g.get("/usage", key).says(`"from_credit":0,"overage":7,"overage_limit":8`,
			fmt.Sprintf(`"history":[{"date":%q,"used":17,"from_credit":0,"overage":7}]`, time.Now().UTC().Format(time.DateOnly)))
	})
}

func TestTheUpstreamsPaymentHeadersPassUnlessTheGatewayHasItsOwn(t *testing.T) {
	t.Parallel()
	const target = "/?h=X-License-Credits:9&h=X-License-Overage:9"
	g, plain, credited := start(t, newPricingUpstream(t).site("", "KEYSAT\nquota 5 month")), issue(), issue()
	g.credit(credited.id, 3)
	g.get(target, plain.key).paid("4", "9", "9")
	g.get(target, credited.key).paid("4", "3", "")
}

func TestALicenseWithNoLimitSeesItsUsage(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g, key := start(t, setup{app: app, license: metered + "cost 2"}), issue().key
		equal(t, "at first", g.figures(key, "limits", "used", "credits", "history"), "[] 0 0 []")
		g.spend(3, key)
		equal(t, "after three requests", g.figures(key, "used"), "6")
		g.get("/usage", key).says(`"used":6,"from_credit":0,"overage":0}]`)
	})
	t.Run("Redis is down", func(t *testing.T) {
		t.Parallel()
		link := redistest.Start(t).Proxy()
		g, key := start(t, setup{app: "redis " + link.URL, license: metered}), issue().key
		eventually(t, "the node has the records", func() bool { return strings.Contains(g.cli(g.manage("status")...), "in sync;") })
		g.spend(1, key)
		link.Cut()
		equal(t, "the figures", g.figures(key, "limits", "used", "overage", "credits", "history"), "[] null null null null")
	})
}

func TestAnObserverMakesNoOverage(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		u := newPricingUpstream(t)
		const enforcer, observer = metered + "quota 4 month overage", metered + "mode observe\nquota 1 month overage"
		g := start(t, u.site(app, enforcer))
		for _, blocks := range [][]string{{enforcer, observer}, {observer, enforcer}} {
			g.reload(u.site(app, blocks...))
			key := issue().key
			for _, overage := range []string{"", "", "", "", "1"} {
				g.get("/", key).is(200).has("X-License-Overage", overage)
			}
			equal(t, "used and overage", g.figures(key, "used", "overage"), "5 1")
		}
	})
}

func TestALateCostRaisesQuotaEvents(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		s := newPricingUpstream(t).site(app, reportedCost)
		s.global = logEvents
		g, warned, spent := start(t, s), issue(), issue()
		g.get("/?units=850", warned.key).is(200)
		g.get("/?trailer=1200", spent.key).is(200)
		nodes{g}.comeToEmit("license_quota_warning", warned.id, `"used":850`)
		nodes{g}.comeToEmit("license_quota_spent", spent.id, `"used":1200`)
	})
}

func TestTheBridgeServesOverage(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, setup{app: app, site: "license_bridge {\nrate_limit 0\nprofile capped {\nKEYSAT\nquota 1 month overage 2\n}\nprofile open {\nKEYSAT\nquota 0 month overage\n}\n}"})
		key := issue().key
		for used := 1; used <= 3; used++ {
			g.askBridge("check-access", "capped", key).says(`"valid":true`, fmt.Sprintf(`"remaining":%d`, 4-used))
			g.askBridge("record-use", "capped", key).is(200).says(fmt.Sprintf(`"remaining":%d,"localUses":%d`, 3-used, used))
		}
		g.askBridge("check-access", "capped", key).says(`"stateCode":"USAGE_LIMIT_EXCEEDED"`)
		g.askBridge("record-use", "capped", key).is(429).says("with its overage of 2, is used up")
		g.askBridge("record-use", "open", key).is(200).says(`"remaining":null,"localUses":4`)
	})
}
