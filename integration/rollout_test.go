package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// prints runs a license command against the gateway, and checks its output.
func (g *gateway) prints(args []string, texts ...string) string {
	g.t.Helper()
	out := g.cli(append(append([]string{"license"}, args...), "--address", g.admin())...)
	for _, text := range texts {
		if !strings.Contains(out, text) {
			g.t.Errorf("license %s does not say %q:\n%s", args[0], text, out)
		}
	}
	return out
}

func (g *gateway) explaining(path string, more ...string) []string {
	return append([]string{"explain", "http://" + g.address + path}, more...)
}

func TestObserveForwardsAndReports(t *testing.T) {
	t.Parallel()
	site := func(mode string) setup {
		return setup{site: "log\nlicense {\nKEYSAT\nmode " + mode + "\nrequire /pro pro\nquota 2 total\n}\n" +
			"reverse_proxy UPSTREAM {\nheader_up X-Seen {license.decision}/{license.would_deny.code}/{license.error.code}\n}"}
	}
	g := start(t, site("observe"))
	lic, other := issue(), issue()
	observed := func(path, key, code string) {
		t.Helper()
		got := g.get(path, key, "X-License-Id: forged").has("X-RateLimit-Limit", "").passes().Header
		equal(t, "placeholders", got.Get("X-Seen"), "would_deny/"+code+"/")
		equal(t, "identity and key", got.Get("X-License-Id")+got.Get("Authorization"), "")
		equal(t, "observed", g.metric(`tollgate_would_deny_total{code="`+code+`"}`), 1)
		equal(t, "denied", g.metric(`tollgate_decisions_total{code="`+code+`"}`), 0)
		eventually(t, "both logs have it", func() bool { return g.log.count(`"license_would_deny":"`+code+`"`) == 2 })
	}
	observed("/", "", "MISSING_LICENSE")
	observed("/pro", lic.key, "FEATURE_DISABLED")
	for range 2 {
		equal(t, "id", g.get("/", lic.key).passes().Header.Get("X-License-Id"), lic.id)
	}
	observed("/", lic.key, "USAGE_LIMIT_EXCEEDED")

	conn := g.openSocket(other.key)
	g.prints([]string{"revoke", other.id})
	eventually(t, "the stream is reported", func() bool { return g.log.has("would cut a stream") })
	check(t, conn.Write(t.Context(), websocket.MessageText, []byte("still here")))
	_, _, err := conn.Read(t.Context())
	check(t, err)
	check(t, conn.CloseNow())
	g.prints(g.explaining("/", other.key), "mode enforce would deny it with 403 LICENSE_REVOKED", "the revocation list")

	g.reload(site("enforce"))
	g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.keepsSecret(lic.key, other.key)
}

func TestARefusedReloadChangesNothing(t *testing.T) {
	t.Parallel()
	c, redis := startControlPlane(t), redistest.Start(t)
	g := start(t, setup{license: "KEYSAT\nfrom bearer\nfrom cookie lic\nquota 1 total", app: "secret the-first-secret\nredis " + redis.URL + "\n" + c.option()})
	spent := issue().key
	g.get("/", spent).passes()
	cookie := "Cookie: lic=" + must(http.ParseSetCookie(g.postKey(spent, "/").header.Get("Set-Cookie"))).Value

	// The upstream has this port. Caddy starts its apps in any order, so only some tries get as far as ours.
	g.configure(setup{site: "license {\nKEYSAT\n}\n}\nhttp://UPSTREAM {\nbind 127.0.0.1", app: "secret another-secret"})
	refuse := func() { g.fails("in use", "reload", "--config", "Caddyfile") }
	for range 10 {
		refuse()
		g.get("/", "", cookie).denied(402, "USAGE_LIMIT_EXCEEDED")
	}
	c.call("admin", "POST", "/kill", "").is(200)
	eventually(t, "the kill has arrived", func() bool { return g.get("/", spent).Error.Code == "LOCKDOWN" })
	for range 10 {
		refuse()
		g.get("/", issue().key).denied(503, "LOCKDOWN")
	}
	entries := g.audited()
	equal(t, "the audit log's last word", entries[len(entries)-1].Kind, "kill")
}

