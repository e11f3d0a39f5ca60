package integration

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func TestFleetOnAHostedRedis(t *testing.T) {
	t.Parallel()
	rules := redistest.DocumentedRules(t, "../docs/fleet.md")
	works := func(t *testing.T, url, options string) {
		f := startNodes(t, onRedis(url, options, "quota 300 total"))
		f.actAsOne()
		for _, g := range f {
			equal(t, "outages", g.log.count(redisIsDown), 0)
		}
	}
	t.Run("without CLIENT, under the documented ACL", func(t *testing.T) {
		works(t, redistest.Start(t, "--rename-command", "CLIENT", "").AddAccount(rules[0]), "")
	})
	t.Run("a cluster behind a plain URL, without INFO", func(t *testing.T) {
		var url string
		for _, master := range redistest.StartCluster(t).Masters {
			url = master.AddAccount(rules[0], rules[1])
		}
		works(t, url, "")
	})
	t.Run("a TLS cluster that announces addresses", func(t *testing.T) {
		seed := redistest.NewCertificate(t, "localhost").StartCluster(t).Masters[0]
		works(t, seed.URL, "ca "+seed.CA)
	})
}
