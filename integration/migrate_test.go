package integration

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/migrate"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

const (
	migrateRules   = "KEYSAT\nquota 20 total"
	unmovedWarning = "usage that is not in Redis"
)

func countingIn(url string) setup {
	return setup{license: migrateRules, app: "redis " + url + " {\ntimeout 5s\n}"}
}

// moves runs a migrate command that must add the given units.
func (g *gateway) moves(units int64, args ...string) (report migrate.Report) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.cli(append(args, "--format", "json")...)), &report))
	equal(g.t, "units moved", report.Units, units)
	return report
}

func (g *gateway) spend(n int, key string) {
	g.t.Helper()
	for range n {
		g.get("/", key).passes()
	}
}

func TestMigrateRunningGateways(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, "--requirepass", "the-redis-password")
	a, b := start(t, setup{license: migrateRules}), start(t, setup{license: migrateRules})
	joined := start(t, countingIn(redis.URL))
	lic, refunded := issue(), issue()
	a.spend(5, lic.key)
	b.spend(3, lic.key)
	joined.spend(1, lic.key)
	a.revoke(refunded.id)

	a.fails("--redis", a.manage("migrate")...)
	urlFile := filepath.Join(t.TempDir(), "url")
	check(t, os.WriteFile(urlFile, []byte(redis.URL+"\n"), 0o600))
	early := a.manage("migrate", "--redis", "{file."+urlFile+"}")
	equal(t, "revoked", a.moves(5, early...).Revoked, 1)
	a.moves(0, early...)
	a.keepsSecret("the-redis-password")
	eventually(t, "the revocation holds", func() bool { return strings.Contains(joined.cli(joined.manage("revoke", "--list")...), refunded.id) })

	a.spend(2, lic.key)
	a.reload(countingIn(redis.URL))
	eventually(t, "the gateway warns", func() bool { return a.log.has(unmovedWarning) })
	a.reload(countingIn(redis.URL))
	a.moves(2, a.manage("migrate")...)
	b.reload(countingIn(redis.URL))
	b.moves(3, b.manage("migrate")...)
	a.restart()
	equal(t, "unchanged rows", a.moves(0, a.manage("migrate")...).Unchanged, 1)
	equal(t, "warnings", a.log.count(unmovedWarning), 1)
	equal(t, "warnings with an empty store", joined.log.count(unmovedWarning), 0)

	equal(t, "used", joined.billed(lic.id).Used, 11)
	b.allows(9, "/", lic.key)

	_, stderr, err := a.try(a.manage("backup", "copy.db")...)
	if err != nil || !strings.Contains(stderr, "usage kept in Redis is not in the copy") {
		t.Errorf("backup: got %v, %s", err, stderr)
	}
}

func TestMigrateStoppedGateway(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	proxy := redis.Proxy()
	old, joined := prepare(t, setup{license: migrateRules}), start(t, countingIn(redis.URL))
	lic, rows := issue(), manyRows(450)
	rows[lic.id] = new(ledger.Row)
	for daysAgo := 40; daysAgo > 0; daysAgo-- {
		rows[lic.id].Record(ledger.HourOf(time.Now().AddDate(0, 0, -daysAgo)), int64(daysAgo))
	}
	old.seedLedger(rows)
	command := []string{"license", "migrate", "--data-dir", old.dataDir(), "--redis", proxy.URL}
	report := []string{"usage", "--by", "day", "--from", "2020-01-01", "--format", "csv", lic.id}

	old.run()
	want := old.cli(old.manage(report...)...)
	old.cli(old.manage("backup", "backup/")...)
	old.fails("a gateway is running", command...)
	old.terminate()

	joined.spend(1, issue().key) // Redis now has the script, so the command below runs
	proxy.LoseReply("00000000-0000-4000-8000-000000000300")
	_, _, _ = old.try(command...) // it may or may not recover by itself
	equal(t, "lost replies", proxy.Lost(), 1)
	old.cli(command...)
	equal(t, "unchanged rows", old.moves(0, command...).Unchanged, 451)
	old.moves(0, "license", "migrate", "--data-dir", "backup", "--redis", redis.URL)

	equal(t, "past days", joined.cli(joined.manage(report...)...), want)
	var total int64
	for _, line := range joined.bill("--by", "total") {
		total += line.Used
	}
	equal(t, "all usage", total, 450*3+40*41/2+1)

	old.moves(450*3+40*41/2, append(command, "--prefix", "another")...)
	old.seedLedger(map[string]*ledger.Row{"broken": nil})
	old.fails("broken default", command...)
	proxy.Cut()
	old.fails("redis 127.0.0.1", command...)
}

