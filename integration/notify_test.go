package integration

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// A receiver verifies webhooks as a vendor's server would.
type receiver struct {
	t           *testing.T
	url, secret string
	status      atomic.Int64

	mu       sync.Mutex
	attempts []notification
}

type notification struct {
	id, body string
	accepted bool
}

func newReceiver(t *testing.T, status int) *receiver {
	r := &receiver{t: t}
	r.status.Store(int64(status))
	server := httptest.NewServer(r)
	t.Cleanup(server.Close)
	r.url = server.URL + "/hooks/path-token"
	r.secret = "whsec_" + base64.StdEncoding.EncodeToString([]byte("the secret of "+server.URL))
	return r
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, err := io.ReadAll(req.Body)
	if err != nil { // its sender was killed
		return
	}
	if err := must(standardwebhooks.NewWebhook(r.secret)).Verify(body, req.Header); err != nil {
		r.t.Errorf("%s: %v", body, err)
	}
	status := int(r.status.Load())
	r.mu.Lock()
	defer r.mu.Unlock()
	r.attempts = append(r.attempts, notification{req.Header.Get("webhook-id"), string(body), status == http.StatusOK})
	w.WriteHeader(status)
}

func (r *receiver) option(events string) string {
	if events != "" {
		events = " {\nevents " + events + "\n}"
	}
	return "\nnotify " + r.url + " " + r.secret + events + "\n"
}

func (r *receiver) all() []notification {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.attempts)
}

// got returns the accepted notifications of an event that hold all of texts.
func (r *receiver) got(event string, texts ...string) []notification {
	texts = append(texts, `{"type":"`+event+`","timestamp":"`)
	return slices.DeleteFunc(r.all(), func(n notification) bool {
		return !n.accepted || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(n.body, text) })
	})
}

func (r *receiver) comesToGet(event string, texts ...string) notification {
	r.t.Helper()
	eventually(r.t, fmt.Sprint(event, texts, " is delivered"), func() bool { return len(r.got(event, texts...)) > 0 })
	return r.got(event, texts...)[0]
}

func (g *gateway) outboxes() []state.OutboxStatus {
	var status state.Status
	check(g.t, json.Unmarshal([]byte(g.cli(g.manage("status", "--format", "json")...)), &status))
	return status.Outboxes
}

func (g *gateway) reloadAt(s setup) {
	g.configure(s)
	g.cli("reload", "--force", "--config", "Caddyfile", "--address", g.admin())
	g.client.CloseIdleConnections()
}

func TestNotificationsOutlastAnOutageAndAKill(t *testing.T) {
	t.Parallel()
	down, up := newReceiver(t, http.StatusServiceUnavailable), newReceiver(t, http.StatusOK)
	g := start(t, setup{global: logEvents, app: down.option("") + up.option("license_created license_expiring"), license: ownKeys + "plan pro {\nquota 5 month\n}"})
	v := vendor{g}
	kept := v.create(`"email":"kept@example.com","name":"Kept Ltd","labels":{"crm":"7"},"entitlements":["pro"],"expires_at":"2099-01-01T00:00:00Z"`)
	created := up.comesToGet("license_created", kept.LicenseID, `"email":"kept@example.com"`, `"name":"Kept Ltd"`, `"labels":{"crm":"7"}`,
		`"state":"active"`, `"plan":"pro"`, `"expires_at":"2099-01-01T00:00:00Z"`)
	eventually(t, "the status has the failure", func() bool { return strings.Contains(g.outboxes()[0].LastError, "503") })

	gone := v.create(`"email":"gone@example.com","name":"Gone Ltd","labels":{"crm":"gone-label"}`)
	up.comesToGet("license_created", "gone@example.com")
	v.on(gone.LicenseID, "forget").is(200)
	v.on(kept.LicenseID, "revoke").is(200)
	g.kill()
	g.run()
	eventually(t, "the status has the four", func() bool { return g.outboxes()[0].Waiting == 4 })
	status := g.outboxes()[0]
	gauge := func(name string) float64 {
		return g.metric("tollgate_outbox_" + name + `{endpoint="` + status.Endpoint + `"}`)
	}
	eventually(t, "the metrics have the failure", func() bool { return gauge("up") == 0 })
	equal(t, "waiting and dropped in the metrics", [2]float64{gauge("waiting_messages"), gauge("dropped_messages")}, [2]float64{4, 0})
	equal(t, "the oldest is known", status.Oldest.IsZero(), false)
	equal(t, "the endpoint's name", strings.HasPrefix(status.Endpoint, strings.TrimSuffix(down.url, "/hooks/path-token")+" #"), true)

	down.status.Store(http.StatusOK)
	g.restart()
	equal(t, "the id after retries", down.comesToGet("license_created", kept.LicenseID).id, down.all()[0].id)
	equal(t, "the id at another endpoint", created.id, down.all()[0].id)
	down.comesToGet("license_revoked", kept.LicenseID, "kept@example.com", `"state":"revoked"`)
	down.comesToGet("license_created", gone.LicenseID, `"email":""`, `"labels":{}`, `"name":""`)
	down.comesToGet("license_changed", gone.LicenseID, `"changed":["email"`)
	eventually(t, "nothing waits", func() bool { return g.outboxes()[0].Waiting == 0 })
	equal(t, "up in the metrics", gauge("up"), 1)

	trial := v.create(`"expires_at":"3d"`)
	first := up.comesToGet("license_expiring", trial.LicenseID)
	v.set(trial.LicenseID, `"expires_at":"5d"`)
	eventually(t, "the new date is announced", func() bool { return len(up.got("license_expiring", trial.LicenseID)) == 2 })
	equal(t, "the two have one id", up.got("license_expiring")[1].id == first.id, false)
	equal(t, "events that were not asked for", len(up.got("license_changed"))+len(up.got("license_revoked")), 0)

	g.terminate()
	equal(t, "Caddy's events", nodes{g}.emitted("license_created"), 3)
	equal(t, "an address in the log", g.log.has("kept@example.com"), false)
	g.keepsSecret("gone@example.com", "Gone Ltd", "gone-label")
	equal(t, "secrets in the log", g.log.has(down.secret) || g.log.has("path-token"), false)
}

