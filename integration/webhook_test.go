package integration

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func (g *gateway) deliver(kg *keygentest.Server, event []byte) *reply {
	return g.do(kg.Delivery("http://"+g.address+"/hook?from=keygen", event))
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

	events := g.openEvents(lic.Key)
	kg.Suspend(lic.Key)
	suspended := kg.Event("license.suspended", lic.ID)
	g.deliver(keygentest.NewInMemory(t), suspended).is(401)
	g.deliver(kg, []byte("{}")).is(400)
	g.deliver(kg, make([]byte, 1<<20+1)).is(413)
	g.get("/hook", lic.Key).is(405)
	g.get("/", lic.Key).passes()
	g.deliver(kg, suspended).is(204)
	if _, err := io.ReadAll(events); err == nil {
		t.Error("the stream was not cut")
	}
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
		body := fmt.Sprintf(`{"event_type":"license.%s","timestamp":%q,"data":{"license_id":%q}}`, event, base.Add(time.Duration(minute)*time.Minute).Format(time.RFC3339Nano), lic.id)
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte(body))
		return g.do(g.request(http.MethodPost, "/hook", "", strings.NewReader(body), fmt.Sprintf("X-Keysat-Signature: sha256=%x", mac.Sum(nil))))
	}
	send("another", "revoked", 0).is(401)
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
