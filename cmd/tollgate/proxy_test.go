package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"
)

// tollgate returns a license command that keeps its files under home.
func tollgate(t *testing.T, home string, args ...string) *exec.Cmd {
	t.Helper()
	if testing.Short() {
		t.Skip("-short does not run tollgate")
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "tollgate", append([]string{"license"}, args...)...)
	cmd.Env = append(os.Environ(), isolated(home)...)
	return cmd
}

// A proxy is a running `license proxy`, and the parts of its curl line.
type proxy struct {
	key, address string
	// admin and console are what it says to give --address, and to open.
	admin, console string
	stop           func()
}

var curlLine = regexp.MustCompile(`^curl -H "Authorization: Bearer (LIC1-[A-Z2-7-]+|tg_\w+)" http://(127\.0\.0\.1:\d+)/\n$`)

func startProxy(t *testing.T, home string, args ...string) proxy {
	t.Helper()
	cmd := tollgate(t, home, append([]string{"proxy", "--listen", "0"}, args...)...)
	stderr := &notes{announced: make(chan struct{})}
	cmd.Stderr = stderr
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	stop := sync.OnceFunc(func() {
		_ = cmd.Process.Signal(os.Interrupt)
		if err := cmd.Wait(); err != nil || anyKey.MatchString(stderr.String()) {
			t.Errorf("the proxy ended with %v, and wrote:\n%s", err, stderr)
		}
	})
	t.Cleanup(stop)
	line, _ := bufio.NewReader(stdout).ReadString('\n')
	m := curlLine.FindStringSubmatch(line)
	if m == nil {
		t.Fatalf("got %q, want a curl line", line)
	}
	select {
	case <-stderr.announced:
	case <-time.After(time.Minute):
		t.Fatal("the proxy does not say what to do next")
	}
	next := nextSteps.FindStringSubmatch(stderr.String())
	return proxy{key: m[1], address: m[2], admin: next[1], console: next[2], stop: stop}
}

var (
	anyKey    = regexp.MustCompile(`LIC1-|tg_\w{38}`)
	nextSteps = regexp.MustCompile(`(?s)license create --address (\S+) .*\n(http://127\.0\.0\.1:\d+/#token=\w+)\n`)
)

// notes is a proxy's standard error.
type notes struct {
	mu        sync.Mutex
	text      strings.Builder
	announced chan struct{}
}

func (n *notes) Write(p []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	before := nextSteps.MatchString(n.text.String())
	n.text.Write(p)
	if !before && nextSteps.MatchString(n.text.String()) {
		close(n.announced)
	}
	return len(p), nil
}

func (n *notes) String() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.text.String()
}

// create runs `license create` on the proxy, and returns the key.
func (p proxy) create(t *testing.T, args ...string) string {
	t.Helper()
	key, err := tollgate(t, t.TempDir(), append([]string{"create", "--address", p.admin}, args...)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(string(key))
}

// expect sends a request, with key unless that is empty, and checks the answer.
func (p proxy) expect(t *testing.T, path, key string, status int, text string) http.Header {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+p.address+path, nil)
	if err != nil {
		t.Fatal(err)
	}
	if key != "" {
		req.Header.Set("Authorization", "Bearer "+key)
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != status || !strings.Contains(string(body), text) || key != "" && strings.Contains(string(body), key) {
		t.Errorf("got %d %q, %v; want %d with %q and no key", resp.StatusCode, body, err, status, text)
	}
	return resp.Header
}

func TestProxyGuardsAnApplication(t *testing.T) {
	t.Parallel()
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprintf(w, "hello, %d licensed", len(r.Header.Values("X-License-Id")))
	}))
	t.Cleanup(app.Close)
	address := app.Listener.Addr().String()
	for _, to := range []string{address, app.URL + "/", strings.TrimPrefix(address, "127.0.0.1:")} {
		p := startProxy(t, t.TempDir(), "--to", to)
		p.expect(t, "/", p.key, http.StatusOK, "hello, 1 licensed")
		p.expect(t, "/", "", http.StatusUnauthorized, "MISSING_LICENSE")
		p.expect(t, "/", p.key[:100], http.StatusForbidden, "INVALID_LICENSE")
	}
}

func TestProxyEchoesRequestsAsText(t *testing.T) {
	t.Parallel()
	p := startProxy(t, t.TempDir())
	p.expect(t, "/", p.key, http.StatusOK, "X-License-Id: ")
	header := p.expect(t, "/?q=<b>bold</b>", p.key, http.StatusOK, "GET /?q=<b>bold</b>")
	if !strings.HasPrefix(header.Get("Content-Type"), "text/plain") || header.Get("X-Content-Type-Options") != "nosniff" {
		t.Errorf("a browser could take the page for HTML: %v", header)
	}
}

