package integration

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// startWithNoGracePeriod leaves Caddy its default, which is to wait for ever.
func startWithNoGracePeriod(t *testing.T, s setup) *gateway {
	g := prepare(t, s)
	g.edit("Caddyfile", "grace_period 5s", "")
	g.run()
	return g
}

// reportedLoss checks how a gateway has ended that could not store a license's usage.
func (g *gateway) reportedLoss(units int, id string) {
	g.t.Helper()
	equal(g.t, "success", g.cmd.ProcessState.Success(), false)
	equal(g.t, "the amount is told", g.log.has(fmt.Sprintf("Error: %d units of usage could not be stored", units)), true)
	equal(g.t, "the license is named", g.log.has(fmt.Sprintf(`"%s default":%d`, id, units)), true)
}

func TestAnOpenStreamDoesNotHoldUpAStop(t *testing.T) {
	t.Parallel()
	g := startWithNoGracePeriod(t, setup{license: metered + "quota 100_000 total"})
	key := issue().key
	g.spend(3, key)
	events := g.openEvents(key)
	g.signal(syscall.SIGTERM)
	eventually(t, "the process has ended", func() bool { return !g.running() })
	equal(t, "exit status", g.cmd.ProcessState.ExitCode(), 0)
	if _, err := io.ReadAll(events); err == nil {
		t.Error("the stream that was cut looks complete")
	}
	g.run()
	g.hasUsed(key, 4)
}

func TestAnOpenStreamDoesNotHoldUpAStopDuringAReload(t *testing.T) {
	t.Parallel()
	const limits = metered + "quota 100_000 total"
	g := startWithNoGracePeriod(t, setup{license: limits})
	g.openEvents(issue().key)
	silent := must(net.Listen("tcp", "127.0.0.1:0"))
	defer silent.Close()
	g.configure(setup{license: limits, app: "redis redis://" + silent.Addr().String() + " {\non_error allow\n}"})
	reload := command(t.Context(), g.dir, "tollgate", "reload", "--config", "Caddyfile", "--address", g.admin())
	spawn(t, reload, newLog(t))
	defer must(silent.Accept()).Close() // the reload now waits for this Redis
	g.signal(syscall.SIGTERM)
	eventually(t, "the process has ended", func() bool { return !g.running() })
	equal(t, "exit status", g.cmd.ProcessState.ExitCode(), 0)
}

func TestAKillAfterSIGTERMCostsNothing(t *testing.T) {
	t.Parallel()
	limits := metered + "quota 100_000 total"
	for name, app := range map[string]func(*testing.T) string{
		"embedded": func(*testing.T) string { return "" },
		"Redis":    func(t *testing.T) string { return "redis " + redistest.Start(t).URL + " {\ntimeout 10s\n}" },
	} {
		t.Run(name, func(t *testing.T) {
			g := prepare(t, setup{license: limits, app: app(t)})
			g.edit("Caddyfile", "grace_period 5s", "grace_period 1h")
			g.run()
			idle, streaming := issue().key, issue().key
			g.spend(7, idle)
			g.openEvents(streaming)
			g.signal(syscall.SIGTERM)
			eventually(t, "it waits for the stream", func() bool { return g.log.has("servers shutting down") })
			g.kill()
			g.run()
			g.hasUsed(idle, 7)
			g.hasUsed(streaming, 1)
			equal(t, "held", g.limit(idle, "quota").Held+g.limit(streaming, "quota").Held, 0)
		})
	}
}

func TestStoppingWhileRedisIsDownLeavesTheBillToTheNextStart(t *testing.T) {
	t.Parallel()
	link := redistest.Start(t).Proxy()
	g, lic := start(t, setup{license: "KEYSAT\nquota 100 total", app: "redis " + link.URL + " {\non_error allow\n}"}), issue()
	link.Cut()
	g.spend(6, lic.key)
	g.terminate()
	g.reportedLoss(6, lic.id)
	link.Restore()
	g.run()
	equal(t, "billed", g.billed(lic.id).Used, 6)
}

func TestASecondProcessLeavesTheFirstUnharmed(t *testing.T) {
	t.Parallel()
	g, lic := start(t, setup{license: "KEYSAT"}), issue()
	g.client.Transport = &http.Transport{DisableKeepAlives: true}
	g.write("no-admin.Caddyfile", strings.Replace(string(must(os.ReadFile(filepath.Join(g.dir, "Caddyfile")))), g.admin(), "off", 1))
	statuses := g.statusesDuring(lic.key, func() {
		for _, config := range []string{"Caddyfile", "no-admin.Caddyfile"} {
			g.fails("another process", "run", "--adapter", "caddyfile", "--config", config)
		}
		g.cli("validate", "--config", "Caddyfile")
	})
	if len(statuses) != 1 || statuses[200] == 0 {
		t.Errorf("got %v, want only 200", statuses)
	}
	g.revoke(lic.id)
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
}
