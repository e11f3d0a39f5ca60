package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const neverRead = "never read the fleet's revocations"

func TestNewNodeWithoutTheRevocations(t *testing.T) {
	t.Parallel()
	good, revoked := issue().key, issue()
	withRevocation := func(t *testing.T) *redistest.Server {
		server := redistest.Start(t)
		first := start(t, onRedis(server.URL, "", ""))
		first.revoke(revoked.id)
		first.terminate()
		return server
	}
	node := func(url, options string) setup {
		s := onRedis(url, options, "public /open")
		s.app = strings.Replace(s.app, "timeout 10s", "timeout 1s", 1)
		return s
	}
	deniesAll := func(g *gateway) {
		g.t.Helper()
		for _, key := range []string{good, revoked.key} {
			g.get("/", key).denied(503, "VALIDATION_ERROR").says("revoked licenses")
		}
		g.get("/open", "").passes()
		equal(g.t, "the log says why", g.log.has(neverRead), true)
	}
	knowsThem := func(g *gateway) {
		g.t.Helper()
		nodes{g}.comeToAnswer(good, 200)
		g.get("/", revoked.key).denied(403, "LICENSE_REVOKED")
	}

	t.Run("paused", func(t *testing.T) {
		server := withRevocation(t)
		server.Pause()
		g := start(t, node(server.URL, ""))
		deniesAll(g)
		g.restart()
		deniesAll(g)
		start(t, node(server.URL, "on_error allow")).get("/", good).passes()
		server.Resume()
		knowsThem(g)

		server.Stop()
		g.restart()
		knowsThem(g)
	})
	t.Run("full", func(t *testing.T) {
		server := withRevocation(t)
		check(t, server.Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
		g := start(t, node(server.URL, ""))
		knowsThem(g)
		equal(t, "the log says that Redis is full", g.log.has("OOM"), true)
	})
	t.Run("its account may write but not read them", func(t *testing.T) {
		server := withRevocation(t)
		g := start(t, node(server.AddAccount("on ~* +@all -hscan"), ""))
		deniesAll(g)
		g.restart()
		deniesAll(g)
		server.AddAccount("+hscan")
		knowsThem(g)
	})
	t.Run("added by a reload", func(t *testing.T) {
		server := withRevocation(t)
		g := start(t, setup{license: "KEYSAT"})
		server.Stop()
		g.reload(node(server.URL, ""))
		deniesAll(g)
		server.Restart()
		knowsThem(g)
	})
}
