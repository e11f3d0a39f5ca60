//go:build soak

package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// A gateway keeps a Redis that is no longer configured for 30 s at a time.
func TestSlowRequestIsBilledInTheRedisThatAdmittedIt(t *testing.T) {
	alone := setup{license: "KEYSAT\nquota 5 total"}
	on := func(redis *redistest.Server) setup {
		return setup{license: alone.license, app: "redis " + redis.URL + " {\ntimeout 10s\n}"}
	}
	awaitLeft := func(redis *redistest.Server) {
		t.Helper()
		eventually(t, "the gateway has left its Redis", func() bool {
			return strings.Count(must(redis.Client.ClientList(t.Context()).Result()), "\n") == 1
		})
	}
	redis, other, lic := redistest.Start(t), redistest.Start(t), issue()
	g, idle := prepare(t, on(redis)), start(t, on(other))
	g.edit("Caddyfile", "grace_period 5s", "")
	g.run()
	g.client.Timeout = 3 * patience
	answer := make(chan *reply, 1)
	go func() { answer <- g.get("/hold", lic.key) }()
	eventually(t, "the request is under way", func() bool { return g.upstream.held.Load() == 1 })

	g.reload(alone)
	idle.reload(alone)
	awaitLeft(other) // so g's first 30 s are over too
	g.upstream.release()
	(<-answer).passes()
	awaitLeft(redis)

	equal(t, "lines on the embedded store's bill", len(g.bill("--by", "total")), 0)
	line := start(t, on(redis)).billed(lic.id)
	equal(t, "used in Redis", line.Used, 1)
	equal(t, "unaccounted in Redis", *line.Unaccounted, 0)
}
