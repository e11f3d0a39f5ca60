package integration

import (
	"flag"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

var releasedProgram = flag.String("released", "", "the `path` of an earlier release's tollgate, for the nodes that TestAFleetIsReplacedUnderLoad begins with")

// overH2C returns a copy of g whose client speaks only HTTP/2.
func (g *gateway) overH2C() *gateway {
	transport := g.client.Transport.(*http.Transport).Clone()
	transport.Protocols = new(http.Protocols)
	transport.Protocols.SetUnencryptedHTTP2(true)
	return g.through(transport)
}

func (g *gateway) through(transport *http.Transport) *gateway {
	other := *g
	other.client = &http.Client{Transport: transport, Timeout: patience}
	g.t.Cleanup(transport.CloseIdleConnections)
	return &other
}

// variedClients are copies of g that use kept connections, new ones and HTTP/2.
func (g *gateway) variedClients() []*gateway {
	single := g.client.Transport.(*http.Transport).Clone()
	single.DisableKeepAlives = true
	return []*gateway{g, g, g, g.through(single), g.through(single), g.overH2C()}
}

// postThroughout sends posts, which no client repeats, for as long as work runs. Each must
// pass, and it returns their number. more waits for some.
func postThroughout(from []*gateway, key string, work func(more func())) int64 {
	g := from[0]
	g.t.Helper()
	var served atomic.Int64
	var done atomic.Bool
	var clients sync.WaitGroup
	for _, client := range from {
		clients.Go(func() {
			for !done.Load() && !g.t.Failed() {
				client.do(client.request(http.MethodPost, "/", key, strings.NewReader("a"))).passes()
				served.Add(1)
			}
		})
	}
	more := func() {
		goal := served.Load() + 100
		eventually(g.t, "requests pass", func() bool { return served.Load() >= goal || g.t.Failed() })
	}
	func() {
		defer clients.Wait()
		defer done.Store(true)
		more()
		work(more)
	}()
	return served.Load()
}

// The first release has no ready_endpoint, so its nodes tell the balancer as the upgrade page says.
const readyInTheFirstRelease = "handle /ready {\n@stopping vars {http.shutting_down} true\nrespond @stopping 503\nrespond 200\n}\n"

func TestAFleetIsReplacedUnderLoad(t *testing.T) {
	t.Parallel()
	const limits = "quota 10_000_000 total\nplan small {\nquota 60 total\n}\n"
	s := onRedis(redistest.Start(t).URL, "", limits+"ready_endpoint /ready")
	s.global, s.upstream = "shutdown_delay 2s", newUpstream(t)
	before := s
	before.site = readyInTheFirstRelease + "handle {\nlicense {\n" + metered + limits + "}\nreverse_proxy UPSTREAM\n}"
	var fleet nodes
	var addresses string
	for range 3 {
		g := prepare(t, before)
		g.program = *releasedProgram
		g.run()
		fleet, addresses = append(fleet, g), addresses+" "+g.address
	}
	// It repeats no request, so whatever a node refuses or drops reaches the client.
	balancer := start(t, setup{site: "reverse_proxy" + addresses + " {\nlb_policy round_robin\nhealth_uri /ready\nhealth_interval 100ms\nhealth_timeout 1m\n}"})

	big, small, passed := issue(), issue("small"), 0
	served := postThroughout(balancer.variedClients(), big.key, func(more func()) {
		for i, g := range fleet {
			passed += atOnce(15, func(int) *reply { return balancer.get("/", small.key) })[200]
			g.terminate()
			g.program = ""
			g.configure(s)
			g.run()
			eventually(t, "the balancer has it back", func() bool { return balancer.log.count("host is up") > i })
			more()
		}
	})
	equal(t, "requests under the small quota", passed, 45)
	balancer.allows(15, "/", small.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	equal(t, "calls to the application", fleet.forwarded(), served+60)
	for lic, used := range map[string]int64{big.id: served, small.id: 60} {
		eventually(t, fmt.Sprint(used, " are billed"), func() bool { return fleet[0].billed(lic).Used == used })
	}
	t.Logf("%d requests passed", served+60)
}
