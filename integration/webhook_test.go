package integration

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func (g *gateway) deliver(kg *keygentest.Server, event []byte) *reply {
	return g.do(kg.Delivery("http://"+g.address+"/hook?from=keygen", event))
}

func keysatEvent(name, id string, at time.Time) string {
	return fmt.Sprintf(`{"event_type":%q,"timestamp":%q,"data":{"license_id":%q}}`, name, at.Format(time.RFC3339Nano), id)
}

func (g *gateway) deliverKeysat(path, secret, body string) *reply {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(body))
	return g.do(g.request(http.MethodPost, path, "", strings.NewReader(body), fmt.Sprintf("X-Keysat-Signature: sha256=%x", mac.Sum(nil))))
}

// streamsOn opens a stream on each node, and returns what waits until all are cut.
func streamsOn(f nodes, key string) (awaitCut func()) {
	var streams []io.Reader
	for _, g := range f {
		streams = append(streams, g.openEvents(key))
	}
	return func() {
		f[0].t.Helper()
		for i, stream := range streams {
			if _, err := io.ReadAll(stream); err == nil || os.IsTimeout(err) {
				f[i].t.Errorf("the stream on node %d was not cut: %v", i, err)
			}
		}
	}
}

func TestKeygenWebhook(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "webhook /hook\nmax_calls 1000 1s") + "\nrequire /pro PRO"})
	lic, other := kg.Add(keygentest.License{}), kg.Add(keygentest.License{Policy: uuid.NewString()})
	g.get("/", other.Key).passes()
	g.get("/pro", lic.Key).denied(403, "FEATURE_DISABLED")

	kg.Update(lic.Key, func(l *keygentest.License) { l.Entitlements = []string{"PRO"} })
	g.deliver(kg, kg.Event("policy.entitlements.attached", lic.Policy)).is(204)
	g.get("/pro", lic.Key).passes()

	awaitCut := streamsOn(nodes{g}, lic.Key)
	kg.Suspend(lic.Key)
	suspended := kg.Event("license.suspended", lic.ID)
	g.deliver(keygentest.NewInMemory(t), suspended).is(401)
	g.deliver(kg, []byte("{}")).is(400)
	g.deliver(kg, make([]byte, 1<<20+1)).is(413)
	g.get("/hook", lic.Key).is(405)
	kg.SetClockSkew(-10 * time.Minute)
	g.deliver(kg, suspended).is(400).says("a replay")
	kg.SetClockSkew(0)
	g.get("/", lic.Key).passes()
	g.deliver(kg, suspended).is(204)
	awaitCut()
	g.get("/", lic.Key).denied(403, "LICENSE_SUSPENDED")

	kg.Reinstate(lic.Key)
	g.deliver(kg, kg.Event("license.reinstated", lic.ID)).is(204)
	g.get("/", lic.Key).passes()
	before := kg.Calls().Total
	g.deliver(kg, suspended).is(204)
	g.get("/", lic.Key).passes()
	g.get("/", other.Key).passes()
	equal(t, "calls for a replay and for another license", kg.Calls().Total-before, 0)

	kg.Stop()
	g.deliver(kg, kg.Event("license.revoked", lic.ID)).is(204)
	g.deliver(kg, kg.Event("license.updated", other.ID)).is(204)
	for range 2 {
		g.get("/", lic.Key).is(503)
		g.get("/", other.Key).passes()
		g.restart()
	}
	equal(t, "a notice is listed", strings.Contains(g.cli("license", "revoke", "--list", "--address", g.admin()), lic.ID), false)
}

func TestWebhookReachesTheFleet(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	s := onRedis(redistest.Start(t).URL, "", "")
	s.license = keygenBlock(kg, "webhook /hook")
	f, lic := startNodes(t, s), kg.Add(keygentest.License{})
	f.comeToAnswer(lic.Key, 200)
	kg.Suspend(lic.Key)
	f[0].deliver(kg, kg.Event("license.suspended", lic.ID)).is(204)
	f.comeToAnswer(lic.Key, 403)
	kg.Reinstate(lic.Key)
	f[1].deliver(kg, kg.Event("license.reinstated", lic.ID)).is(204)
	f.comeToAnswer(lic.Key, 200)
	kg.Stop()
	f[2].deliver(kg, kg.Event("license.deleted", lic.ID)).is(204)
	f.comeToAnswer(lic.Key, 503)
	start(t, s).get("/", lic.Key).is(503) // with only the record in Redis
}

func TestKeysatWebhookWithNoURL(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "keysat {\npublic_key " + issuerPublic + "\nproduct demo\nwebhook /hook the-secret\n}"})
	lic, base := issue(), time.Now().Add(-time.Hour)
	send := func(secret, event string, minute int) *reply {
		return g.deliverKeysat("/hook", secret, keysatEvent("license."+event, lic.id, base.Add(time.Duration(minute)*time.Minute)))
	}
	send("another", "revoked", 0).is(401)
	g.deliverKeysat("/hook", "the-secret", strings.Repeat(" ", 1<<20+1)).is(413)
	g.deliverKeysat("/hook", "the-secret", "{}").is(400)
	send("the-secret", "suspended", 600).is(400)
	send("the-secret", "suspended", 2).is(204)
	send("the-secret", "unsuspended", 1).is(204)
	equal(t, "deliveries that reached the upstream", g.upstream.calls.Load(), 0)
	g.restart()
	g.get("/", lic.key).denied(403, "LICENSE_SUSPENDED")
	send("the-secret", "unsuspended", 3).is(204)
	send("the-secret", "suspended", 2).is(204)
	g.get("/", lic.key).passes()

	g.revoke(lic.id)
	send("the-secret", "unsuspended", 61).is(204)
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")

	lic = issue()
	send("the-secret", "suspended", 4).is(204)
	send("the-secret", "revoked", 5).is(204)
	g.restart()
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
	g.restore(lic.id)
	send("the-secret", "revoked", 5).is(204)
	g.get("/", lic.key).passes()
}

