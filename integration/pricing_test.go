package integration

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func (g *gateway) credit(id string, units int, flags ...string) {
	g.t.Helper()
	creditJSON[customers.Credited](g, append([]string{id, strconv.Itoa(units)}, flags...)...)
}

// comesToBill waits until the invoice has "<used>|<from_credit>|<overage>" for all time.
func (g *gateway) comesToBill(id, want string) {
	g.t.Helper()
	eventually(g.t, "the bill is "+want, func() bool {
		return g.csvColumns("used from_credit overage", "usage", id, "--by", "total") == want
	})
}

// drain has each of some clients ask its node until it is refused, and returns how many requests passed.
func (f nodes) drain(key string, clients int, onPass func(passed int64)) int64 {
	var passed atomic.Int64
	var all sync.WaitGroup
	for i := range clients {
		all.Go(func() {
			for f[i%len(f)].get("/", key).status == 200 {
				onPass(passed.Add(1))
			}
		})
	}
	all.Wait()
	return passed.Load()
}

func TestQuotaCreditsAndOverageAreExactUnderLoad(t *testing.T) {
	t.Parallel()
	const plan = "quota 5 month\nplan pro {\nquota 600 month overage 400\n}"
	test := func(t *testing.T, f nodes) {
		lic := issue("pro")
		f[0].credit(lic.id, 500, "--ref", "late")
		f[len(f)-1].credit(lic.id, 300, "--ref", "soon", "--expires", "1d")
		equal(t, "served", f.drain(lic.key, 24, func(int64) {}), 1800)
		f[0].comesToBill(lic.id, "1800|800|400")
		equal(t, "the statement", f[0].csvColumns("ref spent left", "credit", lic.id), "late|500|0; soon|300|0")

		for _, g := range f { // each has just refused, and obeys a top-up at once
			g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
			f[0].credit(lic.id, 1)
			g.get("/", lic.key).is(200).has("X-License-Credits", "0").has("X-License-Overage", "")
		}
		f[0].credit(lic.id, 100_000, "--ref", "refunded")
		for _, g := range f {
			g.spend(3, lic.key)
		}
		f[0].cli(f[0].manage("credit", lic.id, "--withdraw", "refunded")...)
		for _, g := range f { // whatever it had leased
			g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
		}
		f[0].comesToBill(lic.id, fmt.Sprintf("%d|%d|400", 1800+4*len(f), 800+4*len(f)))
	}
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		test(t, nodes{start(t, setup{license: metered + plan})})
	})
	t.Run("Redis", func(t *testing.T) {
		t.Parallel()
		test(t, startNodes(t, onRedis(redistest.Start(t).URL, "", plan)))
	})
}

func TestCreditsAndOverageThroughKillsAndReloads(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		const clients = 4
		s := setup{app: app, license: metered + "quota 400 month overage 400"}
		g, lic := start(t, s), issue()
		g.credit(lic.id, 600)
		g.kill()
		g.run()
		var served int64
		const kills = 5
		for range kills {
			served += nodes{g}.drain(lic.key, clients, func(passed int64) {
				if passed == 230 {
					g.kill()
				}
			})
			g.run()
			g.reload(s)
		}
		served += nodes{g}.drain(lic.key, clients, func(int64) {})
		if served > 1400 || served < 1400-kills*clients { // a kill may take the answer of a request that it has charged
			t.Errorf("%d were served", served)
		}
		g.comesToBill(lic.id, "1400|600|400")
	})
}

func TestCreditsExpireSoonestFirstAndARefundTakesNone(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g, lic := start(t, newPricingUpstream(t).site(app, metered+"quota 4 month\ncost 6 from X-Units\nrefund 429")), issue()
		g.credit(lic.id, 10, "--ref", "kept")
		g.credit(lic.id, 5000, "--ref", "brief", "--expires", "10s")
		g.get("/?status=429", lic.key).is(429)
		equal(t, "after a refund", g.figures(lic.key, "used", "credits")+" "+fmt.Sprint(g.limit(lic.key, "quota").Remaining), "0 5010 4")
		g.get("/?units=7", lic.key).paid("0", "5007", "")
		eventually(t, "the grant expires", func() bool { return g.figures(lic.key, "credits") == "10" })
		g.get("/?units=6", lic.key).paid("0", "4", "")
		g.get("/?units=1", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
		equal(t, "the statement", g.csvColumns("ref spent expired left", "credit", lic.id), "kept|6|0|4; brief|3|4997|0")
	})
}

// A test cannot move the gateway's clock, so it moves the row, as a node with a later one would.
func TestAStreamSettlesAcrossTheTurnOfAPeriod(t *testing.T) {
	t.Parallel()
	redis, u := redistest.Start(t), newPricingUpstream(t)
	g, lic := start(t, u.site(onRedis(redis.URL, "", "").app, metered+"quota 30 day overage\ncost 0 from X-Units")), issue()
	g.credit(lic.id, 15)
	g.get("/?units=10", lic.key).is(200)
	g.get("/", lic.key).is(200) // which reports nothing, and so costs 0
	stream := g.openStream("/?wait&trailer=50", lic.key)
	g.comesToBill(lic.id, "10|0|0")

	key := "tollgate:usage:{" + lic.id + "}"
	row := must(ledger.Decode(must(redis.Client.HGet(t.Context(), key, "default").Bytes())))
	row.Advance(row.Hour + 24)
	for _, past := range row.Past {
		check(t, redis.Client.HSet(t.Context(), "tollgate:past:{"+lic.id+"}", fmt.Sprint(past.Start, "ddefault"), past.Used).Err())
	}
	check(t, redis.Client.HSet(t.Context(), key, "default", row.Encode()).Err())
	g.get("/?units=4", lic.key).paid("26", "15", "")

	u.release()
	must(io.ReadAll(stream))
	g.comesToBill(lic.id, "64|15|15")
	equal(t, "the days", g.csvColumns("used from_credit overage", "usage", lic.id, "--by", "day"), "60|15|15; 4|0|0")
}

