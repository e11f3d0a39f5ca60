package integration

import (
	"encoding/json"
	"testing"
)

// useEach makes one request with each key, and wants all to pass.
func (g *gateway) useEach(licenses []license) {
	g.t.Helper()
	const clients = 50
	atOnce(clients, func(client int) *reply {
		for i := client; i < len(licenses); i += clients {
			g.get("/", licenses[i].key).is(200)
		}
		return &reply{}
	})
}

func issueMany(n int) []license {
	licenses := make([]license, n)
	for i := range licenses {
		licenses[i] = issue()
	}
	return licenses
}

// billsEach checks that n licenses have each used as much, with nothing else on the bill.
func (g *gateway) billsEach(n int, used int64) {
	g.t.Helper()
	var bill []struct{ Used int64 }
	check(g.t, json.Unmarshal([]byte(g.cli("license", "usage", "--address", g.admin(), "--format", "json", "--by", "total")), &bill))
	equal(g.t, "licenses on the bill", len(bill), n)
	for _, line := range bill {
		if line.Used != used {
			g.t.Fatalf("a license has used %d, want %d", line.Used, used)
		}
	}
}

func TestIdleLicensesLeaveMemoryAndKeepTheirUsage(t *testing.T) {
	t.Parallel()
	// So small a cache has room for about 2,300 licenses' counters.
	g, licenses := start(t, setup{app: "cache_size 1MiB", license: metered + "quota 1000 total\nrate 2 1h"}), issueMany(3000)
	g.useEach(licenses)
	eventually(t, "idle licenses have left", func() bool { return g.metric("tollgate_active_licenses") <= 2304 })
	g.useEach(licenses)
	for _, l := range licenses[:20] {
		g.get("/", l.key).denied(429, "RATE_LIMITED")
	}
	g.billsEach(len(licenses), 2)
}

func TestUsageOfManyLicensesOutlastsAKill(t *testing.T) {
	t.Parallel()
	g, licenses := start(t, setup{license: metered + "quota 1_000_000 total\nrate 3 1h\nplan busy {\nrate unlimited\n}"}), issueMany(600)
	for range 3 {
		g.useEach(licenses)
	}
	// The first writes to end may have begun before the last request.
	const writes = `tollgate_store_writes_total{result="ok"}`
	other := issue("busy")
	before := g.metric(writes)
	eventually(t, "routine writes have followed", func() bool {
		g.get("/status/500", other.key)
		return g.metric(writes) >= before+5
	})
	g.kill()
	g.run()
	for _, l := range licenses {
		if q := g.limit(l.key, "quota"); q.Used != 3 || q.Held > q.Limit/100 {
			t.Fatalf("got %+v, want 3 used and at most 1%% held", q)
		}
	}
	g.get("/", licenses[0].key).denied(429, "RATE_LIMITED")
}
