package integration

import (
	"net/http"
	"strings"
	"testing"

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