func TestMigrateRefusesBadFlags(t *testing.T) {
	t.Parallel()
	g, url := prepare(t, setup{}), redistest.Start(t).URL
	for reason, args := range map[string][]string{
		"--data-dir needs --redis": {"--data-dir", "."},
		"a gateway's data_dir":     {"--data-dir", ".", "--redis", url},
		"but not both":             {"--data-dir", ".", "--redis", url, "--address", g.admin()},
		"--redis: want a URL":      {"--data-dir", ".", "--redis", "nonsense"},
		"{env.UNSET_URL} is empty": {"--data-dir", ".", "--redis", "{env.UNSET_URL}"},
		"--redis is empty":         {"--data-dir", ".", "--redis", ""},
		"--prefix: it needs redis": {"--data-dir", ".", "--prefix", "a"},
		"--prefix: a name":         {"--data-dir", ".", "--redis", url, "--prefix", "a{b}"},
	} {
		g.fails(reason, append([]string{"license", "migrate"}, args...)...)
	}
}

func TestMigrateReportsEachUseOnce(t *testing.T) {
	t.Parallel()
	kg, redis := keygentest.NewServer(t), redistest.Start(t)
	reporting := func(interval, app string) setup {
		return setup{license: keygenBlock(kg, "token "+kg.Token+"\nmax_calls 1000 1s\nreport_usage "+interval), app: app}
	}
	g, lic := start(t, reporting("1h", "")), kg.Add(keygentest.License{MaxUses: new(10)})
	g.spend(4, lic.Key)
	g.moves(4, g.manage("migrate", "--redis", redis.URL)...)
	g.reload(reporting("1s", ""))
	eventually(t, "the embedded store has reported", func() bool { return kg.Uses(lic.Key) == 4 })
	g.reload(reporting("1h", ""))
	g.spend(2, lic.Key)

	g.reload(reporting("1s", countingIn(redis.URL).app))
	g.spend(1, lic.Key)
	eventually(t, "Redis has reported", func() bool { return kg.Uses(lic.Key) > 4 })
	equal(t, "uses before the last move", kg.Uses(lic.Key), 5)
	g.moves(2, g.manage("migrate")...)
	eventually(t, "the moved uses are reported", func() bool { return kg.Uses(lic.Key) == 7 })
	for range 3 {
		eventually(t, "the cap has room", func() bool { return g.get("/", lic.Key).status == 200 })
	}
	g.get("/", lic.Key).denied(402, "USAGE_LIMIT_EXCEEDED")
	eventually(t, "Keygen has each use", func() bool { return kg.Uses(lic.Key) == 10 })
}

func TestUnreportedUsesAskForTheLastMove(t *testing.T) {
	t.Parallel()
	kg, redis := keygentest.NewServer(t), redistest.Start(t)
	s := setup{license: keygenBlock(kg, "token "+kg.Token+"\nreport_usage 1h")}
	g := start(t, s)
	g.spend(4, kg.Add(keygentest.License{}).Key)
	g.moves(4, g.manage("migrate", "--redis", redis.URL)...)
	s.app = countingIn(redis.URL).app
	g.reload(s)
	eventually(t, "the gateway warns", func() bool { return g.log.has(unmovedWarning) })
	equal(t, "rows moved", g.moves(0, g.manage("migrate")...).Moved, 1)
	equal(t, "rows moved by a further run", g.moves(0, g.manage("migrate")...).Moved, 0)
}
