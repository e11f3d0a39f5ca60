package integration

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// A setup is the parts of a Caddyfile that a test chooses. In each, UPSTREAM
// stands for the upstream's address and KEYSAT for a source that accepts [issue]'s keys.
type setup struct {
	// license is the inside of a license block, in front of a reverse_proxy.
	license string
	// site replaces all of that.
	site string
	// app is the inside of the global license block, and global is other global options.
	app, global string
	// upstream defaults to a new one.
	upstream *upstream
}

// A gateway is one tollgate process and its data.
type gateway struct {
	*process
	t        *testing.T
	dir      string
	address  string
	upstream *upstream
	log      *logBuffer
	client   *http.Client
	// env is added to the environment of each run.
	env []string
	// program, if set, is run in place of the built tollgate.
	program string
}

// start runs a gateway until the test ends.
func start(t *testing.T, s setup) *gateway {
	t.Helper()
	g := prepare(t, s)
	g.run()
	return g
}

// prepare writes a gateway's Caddyfile.
func prepare(t *testing.T, s setup) *gateway {
	t.Helper()
	g := &gateway{t: t, dir: shortTempDir(t), address: freeAddress(), upstream: s.upstream, log: newLog(t)}
	g.client = &http.Client{
		Transport: &http.Transport{MaxIdleConnsPerHost: 200}, Timeout: patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	t.Cleanup(g.client.CloseIdleConnections)
	if g.upstream == nil {
		g.upstream = newUpstream(t)
	}
	g.configure(s)
	return g
}

func (g *gateway) configure(s setup) {
	if s.site == "" {
		s.site = "license {\n" + s.license + "\n}\nreverse_proxy UPSTREAM"
	}
	if s.app != "" {
		s.global += "\nlicense {\n" + s.app + "\n}"
	}
	text := "{\nadmin " + g.admin() + "\ngrace_period 5s\nservers {\nprotocols h1 h2c\ntrusted_proxies static 127.0.0.1/32\n}\n" + s.global + "\n}\n" +
		"http://" + g.address + " {\nbind 127.0.0.1\n" + s.site + "\n}\n"
	g.write("Caddyfile", strings.NewReplacer("UPSTREAM", g.upstream.address, "KEYSAT", keysatBlock).Replace(text))
}

func (g *gateway) write(name, text string) {
	g.t.Helper()
	check(g.t, os.WriteFile(filepath.Join(g.dir, name), []byte(text), 0o600))
}

func (g *gateway) admin() string { return "unix/" + filepath.Join(g.dir, "admin.sock") }

func (g *gateway) dataDir() string { return filepath.Join(g.dir, "caddy", "tollgate") }

// run starts the process, for the first time or again.
func (g *gateway) run() {
	g.t.Helper()
	const ready = "serving initial configuration"
	before := g.log.count(ready)
	g.client.CloseIdleConnections()
	cmd := command(context.Background(), g.dir, "tollgate", "run", "--config", "Caddyfile")
	cmd.Env = append(cmd.Env, g.env...)
	if g.program != "" {
		cmd.Path, cmd.Args[0] = g.program, g.program
	}
	g.process = spawn(g.t, cmd, g.log)
	eventually(g.t, "the gateway serves", func() bool { return g.log.count(ready) > before || !g.running() })
	if !g.running() {
		g.t.Fatal("the gateway did not start")
	}
}

func (g *gateway) restart() {
	g.t.Helper()
	g.terminate()
	g.run()
}

func (g *gateway) reload(s setup) {
	g.t.Helper()
	g.configure(s)
	g.cli("reload", "--force", "--config", "Caddyfile")
	// Caddy answers before it has closed the old listener, which then resets the connections in its queue.
	eventually(g.t, "the old listener has closed", func() bool { return listenersOn(g.address) <= 1 })
	g.client.CloseIdleConnections()
}

// listenersOn counts the sockets that listen on a port of 127.0.0.1. Outside Linux it finds none.
func listenersOn(address string) (n int) {
	table, err := os.Open("/proc/net/tcp")
	if err != nil {
		return 0
	}
	defer table.Close()
	listening := fmt.Sprintf("0100007F:%04X 00000000:0000 0A", netip.MustParseAddrPort(address).Port())
	for lines := bufio.NewScanner(table); lines.Scan(); {
		if strings.Contains(lines.Text(), listening) {
			n++
		} else if !strings.Contains(lines.Text(), " 0A ") && !strings.Contains(lines.Text(), "local_address") {
			break // listeners come first
		}
	}
	return n
}

// try runs a tollgate command beside the gateway.
func (g *gateway) try(args ...string) (stdout, stderr string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	var out, errs bytes.Buffer
	cmd := command(ctx, g.dir, "tollgate", args...)
	cmd.Stdout, cmd.Stderr = &out, &errs
	err = cmd.Run()
	return out.String(), errs.String(), err
}

// cli runs a command that must succeed, and returns its results.
func (g *gateway) cli(args ...string) string {
	g.t.Helper()
	stdout, stderr, err := g.try(args...)
	if err != nil {
		g.t.Fatalf("tollgate %v: %v\n%s", args, err, stderr)
	}
	return stdout
}

// fails runs a command that must fail, and say why.
func (g *gateway) fails(reason string, args ...string) {
	g.t.Helper()
	if _, stderr, err := g.try(args...); err == nil || !strings.Contains(stderr, reason) {
		g.t.Errorf("tollgate %v: got %v, want a failure that says %q:\n%s", args, err, reason, stderr)
	}
}

// keepsSecret fails the test if a secret is in the gateway's output or files.
func (g *gateway) keepsSecret(secrets ...string) {
	g.t.Helper()
	places := map[string]string{"the output": g.log.String()}
	check(g.t, filepath.WalkDir(g.dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			places[path] = string(must(os.ReadFile(path)))
		}
		return err
	}))
	for place, text := range places {
		for _, secret := range secrets {
			if strings.Contains(text, secret) {
				g.t.Errorf("%s holds %q", place, secret)
			}
		}
	}
}

// edit replaces the first old in one of the gateway's files.
func (g *gateway) edit(name, old, replacement string) {
	g.t.Helper()
	g.write(name, strings.Replace(string(must(os.ReadFile(filepath.Join(g.dir, name)))), old, replacement, 1))
}
