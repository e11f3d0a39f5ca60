package integration

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestUsesThatANodeLeavesAreReportedByAnother(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ killed, keygenDown bool }{
		"stopped": {}, "stopped while Keygen is down": {keygenDown: true}, "killed": {killed: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			kg, redis := keygentest.NewServer(t), redistest.Start(t)
			node := func(maxCalls string) *gateway {
				return start(t, setup{app: onRedis(redis.URL, "", "").app, license: keygenBlock(kg, "report_usage 1s\ntoken "+kg.Token+"\nmax_calls "+maxCalls)})
			}
			// use has g serve a new license, and returns once the use is reported.
			use := func(g *gateway) {
				key := kg.Add(keygentest.License{}).Key
				g.get("/", key).passes()
				eventually(t, "a node has reported its own use", func() bool { return kg.Uses(key) == 1 })
			}
			staying := nodes{node("1000 1s"), node("1000 1s")}
			for _, g := range staying {
				use(g) // so the scan at its start is over
			}

			leaving := node("7 1h") // a quarter of that is too little for a report
			lic := kg.Add(keygentest.License{Uses: 10})
			leaving.get("/", lic.Key).passes()
			if c.keygenDown {
				kg.Stop()
			}
			equal(t, "admitted", atOnce(6, func(int) *reply { return leaving.get("/", lic.Key) })[200], 6)
			if c.killed {
				eventually(t, "Redis has the uses", func() bool {
					stored, err := redis.Client.HGet(t.Context(), "tollgate:usage:{"+lic.ID+"}", ledger.ExternalMeter).Bytes()
					return err == nil && must(ledger.Decode(stored)).Owed() == 7
				})
				leaving.kill()
			} else {
				leaving.terminate()
			}
			equal(t, "Keygen's count as the node leaves", kg.Uses(lic.Key), 10)
			kg.Start()

			eventually(t, "Keygen has the uses", func() bool { return kg.Uses(lic.Key) >= 17 })
			for _, g := range staying {
				use(g) // so each has had another round
			}
			equal(t, "Keygen's count", kg.Uses(lic.Key), 17)
		})
	}
}
