package integration

import (
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// twoQuotas is a site with two blocks on one meter. The one for /large has the first
// quota, and the one for all else has the second and the usage endpoint. The paths /dear
// and /large/dear cost 100.
func twoQuotas(large, small int) string {
	const block = "handle %s {\nlicense {\n%scost /dear 100\ncost /large/dear 100\nquota %d total\n}\nreverse_proxy UPSTREAM\n}\n"
	return fmt.Sprintf(block, "/large*", "KEYSAT\n", large) + fmt.Sprintf(block, "", metered, small)
}

// onEachStore runs test with the global options for the embedded store, and for a new Redis.
func onEachStore(t *testing.T, test func(t *testing.T, app string)) {
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		test(t, "")
	})
	t.Run("Redis", func(t *testing.T) {
		t.Parallel()
		test(t, onRedis(redistest.Start(t).URL, "", "").app)
	})
}

func TestKillLoop(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		const quota, kills, clients = 2000, 8, 4
		g, lic := start(t, setup{app: app, license: metered + fmt.Sprintf("quota %d total", quota)}), issue()
		// load goes on until each client has failed, and returns the number that passed.
		load := func(failure int, killAt int64) int64 {
			var passed atomic.Int64
			var all sync.WaitGroup
			for range clients {
				all.Go(func() {
					r := g.get("/", lic.key)
					for ; r.status == 200; r = g.get("/", lic.key) {
						if passed.Add(1) == killAt {
							g.kill()
						}
					}
					r.is(failure)
				})
			}
			all.Wait()
			return passed.Load()
		}
		var used int64
		for round := range int64(kills) {
			before := g.upstream.calls.Load()
			answered := load(0, 1+round*round*7)
			g.run()
			// Only a request that has reached the upstream and got no answer may go either way.
			q, forwarded := g.limit(lic.key, "quota"), g.upstream.calls.Load()-before
			if added := q.Used - used; added < answered || added > forwarded || q.Held != 0 {
				t.Fatalf("after kill %d: got %+v, with %d used before, %d answered and %d forwarded", round+1, q, used, answered, forwarded)
			}
			used = q.Used
		}
		equal(t, "passed after the last kill", load(402, 0), quota-used)
		line := g.billed(lic.id)
		equal(t, "billed", line.Used, quota)
		equal(t, "unaccounted", *line.Unaccounted, 0)
	})
}

func TestAKillCostsTheSmallerQuotaNothing(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g, key := start(t, setup{app: app, site: twoQuotas(1_000_000, 100)}), issue().key
		g.allows(2, "/large", key).passes()
		g.kill()
		g.run()
		g.hasUsed(key, 3)
		g.allows(97, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	})
}

func TestAKillRefundsWhatIsUnderWayAndKeepsRates(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g := start(t, setup{app: app, license: metered + "quota 3 total\nconcurrency 1\nplan slow {\nrate 2 1h\n}"})
		key, slow := issue().key, issue("slow").key
		g.spend(2, slow)
		g.spend(1, key)
		eventually(t, "the slot is free", func() bool { return g.limit(key, "concurrency").Used == 0 })
		answer, _ := g.hold(key)
		g.kill()
		(<-answer).is(0)
		g.run()
		g.hasUsed(key, 1)
		g.get("/", slow).denied(429, "RATE_LIMITED")
		g.get("/", key).passes()
	})
}

// SIGABRT has Go's runtime end the process as it does after a panic: it stops all goroutines, and runs nothing deferred.
func TestACrashOfTheRuntimeCostsNothing(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		g, key := prepare(t, setup{app: app, license: metered + "quota 100_000 total"}), issue().key
		g.env = []string{"GOTRACEBACK=none"} // newLog could take the stacks for a panic
		g.run()
		g.spend(7, key)
		g.signal(syscall.SIGABRT)
		<-g.exited
		equal(t, "exit status", g.cmd.ProcessState.ExitCode(), 2)
		g.run()
		q := g.limit(key, "quota")
		equal(t, "used", q.Used, 7)
		equal(t, "held", q.Held, 0)
	})
}

func TestANodeKilledWhileRedisIsDownLosesNothing(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := onRedis(server.URL, "", "quota 20_000 total\ncost /rest 19_985")
	g, other, lic := start(t, s), start(t, s), issue()
	g.spend(10, lic.key)
	server.Stop()
	g.spend(5, lic.key)
	g.kill()
	g.run()
	g.kill() // before it could store anything
	g.run()
	server.Restart()
	nodes{other, g}.agree(lic.key, 15)
	other.decides("/rest", lic.key).passes()
	g.decides("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	line := other.billed(lic.id)
	equal(t, "billed", line.Used, 20_000)
	equal(t, "unaccounted", *line.Unaccounted, 0)
}

func TestMigrateAfterAKill(t *testing.T) {
	t.Parallel()
	const quota = "quota 100_000 total"
	url := redistest.Start(t).URL
	g, lic := start(t, setup{license: metered + quota}), issue()
	g.spend(7, lic.key)
	g.kill()
	command := []string{"license", "migrate", "--data-dir", g.dataDir(), "--redis", url}
	equal(t, "unaccounted", g.moves(7, command...).Unaccounted, 0)
	g.moves(0, command...)
	g.run()
	g.hasUsed(lic.key, 7)
	g.reload(onRedis(url, "", quota))
	g.hasUsed(lic.key, 7)
}
