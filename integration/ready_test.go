package integration

import (
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const readySite = "KEYSAT\nready_endpoint /ready"

func TestReadyFailsOnceAStopBegins(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: readySite, global: "shutdown_delay 1h"})
	g.get("/ready", "").is(200).says(`{"ready":true}`)
	g.get("/ready/", "").denied(401, "MISSING_LICENSE")
	g.reload(setup{license: readySite + "\nquota 9 day", global: "shutdown_delay 1h"})
	g.get("/ready", "").is(200)
	check(t, g.cmd.Process.Signal(syscall.SIGTERM))
	eventually(t, "it is not ready", func() bool { return g.get("/ready", "").status == 503 })
	g.get("/ready", "").says("stopping")
	g.get("/", issue().key).passes()
	equal(t, "calls to the application", g.upstream.calls.Load(), 1)
	g.kill()
}

func TestANewNodeIsReadyOnceItHasReadItsFleet(t *testing.T) {
	t.Parallel()
	server, revoked := redistest.Start(t), issue()
	s := onRedis(server.URL, "", "")
	s.license = readySite
	first := start(t, s)
	first.cli(first.manage("revoke", revoked.id)...)
	server.Stop()
	second := start(t, s)
	second.get("/ready", "").is(503).says("not been read")
	first.get("/ready", "").is(200)
	server.RestartEmpty()
	eventually(t, "the new node is ready", func() bool { return second.get("/ready", "").status == 200 })
}

func TestAQuestionAboutTheReadyPathIsJudged(t *testing.T) {
	behindEachProxy(t, setup{license: readySite}, func(_ *testing.T, _ string, front, g *gateway) {
		front.get("/ready", "").denied(401, "MISSING_LICENSE")
		g.get("/ready", "", "X-License-Direct: 1").is(200).says(`"ready":true`)
	})
}
