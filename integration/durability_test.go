package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

func TestReloadKeepsWhatWasUsed(t *testing.T) {
	t.Parallel()
	limits := func(lines string) setup { return setup{license: metered + lines} }
	same := limits("quota 5 total\nrate 9 1h\nconcurrency 1")
	g, key := start(t, same), issue().key
	g.allows(1, "/", key).passes()
	answer, _ := g.hold(key)
	g.reload(same)
	g.get("/", key).denied(429, "CONCURRENCY_LIMITED")
	g.upstream.release()
	(<-answer).passes()
	g.reload(limits("quota 5 total\nrate 9 1h"))
	g.allows(2, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED")

	g.reload(limits("quota 3 total"))
	g.get("/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.reload(limits("quota 100 total\nrate 6 1h"))
	g.allows(1, "/", key).denied(429, "RATE_LIMITED")
	g.reload(limits(""))
	g.allows(3, "/", key).passes()
	g.reload(limits("quota 12 license_month"))
	g.allows(2, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
}

func TestSIGTERMLosesNothing(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: metered + "quota 100_000 total\nplan trial {\nquota 3 total\n}\nplan slow {\nrate 2 1h\n}"})
	key, trial, slow := issue().key, issue("trial").key, issue("slow").key
	g.allows(9, "/", key).passes()
	g.allows(3, "/", trial).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.allows(2, "/", slow).denied(429, "RATE_LIMITED")
	g.restart()
	g.hasUsed(key, 10)
	g.get("/", trial).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.get("/", slow).denied(429, "RATE_LIMITED")

	g.openSocket(key)
	g.get("/", key).passes()
	g.restart()
	g.hasUsed(key, 12)

	answer, _ := g.hold(key)
	stops := g.log.count("servers shutting down")
	go func() {
		defer g.upstream.release()
		for g.log.count("servers shutting down") == stops && t.Context().Err() == nil {
			g.get("/usage", key)
		}
	}()
	g.restart()
	(<-answer).passes()
	g.hasUsed(key, 13)
}

func TestUsageReachesTheDiskUnasked(t *testing.T) {
	t.Parallel()
	g, key := start(t, setup{license: metered + "quota 1_000_000 total"}), issue().key
	g.allows(499, "/", key).passes()
	const writes = `tollgate_store_writes_total{result="ok"}`
	before := g.metric(writes)
	if before > 250 {
		t.Errorf("%v writes for 500 requests", before)
	}
	// The first write to end may have begun before the last request.
	other := issue().key
	eventually(t, "routine writes have followed", func() bool {
		g.get("/status/500", other)
		return g.metric(writes) >= before+5
	})
	g.cutPower()
	q := g.limit(key, "quota")
	if q.Used != 500 || q.Held > q.Limit/200 {
		t.Errorf("got %+v, want 500 used and at most 0.5%% held", q)
	}
}

// A test cannot move the gateway's clock, so it dates the stored usage instead.
func TestPeriodsNeedNoResetJob(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: metered + "quota 5 month"})
	then := time.Now().UTC().AddDate(0, 0, -40)
	past, future := issue(), issue()
	db := must(bolt.Open(g.dataDir()))
	for id, at := range map[string]time.Time{past.id: then, future.id: time.Now().AddDate(0, 0, 40)} {
		row := ledger.Row{Cycle: ledger.Cycle{Anchor: 1}}
		row.Record(ledger.HourOf(at), 5)
		change := ledger.Change{Key: ledger.Key{License: id, Meter: "default"}, Apply: func([]byte) ([]byte, []ledger.Past, error) { return row.Encode(), nil, nil }}
		db.Update(t.Context(), []*ledger.Change{&change})
		check(t, change.Err)
	}
	check(t, db.Close())
	g.run()
	g.allows(5, "/", past.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.get("/", future.key).denied(402, "USAGE_LIMIT_EXCEEDED")

	var bill []struct{ Used int }
	check(t, json.Unmarshal([]byte(g.cli("license", "usage", "--address", g.admin(), "--format", "json", "--month", then.Format("2006-01"), past.id)), &bill))
	equal(t, "the past month's bill", fmt.Sprint(bill), "[{5}]")
}

func TestDamagedStoreIsRefusedAndLeftUntouched(t *testing.T) {
	t.Parallel()
	g, key := start(t, setup{license: metered + "quota 5 total"}), issue().key
	g.get("/", key).passes()
	g.terminate()
	path := g.storePath()
	sound := must(os.ReadFile(path))
	heads := 2 * os.Getpagesize()
	for name, damaged := range map[string][]byte{
		"empty": {}, "cut short": sound[:heads], "overwritten": bytes.Repeat([]byte("x"), len(sound)),
		"with its pages wiped": append(sound[:heads:heads], make([]byte, len(sound)-heads)...),
	} {
		check(t, os.WriteFile(path, damaged, 0o600))
		g.fails("the store is damaged", "run", "--config", "Caddyfile")
		equal(t, "a store "+name+" is untouched", bytes.Equal(must(os.ReadFile(path)), damaged), true)
	}
	check(t, os.WriteFile(path, sound, 0o600))
	g.run()
	g.hasUsed(key, 1)
}