// A refused configuration has the port for a moment, beside the one in effect.
func TestARefusedReloadServesNoRequest(t *testing.T) {
	t.Parallel()
	const limited = "KEYSAT\nquota 10 total"
	g, lic := start(t, setup{license: limited}), issue()
	g.allows(10, "/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.client.Transport = &http.Transport{DisableKeepAlives: true}
	g.configure(setup{
		site: "license {\n" + limited + "\n}\nreverse_proxy UPSTREAM\n}\nhttp://UPSTREAM {\nbind 127.0.0.1",
		app:  "redis " + redistest.Start(t).URL,
	})
	statuses := g.statusesDuring(lic.key, func() {
		for range 20 {
			g.fails("in use", "reload", "--config", "Caddyfile")
		}
	})
	delete(statuses, 0) // the system resets what waits on a socket that Caddy closes
	equal(t, "kinds of answer", fmt.Sprint(slices.Collect(maps.Keys(statuses))), "[402]")
	equal(t, "calls to the upstream", g.upstream.calls.Load(), 10)
	equal(t, "billed", g.billed(lic.id).Used, 10)
}

func TestHeartbeatsOutlastARefusedReload(t *testing.T) {
	t.Parallel()
	c, other := startControlPlane(t), startControlPlane(t)
	g, key := start(t, setup{license: "KEYSAT", app: c.option()}), issue().key
	g.configure(setup{site: "license {\nKEYSAT\n}\n}\nhttp://UPSTREAM {\nbind 127.0.0.1", app: other.option()})
	for range 10 {
		g.fails("in use", "reload", "--config", "Caddyfile")
	}
	other.call("admin", "GET", "/sidecars", "").says(`"count":0`)
	c.call("admin", "POST", "/kill", "").is(200)
	nodes{g}.comeToCode(key, "LOCKDOWN")
}

func TestHeartbeatsOutlastAReloadThatCannotReadTheStore(t *testing.T) {
	t.Parallel()
	c, other := startControlPlane(t), startControlPlane(t)
	g := start(t, setup{license: "KEYSAT", app: c.option()})
	c.call("admin", "POST", "/revoke", `{"license_id":"`+issue().id+`"}`).is(200)
	const cursor = "control cursor"
	eventually(t, "the cursor is stored", func() bool { return bytes.Contains(must(os.ReadFile(g.storePath())), []byte(cursor)) })
	g.wipeSectorsWith(cursor)
	g.configure(setup{license: "KEYSAT", app: other.option()})
	g.fails("the store is damaged", "reload", "--config", "Caddyfile")
	c.call("admin", "POST", "/kill", "").is(200)
	nodes{g}.comeToCode(issue().key, "LOCKDOWN")
}

func TestExplain(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "handle_path /api/* {\nlicense {\nKEYSAT\npublic /health\nrequire /reports/* pro\nquota 1 total\n}\nreverse_proxy UPSTREAM\n}\n" +
		"handle {\nforward_auth UPSTREAM {\nuri /auth\n}\nreverse_proxy UPSTREAM\n}"})
	lic := issue()
	for range 2 {
		g.prints(g.explaining("/api/a", lic.key), "GET /api/a becomes GET /a", lic.id, "0 used, 1 left", "decision       allowed")
	}
	g.prints(g.explaining("/api/reports/1", lic.key), "403 FEATURE_DISABLED", "decided by     require /reports/* pro")
	g.prints(g.explaining("/api/a", `"Bearer `+lic.key+`"`), "decision       allowed")
	g.prints(g.explaining("/api/health"), "decision       public")
	g.prints(g.explaining("/api/a", "--format", "json"), `"code": "MISSING_LICENSE"`)
	g.prints(g.explaining("/api/a", "nonsense"), "INVALID_LICENSE")
	g.prints(g.explaining("/other", lic.key), "no license block guards this URL", "forward_auth is not run")
	equal(t, "upstream calls", g.upstream.calls.Load(), 0)

	g.get("/api/a", lic.key).passes()
	g.prints(g.explaining("/api/a", "-H", "Authorization: Bearer "+lic.key), "402 USAGE_LIMIT_EXCEEDED", "decided by     quota 1")
	g.fails("the URL must be whole", "license", "explain", "--address", g.admin(), lic.key, "/api/a")
	g.fails("no server listens", "license", "explain", "--address", g.admin(), "http://localhost:1/")
	g.keepsSecret(lic.key)
}

func TestExplainUsesUpNoClaim(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock("policy allow if true\nreplay_cache 1h")})
	token, workflow := mint(), "X-Correlation-ID: 7c9e6679-7425-40de-944b-e07fc1f90ae7"
	g.prints(g.explaining("/a", token, "-H", workflow), "decision       allowed")
	g.get("/a", token, workflow).passes()
	g.prints(g.explaining("/a", token, "-H", workflow), "POLICY_VIOLATION", "already made this request")
}

func TestStatusCommand(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: "KEYSAT\n" + keygenBlock(kg, "")})
	g.prints([]string{"status"}, "mode enforce", "keysat, offline, products: demo", "keygen, online", "not asked yet", g.dataDir()+": up")
	g.get("/", kg.Add(keygentest.License{}).Key).passes()
	g.prints([]string{"status"}, "up, last answer")
	kg.SetFault(keygentest.ServerError)
	g.get("/", "unknown").is(503)
	g.prints([]string{"status"}, "DOWN since")
	var status struct{ Issuers []struct{ Down bool } }
	check(t, json.Unmarshal([]byte(g.prints([]string{"status", "--format", "json"})), &status))
	equal(t, "one issuer, down", len(status.Issuers) == 1 && status.Issuers[0].Down, true)
}
