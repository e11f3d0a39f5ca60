package integration

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// programs are the built tollgate and a copy of it.
var programs = sync.OnceValue(func() [2]string {
	built, copied := filepath.Join(binDir, "tollgate"), filepath.Join(binDir, "tollgate-next")
	syscall.ForkLock.RLock() // a child that had the copy open for writing would keep it from running
	defer syscall.ForkLock.RUnlock()
	if err := os.WriteFile(copied, must(os.ReadFile(built)), 0o700); err != nil {
		panic(err)
	}
	return [2]string{built, copied}
})

// installed is a gateway that has not started, whose program [gateway.putProgram] can replace.
func installed(t *testing.T, s setup) *gateway {
	g := prepare(t, s)
	g.program = filepath.Join(g.dir, "tollgate")
	g.putProgram(programs()[0])
	return g
}

func (g *gateway) putProgram(path string) {
	g.t.Helper()
	check(g.t, os.Symlink(path, g.program+".new"))
	check(g.t, os.Rename(g.program+".new", g.program))
}

func (g *gateway) runningProgram() string {
	return must(os.Readlink(fmt.Sprintf("/proc/%d/exe", g.cmd.Process.Pid)))
}

// putOtherProgram returns the one that is to run next.
func (g *gateway) putOtherProgram() string {
	next := programs()[0]
	if g.runningProgram() == next {
		next = programs()[1]
	}
	g.putProgram(next)
	return next
}

func (g *gateway) upgrade(flags ...string) {
	g.t.Helper()
	next := g.putOtherProgram()
	g.cli(g.manage(append([]string{"upgrade"}, flags...)...)...)
	equal(g.t, "the program", g.runningProgram(), next)
}

// beginUpgrade returns the command. The gateway goes on serving while an earlier response is open.
func (g *gateway) beginUpgrade() *process {
	g.putOtherProgram()
	upgrade := spawn(g.t, command(g.t.Context(), g.dir, "tollgate", g.manage("upgrade", "--grace", "1h")...), newLog(g.t))
	eventually(g.t, "the upgrade begins", func() bool { return g.log.has(`"upgrading"`) })
	return upgrade
}

func TestAnUpgradeUnderLoadRefusesNothing(t *testing.T) {
	t.Parallel()
	const limits = "quota 10_000_000 total\nconcurrency 100"
	for name, prepare := range map[string]func(*testing.T) *gateway{
		"embedded": func(t *testing.T) *gateway { return installed(t, setup{license: metered + limits}) },
		"Redis":    func(t *testing.T) *gateway { return installed(t, onRedis(redistest.Start(t).URL, "", limits)) },
		"Unix socket": func(t *testing.T) *gateway {
			g := installed(t, setup{license: metered + limits})
			socket := filepath.Join(g.dir, "site.sock")
			g.edit("Caddyfile", "bind 127.0.0.1", "bind unix/"+socket+"|0220")
			g.client.Transport.(*http.Transport).DialContext = func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", socket) }
			return g
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, lic := prepare(t), issue()
			g.run()
			g.cli("reload", "--force", "--config", "Caddyfile")
			eventually(t, "the old listener has closed", func() bool { return listenersOn(g.address) <= 1 })
			served := postThroughout(g.variedClients(), lic.key, func(more func()) {
				for range 2 { // the second passes on an inherited socket
					g.upgrade("--grace", "1m")
					more()
				}
			})
			equal(t, "calls to the application", g.upstream.calls.Load(), served)
			equal(t, "billed", g.billed(lic.id).Used, served)
			g.hasUsed(lic.key, served)
			equal(t, "sockets on the port", listenersOn(g.address) <= 1, true)
			equal(t, "the status names the inherited network", strings.Contains(g.cli(g.manage("status")...), "inherited"), false)

			busy := must(net.Listen("tcp", "127.0.0.1:0"))
			defer busy.Close()
			g.write("refused.Caddyfile", string(must(os.ReadFile(filepath.Join(g.dir, "Caddyfile"))))+"http://"+busy.Addr().String()+" {\nbind 127.0.0.1\n}\n")
			for range 4 { // Caddy starts its servers in any order
				g.fails("address already in use", "reload", "--adapter", "caddyfile", "--config", "refused.Caddyfile")
				g.client.CloseIdleConnections()
				g.get("/", lic.key).passes()
			}
			g.cli("reload", "--force", "--config", "Caddyfile")
			g.upgrade()
			g.get("/", lic.key).passes()
		})
	}
}

