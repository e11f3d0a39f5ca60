package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const (
	redisIsDown = "Redis is down"
	redisIsBack = "Redis answers again"
	redisIsNew  = "REDIS HAS LOST ITS DATA"
)

func TestFleetStaysExactThroughAnOutage(t *testing.T) {
	t.Parallel()
	const quota = "quota 1000 total"
	// run begins an outage under load, and ends it once all nodes have noticed.
	run := func(t *testing.T, s setup, begin, end func()) nodes {
		f, key, revoked := startNodes(t, s), issue().key, issue()
		f[0].revoke(revoked.id)
		f.comeToAnswer(revoked.key, 403)
		got := f.load(key, func() {
			begin()
			f.comeToSay(redisIsDown)
			f[1].get("/", revoked.key).denied(403, "LICENSE_REVOKED")
			end()
		})
		equal(t, "passed or unavailable", got[200]+got[503], 600)
		f.comeToSay(redisIsBack)
		f.agree(key, int64(got[200]))
		f.useUp(key, 1000)
		equal(t, "forwarded", f.forwarded(), 1000)
		f.agree(key, 1000)
		nodes{start(t, s)}.comeToAnswer(revoked.key, 403)
		return f
	}
	t.Run("paused", func(t *testing.T) {
		t.Parallel()
		server := redistest.Start(t)
		s := onRedis(server.URL, "", quota)
		s.app = strings.Replace(s.app, "timeout 10s", "timeout 1s", 1)
		run(t, s, server.Pause, server.Resume)
	})
	t.Run("restarted", func(t *testing.T) {
		t.Parallel()
		server := redistest.Start(t)
		f := run(t, onRedis(server.URL, "", quota), server.Stop, server.Restart)
		equal(t, "reports of lost data", f[0].log.count(redisIsNew), 0)
	})
	t.Run("restarted empty", func(t *testing.T) {
		t.Parallel()
		server := redistest.Start(t)
		run(t, onRedis(server.URL, "", quota), server.Stop, server.RestartEmpty).comeToSay(redisIsNew)
	})
	t.Run("failed over", func(t *testing.T) {
		t.Parallel()
		set := redistest.StartSentinels(t)
		f := run(t, onRedis(set.URL, "", quota), func() { set.AwaitReplica(); set.Master.Stop() }, set.Failover)
		equal(t, "reports of lost data", f[0].log.count(redisIsNew), 0)
	})
}

func TestFleetSpendsWhatItHoldsThenDenies(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	// With fewer than 10,000 units left, a node would return its lease after an idle second.
	f := startNodes(t, onRedis(server.URL, "", "plan paid {\nquota 20_000 total\n}"))
	paid, free := issue("paid").key, issue()
	f.comeToAnswer(paid, 200)
	server.Stop()
	f.comeToSay(redisIsDown)
	for _, g := range f {
		g.get("/", paid).passes()
		nodes{g}.comeToAnswer(paid, 503)
		g.get("/", issue("paid").key).denied(503, "VALIDATION_ERROR")
		g.allows(4, "/", free.key).passes()
	}
	passed := f.forwarded() - 15
	server.Restart()
	f.agree(paid, passed)
	eventually(t, "the calls without limits are billed", func() bool {
		lines := f[0].bill(free.id, "--by", "total")
		return len(lines) == 1 && lines[0].Used == 15
	})
}

func TestFleetCountsAloneAndSettlesOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	f := startNodes(t, onRedis(server.URL, "on_error allow", "quota 1000 total\nplan trial {\nquota 2 total\n}"))
	key, trial := issue().key, issue("trial").key
	equal(t, "passed", f.load(key, server.Stop)[200], 600)
	for _, g := range f {
		g.allows(2, "/", trial).denied(402, "USAGE_LIMIT_EXCEEDED")
	}
	for range 2 {
		server.Restart()
		f.agree(key, 600)
		f.agree(trial, 6)
	}
	f[0].restart()
	f.useUp(key, 6+1000)
	f.agree(key, 1000)
}

func TestNodeStartsWithRedisDown(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	g, paid, revoked := start(t, onRedis(server.URL, "", "plan paid {\nquota 5 total\n}")), issue("paid").key, issue()
	g.revoke(revoked.id)
	server.Stop()
	g.restart()
	g.get("/", issue().key).passes()
	g.get("/", revoked.key).denied(403, "LICENSE_REVOKED")
	g.get("/", paid).denied(503, "VALIDATION_ERROR")

	server.RestartEmpty()
	nodes{g}.comeToSay(redisIsNew)
	nodes{g}.comeToAnswer(paid, 200)
	g.allows(4, "/", paid).denied(402, "USAGE_LIMIT_EXCEEDED")
}
