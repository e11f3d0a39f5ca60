package integration

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func (g *gateway) comesToStatus(text string) {
	g.t.Helper()
	eventually(g.t, "the status says "+text, func() bool { return strings.Contains(g.cli("license", "status"), text) })
}

func TestStatusOfRedisAndTheControlPlane(t *testing.T) {
	t.Parallel()
	c, redis := startControlPlane(t), redistest.Start(t)
	s := onRedis(redis.URL, "", "")
	s.app += "\n" + c.option()
	g := start(t, s)
	g.comesToStatus("up; nodes: 1, with another secret: 0")
	g.comesToStatus(c.printed("url") + ": open")
	c.kill()
	g.comesToStatus(c.printed("url") + ": lockdown")
	redis.Stop()
	g.comesToStatus("redis          DOWN")
}

func TestObserveForwardsUnderAKill(t *testing.T) {
	t.Parallel()
	c, lic := startControlPlane(t), issue()
	g := start(t, setup{license: "KEYSAT\nmode observe", app: c.option()})
	c.call("admin", "POST", "/kill", "").is(200)
	g.comesToStatus(": killed")
	got := g.do(g.request(http.MethodPost, "/", lic.key, nil, "X-License-Id: forged")).passes()
	equal(t, "identity", got.Header.Get("X-License-Id"), "")
	equal(t, "observed", g.metric(`tollgate_would_deny_total{code="LOCKDOWN"}`), 1)
}

func TestObservingSpendsNoMoneyOnStrangers(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	g := v.front("mode observe")
	g.ask("/v1/chat/completions", "", chatBody("gpt-test", ""), "X-License-Id: forged", "X-License-Sponsor: "+v.sponsor).is(403)
	equal(t, "calls for a stranger", v.provider.Calls(), 0)
	g.chat(issue().key, "gpt-test", "").is(200)
}

func TestConsoleInAFleet(t *testing.T) {
	t.Parallel()
	s := consoleSetup()
	s.app = onRedis(redistest.Start(t).URL, "", "").app
	f, lic := startNodes(t, s), issue()
	for _, g := range f {
		g.get("/", lic.key).passes()
	}
	eventually(t, "one console has the use on all nodes", func() bool {
		return strings.Contains(f[0].console(consoleToken, `{"action":"license","license_id":"`+lic.id+`"}`).body, `"used":{"default":3}`)
	})
	eventually(t, "its health counts the nodes", func() bool {
		return strings.Contains(f[0].console(consoleToken, `{"action":"overview"}`).body, `"nodes":3`)
	})
	f[0].console(consoleToken, `{"action":"revoke","license_id":"`+lic.id+`"}`).is(200)
	f.comeToCode(lic.key, "LICENSE_REVOKED")
	f[1].console(consoleToken, `{"action":"restore","license_id":"`+lic.id+`"}`).is(200)
	f.comeToCode(lic.key, "")
}

func TestConsoleRanksManyLicensesInASmallAnswer(t *testing.T) {
	t.Parallel()
	g, nearest := start(t, consoleSetup()), issueWith(issuerKey, keysat.Terms{ExpiresAt: time.Now().Add(time.Hour)})
	g.useEach(append(issueMany(2000), nearest))
	g.allows(49, "/", nearest.key).is(402)
	var overview string
	eventually(t, "both lists have the license", func() bool {
		overview = g.console(consoleToken, `{"action":"overview"}`).body
		return strings.Count(overview, nearest.id) == 2
	})
	if len(overview) > 16<<10 {
		t.Errorf("the overview has %d bytes", len(overview))
	}
}