func TestProxyKeepsItsIssuerKeyAndTouchesNothingElse(t *testing.T) {
	t.Parallel()
	home, dir := t.TempDir(), t.TempDir()
	first := startProxy(t, home, "--data-dir", dir)
	first.stop()
	second := startProxy(t, home, "--data-dir", dir)
	second.expect(t, "/", first.key, http.StatusOK, "accepted")

	for product, status := range map[string]int{"demo": http.StatusOK, "other": http.StatusForbidden} {
		key, err := tollgate(t, home, "issue", "--key", filepath.Join(dir, "issuer.key"), "--product", product).Output()
		if err != nil {
			t.Fatal(err)
		}
		second.expect(t, "/", strings.TrimSpace(string(key)), status, "")
	}
	second.stop()
	if left, err := os.ReadDir(home); err != nil || len(left) > 0 {
		t.Errorf("files outside the data directory: %v, %v", left, err)
	}
}

func TestProxyRefusesToStart(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	running := startProxy(t, home)
	stopped := startProxy(t, t.TempDir())
	stopped.stop()
	for want, args := range map[string][]string{
		"is already in use": {"--listen", running.address},
		"own --data-dir":    {"--listen", "0"},
		"own address":       {"--listen", stopped.address, "--to", stopped.address},
		"with no path":      {"--listen", "0", "--to", "http://" + running.address + "/api"},
		"--to is empty":     {"--listen", "0", "--to", ""},
		"such as localhost": {"--listen", "0", "--to", "localhost:abc"},
		"free host:port":    {"--listen", "localhost"},
	} {
		out, err := tollgate(t, home, append([]string{"proxy"}, args...)...).CombinedOutput()
		if err == nil || !strings.Contains(string(out), want) || strings.Contains(string(out), "curl") {
			t.Errorf("%v: got %v, %q; want a failure with %q", args, err, out, want)
		}
	}
}

func TestProxyMakesCustomers(t *testing.T) {
	t.Parallel()
	short, err := os.MkdirTemp("", "proxy") //nolint:usetesting // a socket's path must be short
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(short) })
	for _, dir := range []string{short, filepath.Join(t.TempDir(), strings.Repeat("long", 30))} {
		first := startProxy(t, t.TempDir(), "--data-dir", dir)
		if out, err := tollgate(t, t.TempDir(), "proxy", "--listen", "0", "--data-dir", dir).CombinedOutput(); err == nil {
			t.Fatalf("a second proxy ran on the directory: %s", out)
		}
		key := first.create(t, "--quota", "1 total")
		first.expect(t, "/", key, http.StatusOK, "X-License-Key-Id: key_")
		socket := strings.TrimPrefix(first.admin, "unix/")
		if info, err := os.Stat(socket); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("the admin socket is not the user's alone: %v, %v", info, err)
		}
		first.stop()
		if _, err := os.Stat(filepath.Dir(socket)); dir != short && err == nil {
			t.Error("the socket's temporary directory is left behind")
		}

		if err := os.Remove(filepath.Join(dir, "issuer.key")); err != nil {
			t.Fatal(err)
		}
		second := startProxy(t, t.TempDir(), "--data-dir", dir)
		second.expect(t, "/", key, http.StatusPaymentRequired, "USAGE_LIMIT_EXCEEDED")
		for _, works := range []string{first.key, second.key, second.create(t)} {
			second.expect(t, "/", works, http.StatusOK, "accepted")
		}
	}
}

func TestProxyLinksToAConsole(t *testing.T) {
	t.Parallel()
	p := startProxy(t, t.TempDir())
	page, token, _ := strings.Cut(p.console, "#token=")
	console := proxy{address: strings.TrimPrefix(page, "http://")}
	console.expect(t, "", "", http.StatusOK, "<!doctype html>")
	for bearer, signsIn := range map[string]bool{token: true, p.key: false} {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, page, strings.NewReader("{}"))
		if err != nil {
			t.Fatal(err)
		}
		req.Header.Set("Authorization", "Bearer "+bearer)
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		if (resp.StatusCode != http.StatusUnauthorized) != signsIn {
			t.Errorf("got %d; want it to sign in: %t", resp.StatusCode, signsIn)
		}
	}
}
