package integration

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestWebhookThatOutrunsKeygensReplica(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	s := onRedis(redistest.Start(t).URL, "", "")
	s.license = keygenBlock(kg, "webhook /hook\nttl 1h")
	f, lic := nodes{start(t, s), start(t, s)}, kg.Add(keygentest.License{})
	f.comeToAnswer(lic.Key, 200)

	f[0].deliver(kg, kg.Event("license.revoked", lic.ID)).is(204)
	f[0].get("/", lic.Key).passes()
	kg.Delete(lic.Key)
	f.comeToCode(lic.Key, "INVALID_LICENSE")
}

func TestHeartbeatEventsReachAMachinesVerdict(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "webhook /hook\nrequire_fingerprint\nttl 1h")})
	lic := kg.Add(keygentest.License{Fingerprints: []string{"one"}})
	after := func(event, code string) *reply {
		kg.Update(lic.Key, func(l *keygentest.License) { l.Code = code })
		g.deliver(kg, kg.MachineEvent(event, lic.ID)).is(204)
		return g.get("/", lic.Key, "X-License-Fingerprint: one")
	}
	g.get("/", lic.Key, "X-License-Fingerprint: one").passes()
	after("machine.heartbeat.dead", "HEARTBEAT_DEAD").denied(403, "INVALID_LICENSE").says("HEARTBEAT_DEAD")
	after("machine.heartbeat.resurrected", "").passes()
	after("machine.heartbeat.reset", "HEARTBEAT_NOT_STARTED").denied(403, "INVALID_LICENSE")
}
