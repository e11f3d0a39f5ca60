package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/redistest"
)

func TestANewPasswordKeepsTheUsageOfTheOutage(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, "--requirepass", "the-first")
	with := func(password string) setup {
		return setup{license: "KEYSAT\nquota 6 total", app: "redis redis://app:" + password + "@" + redis.Addr + " {\non_error allow\ntimeout 5s\n}"}
	}
	setPassword := func(password string) {
		check(t, redis.Client.Do(t.Context(), "acl", "setuser", "app", "reset", "on", ">"+password, "~*", "&*", "+@all").Err())
		check(t, redis.Client.Do(t.Context(), "client", "kill", "user", "app").Err())
	}
	setPassword("old")
	g, lic := start(t, with("old")), issue()
	g.spend(2, lic.key)
	setPassword("new")
	g.spend(4, lic.key)
	g.reload(with("new"))
	eventually(t, "Redis is back", func() bool { return g.log.has("Redis answers again") })
	g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.restart()
	g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
}

func TestLeavingRedisForAMomentKeepsItsMeter(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	link := redis.Proxy()
	shared := setup{license: "KEYSAT\nquota 3 total", app: "redis " + link.URL + " {\non_error allow\n}"}
	g, lic := start(t, shared), issue()
	link.Cut()
	g.spend(3, lic.key)
	g.reload(setup{license: shared.license})
	g.reload(shared)
	g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	link.Mend()
	eventually(t, "the usage is in Redis", func() bool {
		out, _, _ := g.try(g.manage("usage", "--by", "total", "--format", "json")...)
		return strings.Contains(strings.ReplaceAll(out, " ", ""), `"used":3`)
	})
}