func TestAnUpgradeKeepsLimitsAndFinishesOpenRequests(t *testing.T) {
	t.Parallel()
	g, lic := installed(t, setup{license: metered + "quota 5 total\nplan slow {\nrate 1 1h\n}"}), issue()
	g.run()
	slow, h2c := issue("slow").key, g.overH2C()
	g.get("/", slow).passes()
	events := g.openEvents(issue().key)
	upgrade := g.beginUpgrade()
	answers := make(chan *reply, 2)
	for _, client := range []*gateway{g, h2c} {
		go func() { answers <- client.get("/hold", lic.key) }()
	}
	eventually(t, "both are at the application", func() bool { return g.upstream.held.Load() == 2 })
	silent := must(net.Dial("tcp", g.address))
	defer silent.Close()
	events.Close()
	eventually(t, "it waits for them", func() bool { return g.log.has("servers shutting down") })
	g.fails("under way", "reload", "--force", "--config", "Caddyfile")
	waiting := make(chan *reply)
	go func() { waiting <- g.get("/", lic.key) }()

	g.upstream.release()
	(<-answers).passes()
	(<-answers).passes()
	(<-waiting).passes()
	<-upgrade.exited
	equal(t, "the command's status", upgrade.cmd.ProcessState.ExitCode(), 0)
	g.allows(2, "/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.get("/", slow).denied(429, "RATE_LIMITED")
}

func TestAnUpgradeCutsStreamsAfterTheGrace(t *testing.T) {
	t.Parallel()
	g, key := installed(t, setup{license: metered + "quota 5 total\nconcurrency 2"}), issue().key
	g.run()
	events := g.openEvents(key)
	g.openSocket(key)
	g.upgrade("--grace", "100ms")
	if _, err := io.ReadAll(events); err == nil {
		t.Error("the stream that was cut looks complete")
	}
	g.hasUsed(key, 2)
	equal(t, "slots in use", g.limit(key, "concurrency").Used, 0)
	equal(t, "warnings", g.log.count("still open are cut"), 1)
}

func TestAnUpgradeThatCannotWorkChangesNothing(t *testing.T) {
	t.Parallel()
	g, key := installed(t, setup{license: "KEYSAT"}), issue().key
	g.run()
	refused := func(reason string) { t.Helper(); g.fails(reason, g.manage("upgrade")...) }
	postThroughout(g.variedClients(), key, func(func()) {
		refused("is still the program that runs")
		g.putProgram(filepath.Join(g.dir, "Caddyfile"))
		refused("cannot be run")
		g.putProgram("/bin/true")
		refused("is no release of Tollgate")
		g.putOtherProgram()
		g.edit("Caddyfile", "reverse_proxy", "reverse_proxies")
		refused("unrecognized directive: reverse_proxies")
	})
	equal(t, "the program", g.runningProgram(), programs()[0])
	g.terminate()
	refused("no server answers")
}

func TestAnUpgradeFollowsTheFileToAnotherPort(t *testing.T) {
	t.Parallel()
	g, key := installed(t, setup{license: "KEYSAT"}), issue().key
	g.run()
	old := g.address
	g.address = freeAddress()
	g.configure(setup{license: "KEYSAT"})
	g.upgrade()
	g.get("/", key).passes()
	eventually(t, "the old port is closed", func() bool { return listenersOn(old) == 0 })
}

func TestAGatewayInTheBackgroundUpgrades(t *testing.T) {
	t.Parallel()
	g, key := prepare(t, setup{license: "KEYSAT\nquota {$QUOTA} total"}), issue().key
	g.write("env", "QUOTA=1\n")
	start := command(t.Context(), g.dir, "tollgate", "start", "--config", "Caddyfile", "--envfile", "env", "--pidfile", "pid")
	check(t, start.Run())
	pid := func() int {
		return must(strconv.Atoi(strings.TrimSpace(string(must(os.ReadFile(filepath.Join(g.dir, "pid")))))))
	}
	first := pid()
	t.Cleanup(func() { _ = syscall.Kill(first, syscall.SIGKILL) })
	g.allows(1, "/", key).is(402)
	g.write("env", "QUOTA=2\n")
	g.cli(g.manage("upgrade", "--force")...)
	g.allows(1, "/", key).is(402)
	equal(t, "the process", pid(), first)
}

func TestAStopWinsOverAnUpgrade(t *testing.T) {
	t.Parallel()
	g, key := installed(t, setup{license: metered + "quota 5 total"}), issue().key
	g.run()
	events, answer := g.openEvents(issue().key), make(chan *reply)
	g.beginUpgrade()
	go func() { answer <- g.get("/hold", key) }()
	eventually(t, "it is at the application", func() bool { return g.upstream.held.Load() == 1 })
	events.Close()
	eventually(t, "it waits for the request", func() bool { return g.log.has("servers shutting down") })
	g.signal(syscall.SIGTERM)
	eventually(t, "it has the signal", func() bool { return g.log.has("exiting") })
	g.upstream.release()
	(<-answer).passes()
	eventually(t, "the process has ended", func() bool { return !g.running() })
	equal(t, "exit status", g.cmd.ProcessState.ExitCode(), 0)
	g.run()
	g.hasUsed(key, 1)
}

func TestAnUpgradeKeepsTLSAndHTTP3(t *testing.T) {
	t.Parallel()
	g, key := startHTTP3(t, metered+"quota 5 total"), issue().key
	g.get("/", key).passes()
	g.cli(g.manage("upgrade", "--force")...)
	g.dialHTTP3()
	g.get("/", key).passes()
	g.client.Transport = overTLS{&http.Transport{TLSClientConfig: g.trusting("http/1.1")}}
	g.hasUsed(key, 2)
}

func TestAnUpgradeWithManagedCertificates(t *testing.T) {
	t.Parallel()
	_, port, _ := net.SplitHostPort(freeAddress())
	g := installed(t, setup{
		global: "skip_install_trust\nauto_https disable_redirects\nhttp_port " + port,
		site:   "tls internal\nlicense {\n" + metered + "quota 10_000_000 total\n}\nreverse_proxy UPSTREAM",
	})
	g.edit("Caddyfile", "h1 h2c", "h1 h2")
	g.edit("Caddyfile", "http://127.0.0.1", "https://127.0.0.1")
	g.run()
	eventually(t, "it has its certificate", func() bool { return g.log.has("certificate obtained successfully") })
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(filepath.Join(g.dir, "caddy", "pki", "authorities", "local", "root.crt"))))
	var clients []*gateway
	for _, transport := range []*http.Transport{{}, {DisableKeepAlives: true}, {ForceAttemptHTTP2: true}} {
		transport.TLSClientConfig = &tls.Config{RootCAs: roots}
		client := g.through(transport)
		client.client.Transport = overTLS{transport}
		clients = append(clients, client, client)
	}
	eventually(t, "it serves", func() bool { return clients[0].get("/", "").status == 401 })
	key := issue().key
	clients[0].hasUsed(key, postThroughout(clients, key, func(more func()) {
		for range 3 {
			g.upgrade("--grace", "1m")
			more()
		}
	}))
}