func TestAHoldOfNothingStillStopsAtTheQuota(t *testing.T) {
	t.Parallel()
	g, key := start(t, newPricingUpstream(t).site("", metered+"quota 30 month\ncost 0 from X-Units")), issue().key
	g.bills("/", 0)
	g.get("/?units=29", key).is(200)
	g.get("/?units=5", key).is(200)
	g.get("/?units=5", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.hasUsed(key, 34)
}

func TestEventsOfCreditsAndOverage(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, setup{app: app, global: logEvents, license: metered + "quota 2 month\nplan pro {\nquota 0 month overage\n}"})
		f, lic, pro := nodes{g}, issue(), issue("pro")
		for topUp := 1; topUp <= 2; topUp++ {
			g.credit(lic.id, 10)
			g.spend(7+2*(2-topUp), lic.key)
			f.drainQuotaEvents(2)
			equal(t, "warnings with 3 left", f.emitted("license_credits_low", lic.id), topUp-1)
			g.spend(1, lic.key)
			eventually(t, "the credits are low", func() bool { return f.emitted("license_credits_low", lic.id, `"credits":2`, `"percent":80`) == topUp })
			g.allows(2, "/", lic.key).is(402)
			eventually(t, "they are gone", func() bool { return f.emitted("license_credits_spent", lic.id, `"credits":0`) == topUp })
		}
		g.credit(pro.id, 1)
		g.spend(1, pro.key)
		g.credit(pro.id, 1) // before the next round of checks
		g.spend(1, pro.key)
		eventually(t, "each grant is gone", func() bool { return f.emitted("license_credits_spent", pro.id) == 2 })
		equal(t, "overage too early", f.emitted("license_overage_started"), 0)
		g.spend(1, pro.key)
		f.comeToEmit("license_overage_started", pro.id, `"overage":1`, `"overage_limit":-1`, `"period":"month"`)

		g.restart()
		g.get("/", lic.key).is(402)
		g.spend(1, pro.key)
		f.drainQuotaEvents(2)
		equal(t, "after a restart", fmt.Sprint(f.emitted("license_credits_low", lic.id), f.emitted("license_credits_spent", lic.id), f.emitted("license_overage_started")), "2 2 1")
	})
}

func TestCreditsMoveToRedisAndOutlastItsData(t *testing.T) {
	t.Parallel()
	const rules = metered + "quota 2 month overage"
	redis := redistest.Start(t)
	g, lic, unused := start(t, setup{license: rules}), issue(), issue()
	g.spend(3, lic.key)
	g.credit(lic.id, 10, "--ref", "order")
	g.spend(2, lic.key)
	g.moves(5, g.manage("migrate", "--redis", redis.URL)...)
	g.spend(3, lic.key)
	g.credit(unused.id, 7)
	g.reload(setup{license: rules, app: countingIn(redis.URL).app})
	g.moves(3, g.manage("migrate")...)
	g.moves(0, g.manage("migrate")...)
	equal(t, "the ref adds again", creditJSON[customers.Credited](g, lic.id, "10", "--ref", "order").Added, false)
	equal(t, "the credits", g.figures(lic.key, "credits")+" "+g.figures(unused.key, "credits"), "5 7")
	g.comesToBill(lic.id, "8|5|1")

	g.spend(1, lic.key)
	g.comesToBill(lic.id, "9|6|1")
	check(t, redis.Client.FlushAll(t.Context()).Err())
	g.comesToBill(lic.id, "9|6|1")
	equal(t, "the credits that are put back", g.figures(lic.key, "credits"), "4")
}

func TestOverageWaitsForOlderNodes(t *testing.T) {
	t.Parallel()
	redis, ctx := redistest.Start(t), t.Context()
	g, lic := start(t, onRedis(redis.URL, "", "quota 2 month overage")), issue()
	const heartbeats = "tollgate:nodes:{fleet}"
	_, secretMAC, _ := strings.Cut(redis.Client.HVals(ctx, heartbeats).Val()[0], " ")
	check(t, redis.Client.HSet(ctx, heartbeats, "older", fmt.Sprint(time.Now().Add(time.Hour).Unix(), " ", secretMAC)).Err())
	eventually(t, "the node is seen", func() bool {
		return strings.Contains(g.cli(g.manage("status", "--format", "json")...), `"nodes_without_records": 1`)
	})
	g.allows(2, "/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	equal(t, "warnings", g.log.count("quotas serve no overage for now"), 1)
	equal(t, "the row's format", must(redis.Client.HGet(ctx, "tollgate:usage:{"+lic.id+"}", "default").Bytes())[0], 1)

	check(t, redis.Client.HDel(ctx, heartbeats, "older").Err())
	nodes{g}.comeToAnswer(lic.key, 200)
	g.comesToBill(lic.id, "3|0|1")
}