func TestANewLimitArmsTheWarningsAgain(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, http.StatusOK)
	limits := func(pro int) setup {
		return setup{app: r.option(""), license: fmt.Sprintf("%swarn_at 50 100\nquota 2 total\nplan pro {\nquota %d total\n}", ownKeys, pro)}
	}
	g := start(t, limits(10))
	v := vendor{g}
	k := v.create(`"email":"ada@example.com"`)
	g.allows(2, "/", k.Key).is(402)
	r.comesToGet("license_quota_spent", `"limit":2,`, "ada@example.com")

	v.set(k.LicenseID, `"entitlements":["pro"]`)
	g.spend(3, k.Key)
	r.comesToGet("license_quota_warning", `"limit":10,`, `"percent":50`, `"used":5`, `"plan":"pro"`)
	g.reloadAt(limits(12))
	g.spend(1, k.Key)
	r.comesToGet("license_quota_warning", `"limit":12,`, `"used":6`)
	v.set(k.LicenseID, `"quota":"14 total"`)
	g.allows(8, "/", k.Key).is(402)
	g.restart() // at once, so that only the stop can have queued it
	r.comesToGet("license_quota_spent", `"limit":14,`)
	equal(t, "warnings, one for each limit", len(r.got("license_quota_warning")), 4)
	equal(t, "spent", len(r.got("license_quota_spent")), 2)
}

func TestFleetNotifiesOnce(t *testing.T) {
	t.Parallel()
	redis, plane, kg := redistest.Start(t), startControlPlane(t), keygentest.NewServer(t)
	r := newReceiver(t, http.StatusOK)
	s := onRedis(redis.AddAccount(redistest.DocumentedRules(t, "../docs/fleet.md")[0]), "", ownKeys+keygenBlock(kg, "")+"\nquota 5 total")
	s.global = logEvents
	s.app += "\n" + plane.option() + r.option("")
	f := nodes{start(t, s), start(t, s)}
	v := vendor{f[0]}

	k, byVendor, byPlane := v.create(`"email":"ada@example.com","expires_at":"3d"`), issue(), issue()
	f[0].allows(5, "/", k.Key).is(402)
	f[1].get("/", k.Key).is(402)
	f[0].revoke(byVendor.id)
	plane.call("admin", "POST", "/revoke", `{"license_id":"`+byPlane.id+`"}`).is(200)
	kg.SetFault(keygentest.ServerError)
	for _, g := range f {
		g.get("/", "a key of Keygen's").is(503)
	}
	f = append(f, start(t, s)) // it reads the control plane's history, and scans the licenses
	for _, g := range f {
		nodes{g}.comeToEmit("license_revoked", byPlane.id)
	}
	f.drainQuotaEvents(5)
	for _, want := range [][]string{
		{"license_created", "ada@example.com"}, {"license_expiring", "ada@example.com"},
		{"license_quota_warning", "ada@example.com"}, {"license_quota_spent", "ada@example.com"},
		{"license_revoked", byVendor.id}, {"license_revoked", byPlane.id}, {"license_issuer_down", kg.URL},
	} {
		r.comesToGet(want[0], want[1])
		equal(t, fmt.Sprint(want), len(r.got(want[0], want[1])), 1)
	}
	equal(t, "refused by the documented ACL", strings.Join(redis.Denied(), " "), "client|setname info") // both are optional
}

func TestNotificationsWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	redis, r := redistest.Start(t), newReceiver(t, http.StatusServiceUnavailable)
	s := onRedis(redis.URL, "", ownKeys)
	s.app += r.option("")
	g := start(t, s)
	k := vendor{g}.create(`"email":"ada@example.com"`)
	eventually(t, "an attempt has failed", func() bool { return g.outboxes()[0].LastError != "" })

	redis.Stop()
	vendor{g}.on(k.LicenseID, "revoke").is(200).says("this node only")
	g.kill()
	r.status.Store(http.StatusOK)
	g.run()
	r.comesToGet("license_revoked", k.LicenseID, "ada@example.com")
	redis.Restart()
	r.comesToGet("license_created", k.LicenseID)
	equal(t, "revocations", len(r.got("license_revoked")), 1)
}