func TestAnUpgradeTakesTheRequestThatFollowsAStream(t *testing.T) {
	t.Parallel()
	g, key := installed(t, setup{license: "KEYSAT"}), issue().key
	g.run()
	answer := make(chan *reply)
	go func() { answer <- g.get("/hold", key) }()
	eventually(t, "it is at the application", func() bool { return g.upstream.held.Load() == 1 })
	upgrade := g.beginUpgrade()
	g.raw("GET /", "").is(401) // a new connection is served meanwhile
	g.upstream.release()
	(<-answer).passes()
	g.do(g.request(http.MethodPost, "/", key, strings.NewReader("a"))).passes()
	<-upgrade.exited
	equal(t, "the command's status", upgrade.cmd.ProcessState.ExitCode(), 0)
}

func TestAReloadAfterAnUpgradeIsNoShutdown(t *testing.T) {
	t.Parallel()
	s := setup{global: "shutdown_delay 1h", license: "KEYSAT"}
	g := installed(t, s)
	g.run()
	g.upgrade()
	g.reload(s)
	g.reload(s)
	equal(t, "delays", g.log.count("shutdown scheduled"), 0)
	g.get("/", issue().key).passes()
}

func TestAStopDoesNotWaitOutAnUpgradesGrace(t *testing.T) {
	t.Parallel()
	g, key := installed(t, setup{license: metered + "quota 5 total"}), issue().key
	g.edit("Caddyfile", "grace_period 5s", "grace_period 100ms")
	g.run()
	g.openEvents(key)
	g.beginUpgrade()
	g.signal(syscall.SIGTERM)
	eventually(t, "the process has ended", func() bool { return !g.running() })
	equal(t, "exit status", g.cmd.ProcessState.ExitCode(), 0)
	g.run()
	g.hasUsed(key, 1)
}
