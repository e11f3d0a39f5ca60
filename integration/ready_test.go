package integration

import (
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const readySite = "KEYSAT\nready_endpoint /ready"

func (g *gateway) comesToBeReady() {
	g.t.Helper()
	eventually(g.t, "the node is ready", func() bool { return g.get("/ready", "").status == 200 })
	g.cli(g.manage("status", "--ready")...)
}

// isNotReady asks both the endpoint and the command.
func (g *gateway) isNotReady(reason string) {
	g.t.Helper()
	eventually(g.t, "the node is not ready: "+reason, func() bool {
		r := g.get("/ready", "")
		return r.status == 503 && strings.Contains(r.body, reason)
	})
	g.fails(reason, g.manage("status", "--ready")...)
}

func probedOn(url string) setup { return onRedis(url, "", ownKeys+"ready_endpoint /ready\n") }

func TestReadyFailsOnceAStopBegins(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: readySite, global: "shutdown_delay 1h"})
	g.get("/ready", "").is(200).says(`{"ready":true}`)
	g.get("/ready/", "").denied(401, "MISSING_LICENSE")
	g.reload(setup{license: readySite + "\nquota 9 day", global: "shutdown_delay 1h"})
	g.comesToBeReady()
	check(t, g.cmd.Process.Signal(syscall.SIGTERM))
	g.isNotReady("stopping")
	g.get("/", issue().key).passes()
	equal(t, "calls to the application", g.upstream.calls.Load(), 1)
	g.kill()
}

func TestAGatewayWithoutItsStoreAnswersNoProbe(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: readySite})
	g.terminate()
	g.write("caddy/tollgate/tollgate.db", strings.Repeat("no store ", 4096))
	g.fails("tollgate.db", "run", "--config", "Caddyfile")
	g.fails("no server answers", g.manage("status", "--ready")...)
}

func TestANewNodeIsReadyOnceItHasReadItsFleet(t *testing.T) {
	t.Parallel()
	server, revoked := redistest.Start(t), issue()
	first := start(t, probedOn(server.URL))
	first.comesToBeReady()
	first.revoke(revoked.id)
	k := vendor{first}.create("")
	server.Stop()
	second := start(t, probedOn(server.URL))
	second.isNotReady("revocations have not been read")
	nodes{first}.comeToSay("Redis is down")
	first.get("/ready", "").is(200)
	server.Restart()
	second.comesToBeReady()
	server.Stop() // so what follows is from the node's own copies
	second.get("/", revoked.key).denied(403, "LICENSE_REVOKED")
	equal(t, "the customers", vendor{second}.list(`"find":"`+k.LicenseID+`"`), k.LicenseID)
	second.get("/ready", "").is(200)
}

func TestANodeThatCannotReadTheRecordsIsNotReady(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	withSecret := func(lines string) setup {
		s := probedOn(server.URL)
		s.app = strings.Replace(s.app, "secret of-the-fleet", lines, 1)
		return s
	}
	first := start(t, probedOn(server.URL))
	k := vendor{first}.create("")
	for name, s := range map[string]setup{
		"another secret":      withSecret("secret mistyped"),
		"no secret":           withSecret(""),
		"no right to listing": probedOn(server.AddAccount("on ~* +@all -zrangebylex")),
	} {
		g := start(t, s)
		g.isNotReady("the fleet's records")
		equal(t, name+" is warned of at loading", g.log.has("`secret` is not"), name == "no secret")
		g.terminate()
	}

	// A rolling change of the secret leaves the nodes that have yet to be replaced in service.
	next := start(t, withSecret("secret the-new-one\nprevious_secret of-the-fleet"))
	next.comesToBeReady()
	nodes{first}.comeToSay("LICENSE RECORDS CANNOT BE READ")
	for _, g := range (nodes{first, next}) {
		g.get("/ready", "").is(200)
		g.get("/", k.Key).passes()
	}
}

func TestANewNodeIsReadyOnceItsControlPlaneHasAnswered(t *testing.T) {
	t.Parallel()
	plane, revoked := startControlPlane(t), issue()
	plane.call("admin", "POST", "/revoke", `{"license_id":"`+revoked.id+`"}`).is(200)
	plane.kill()
	g := start(t, setup{license: readySite, app: plane.option()})
	g.isNotReady("control plane")
	plane.run()
	g.comesToBeReady()
	g.get("/", revoked.key).denied(403, "LICENSE_REVOKED")
	plane.kill()
	g.restart()
	g.get("/ready", "").is(200)
}

func TestAProbeByAddress(t *testing.T) {
	t.Parallel()
	const warning = "ready_endpoint answers only for its site's host names"
	g := prepare(t, setup{license: readySite})
	equal(t, "a site with a host is warned of", strings.Contains(g.warnings(setup{license: readySite}), warning), true)
	g.takeAnyHost()
	g.run()
	probe := g.request(http.MethodGet, "/ready", "", nil, "User-Agent: kube-probe/1.34")
	probe.Host = "192.0.2.7:8080"
	g.do(probe).is(200).says(`{"ready":true}`)
	equal(t, "a site for any host is warned of", g.log.has(warning), false)
}

func TestAQuestionAboutTheReadyPathIsJudged(t *testing.T) {
	behindEachProxy(t, setup{license: readySite}, func(_ *testing.T, _ string, front, g *gateway) {
		front.get("/ready", "").denied(401, "MISSING_LICENSE")
		g.get("/ready", "", "X-License-Direct: 1").is(200).says(`"ready":true`)
	})
}
