package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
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

func TestReloadsThatChangeTheWayToRedisLoseNoUsage(t *testing.T) {
	t.Parallel()
	by := func(url, options string) setup {
		return setup{license: migrateRules, app: "redis " + url + " {\n" + options + "\n}"}
	}
	for name, ways := range map[string]func(*testing.T) []setup{
		"Sentinel": func(t *testing.T) []setup {
			url := redistest.StartSentinels(t).URL
			return []setup{by(url, "timeout 10s"), by(url+"?sentinel_password=", "timeout 11s")}
		},
		"Cluster": func(t *testing.T) []setup {
			c := redistest.StartCluster(t)
			return []setup{by(c.URL, "timeout 10s"), by(c.Masters[1].URL, "timeout 11s")}
		},
		"TLS": func(t *testing.T) []setup {
			s := redistest.StartTLS(t, "--tls-auth-clients", "optional")
			trusting := "timeout 10s\nca " + s.CA
			return []setup{by(s.URL, trusting), by(s.URL, trusting+"\nclient_certificate "+s.CA+" "+s.Key)}
		},
	} {
		t.Run(name, func(t *testing.T) {
			setups := ways(t)
			g, lic := start(t, setups[0]), issue()
			for _, next := range []setup{setups[1], setups[0], setups[1]} {
				g.spend(2, lic.key)
				g.reload(next)
			}
			g.restart()
			equal(t, "billed", g.billed(lic.id).Used, 6)
		})
	}
}

func TestAFurtherSentinelKeepsTheUsageOfTheOutage(t *testing.T) {
	t.Parallel()
	s := redistest.StartSentinels(t)
	link := s.Sentinel.Proxy()
	link.Cut()
	through := func(hosts string) setup {
		return setup{license: "KEYSAT\nquota 6 total", app: "redis " + strings.Replace(s.URL, s.Sentinel.Addr, hosts, 1) + " {\non_error allow\ntimeout 5s\n}"}
	}
	dead := strings.TrimPrefix(link.URL, "redis://")
	g, lic := start(t, through(dead)), issue()
	g.spend(6, lic.key)
	g.reload(through(dead + "," + s.Sentinel.Addr))
	g.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	eventually(t, "Redis is back", func() bool { return g.log.has("Redis answers again") })
	g.restart()
	equal(t, "billed", g.billed(lic.id).Used, 6)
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
	link.Restore()
	eventually(t, "the usage is in Redis", func() bool {
		out, _, _ := g.try(g.manage("usage", "--by", "total", "--format", "json")...)
		return strings.Contains(strings.ReplaceAll(out, " ", ""), `"used":3`)
	})
}
