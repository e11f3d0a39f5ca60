package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func TestUsageNamesWhatIsDamagedInRedis(t *testing.T) {
	t.Parallel()
	server, ctx := redistest.Start(t), t.Context()
	g := start(t, onRedis(server.URL, "", ""))
	sound, damaged := issue(), []license{issue(), issue(), issue(), issue()}
	for _, lic := range append(damaged, sound) {
		g.get("/", lic.key).passes()
	}
	g.restart() // so that no row is written again from memory
	key := func(kind string, i int) string { return "tollgate:" + kind + ":{" + damaged[i].id + "}" }
	check(t, server.Client.HSet(ctx, key("usage", 0), "default", "junk").Err())
	check(t, server.Client.HSet(ctx, key("past", 1), "junk", "junk").Err())
	check(t, server.Client.Set(ctx, key("usage", 2), "junk", 0).Err())
	check(t, server.Client.Set(ctx, key("past", 3), "junk", 0).Err())

	for _, filter := range [][]string{nil, {"--meter", "default"}} {
		stdout, stderr, err := g.try(append([]string{"license", "usage", "--address", g.admin()}, filter...)...)
		equal(t, "the command fails", err != nil, true)
		equal(t, "the sound license is billed", strings.Contains(stdout, sound.id), true)
		for _, lic := range damaged {
			if !strings.Contains(stderr, lic.id) || strings.Contains(stdout, lic.id) {
				t.Errorf("with %v, %s is billed or not named:\n%s%s", filter, lic.id, stdout, stderr)
			}
		}
	}
	equal(t, "outages", g.log.count(redisIsDown), 0)
}