func TestKeygenWebhookChangesOnEveryNode(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	s := onRedis(redistest.Start(t).URL, "", "")
	s.license = keygenBlock(kg, "webhook /hook\nmax_calls 1000 1s") + "\nrequire /* PRO"
	f := startNodes(t, s)
	lic := kg.Add(keygentest.License{Entitlements: []string{"PRO"}, Expiry: time.Now().Add(-time.Hour)})
	f.comeToAnswer(lic.Key, 403)
	var sent [][]byte
	for i, step := range []struct {
		event  string
		change func(*keygentest.License)
		code   string
	}{
		{"renewed", func(l *keygentest.License) { l.Expiry = time.Now().Add(time.Hour) }, ""},
		{"entitlements.detached", func(l *keygentest.License) { l.Entitlements = nil }, "FEATURE_DISABLED"},
		{"entitlements.attached", func(l *keygentest.License) { l.Entitlements = []string{"PRO"} }, ""},
		{"suspended", func(l *keygentest.License) { l.Suspended = true }, "LICENSE_SUSPENDED"},
		{"reinstated", func(l *keygentest.License) { l.Suspended = false }, ""},
		{"suspended", func(l *keygentest.License) { l.Suspended = true }, "LICENSE_SUSPENDED"},
	} {
		awaitCut := func() {}
		if step.code != "" {
			awaitCut = streamsOn(f, lic.Key)
		}
		kg.Update(lic.Key, step.change)
		sent = append(sent, kg.Event("license."+step.event, lic.ID))
		g := f[i%len(f)]
		g.deliver(kg, sent[i]).is(204)
		equal(t, "the next request after "+step.event, g.get("/", lic.Key).Error.Code, step.code)
		awaitCut()
		f.comeToCode(lic.Key, step.code)
	}
	// Neither old events in reverse nor a new one that Keygen does not bear out grant anything.
	sent = append(sent, kg.Event("license.reinstated", lic.ID))
	for _, g := range f {
		for i := range sent {
			g.deliver(kg, sent[len(sent)-1-i]).is(204)
			g.get("/", lic.Key).denied(403, "LICENSE_SUSPENDED")
		}
	}
}

// comeToCode waits until each node denies key with code, or for "" admits it.
func (f nodes) comeToCode(key, code string) {
	f[0].t.Helper()
	for _, g := range f {
		eventually(g.t, "a node answers "+code, func() bool {
			r := g.get("/", key)
			return r.Error.Code == code && (code != "" || r.status == 200)
		})
	}
}

func TestKeysatWebhookChangesOnEveryNode(t *testing.T) {
	t.Parallel()
	ks := keysattest.NewServer(t)
	s := onRedis(redistest.Start(t).URL, "", "")
	s.license = keysatOnlineBlock(ks, "webhook /hook the-secret\nmax_calls 1000 1s") + "\nrequire /* pro"
	f := startNodes(t, s)
	lic := ks.Add(keysattest.License{Entitlements: []string{"pro"}, ExpiresAt: time.Now().Add(-time.Hour)})
	f.comeToCode(lic.Key, "LICENSE_EXPIRED")
	var sent []string
	for i, step := range []struct {
		event  string
		change func(*keysattest.License)
		code   string
	}{
		{"subscription.renewed", func(l *keysattest.License) { l.ExpiresAt = time.Now().Add(time.Hour) }, ""},
		{"license.tier_changed", func(l *keysattest.License) { l.Entitlements = nil }, "FEATURE_DISABLED"},
		{"license.tier_changed", func(l *keysattest.License) { l.Entitlements = []string{"pro"} }, ""},
		{"license.suspended", func(l *keysattest.License) { l.Status = "suspended" }, "LICENSE_SUSPENDED"},
		{"license.unsuspended", func(l *keysattest.License) { l.Status = "active" }, ""},
		{"license.revoked", func(l *keysattest.License) { l.Status = "revoked" }, "LICENSE_REVOKED"},
	} {
		awaitCut := func() {}
		if step.code != "" {
			awaitCut = streamsOn(f, lic.Key)
		}
		ks.Update(lic.ID, step.change)
		sent = append(sent, keysatEvent(step.event, lic.ID, time.Now()))
		g := f[i%len(f)]
		g.deliverKeysat("/hook", "the-secret", sent[i]).is(204)
		equal(t, "the next request after "+step.event, g.get("/", lic.Key).Error.Code, step.code)
		awaitCut()
		f.comeToCode(lic.Key, step.code)
	}
	for _, g := range f {
		for i := range sent {
			g.deliverKeysat("/hook", "the-secret", sent[len(sent)-1-i]).is(204)
			g.get("/", lic.Key).denied(403, "LICENSE_REVOKED")
		}
	}
}
