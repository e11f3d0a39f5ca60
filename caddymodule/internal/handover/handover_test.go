package handover

import (
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
)

func TestCommandLines(t *testing.T) {
	saved := caddy.ConfigAutosavePath
	t.Cleanup(func() { caddy.ConfigAutosavePath = saved })
	caddy.ConfigAutosavePath = filepath.Join(t.TempDir(), "autosave.json")
	try := func(args, want string) {
		t.Helper()
		run, validate, err := commandLines(strings.Fields(args))
		got := strings.Join(run, " ") + " | " + strings.Join(validate, " ")
		if err != nil {
			got = err.Error()
		}
		if got != want && (err == nil || !strings.Contains(got, want)) {
			t.Errorf("%s: got %q, want %q", args, got, want)
		}
	}
	try("run", "run | validate --config= --adapter=")
	try("run -wc a -a caddyfile", "run -wc a -a caddyfile | validate --config=a --adapter=caddyfile")
	try("run --pingback 127.0.0.1:1 --envfile a,b --envfile c", "run --envfile a,b --envfile c | validate --config= --adapter= --envfile=a,b --envfile=c")
	try("run --resume --config a", "run --resume --config a | validate --config=a --adapter=")
	if err := os.WriteFile(caddy.ConfigAutosavePath, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	try("run -r -c a -a caddyfile", "run -r -c a -a caddyfile | validate --config="+caddy.ConfigAutosavePath+" --adapter=")
	try("run --config -", "came from a pipe")
	try("run --config "+os.DevNull, "came from a pipe")
	try("license proxy --to 3000", "only a gateway that `run` or `start` has started")
	try("license proxy", "only a gateway that `run` or `start` has started")
}

func TestBinds(t *testing.T) {
	tcp := func(ip string) net.Addr { return &net.TCPAddr{IP: net.ParseIP(ip), Port: 80} }
	for _, c := range []struct {
		address string
		bound   net.Addr
		want    bool
	}{
		{":80", tcp("::"), true},
		{":80", tcp("0.0.0.0"), true},
		{"0.0.0.0:80", tcp("::"), true},
		{":81", tcp("::"), false},
		{":80", tcp("127.0.0.1"), false},
		{"127.0.0.1:80", tcp("127.0.0.1"), true},
		{"127.0.0.1:80", tcp("::"), false}, // a site that has become private must not stay public
		{"[::1]:80", tcp("::1"), true},
		{"tcp4/:80", tcp("0.0.0.0"), true},
		{"tcp4/:80", tcp("::"), false},
		{"tcp6/:80", tcp("0.0.0.0"), false},
		{"udp/:80", tcp("::"), false},
		{"unix//run/a|0660", &net.UnixAddr{Name: "/run/a"}, true},
		{"unix//run/b", &net.UnixAddr{Name: "/run/a"}, false},
	} {
		address, err := caddy.ParseNetworkAddress(c.address)
		if err != nil || binds(address, c.bound) != c.want {
			t.Errorf("%s and %s: want %v (%v)", c.address, c.bound, c.want, err)
		}
	}
}

func TestLastWords(t *testing.T) {
	const info = `{"level":"info","msg":"using config"}` + "\n"
	for stderr, want := range map[string]string{
		info + "Error: no such option\n":                 "no such option",
		info + `{"level":"error","msg":"no key"}` + "\n": "no key",
		info: "signal: killed",
		"":   "signal: killed",
	} {
		if got := lastWords(stderr, errors.New("signal: killed")); got != want {
			t.Errorf("%q: got %q, want %q", stderr, got, want)
		}
	}
}

type notedConn struct {
	net.Conn
	closed bool
}

func (c *notedConn) Close() error { c.closed = true; return nil }

func TestOnlyASilentConnectionIsClosedAndOnlyInTime(t *testing.T) {
	now := time.Now()
	connections := newTracker(func() time.Time { return now })
	silent, busy := new(notedConn), new(notedConn)
	connections.onState(silent, http.StateNew)
	connections.onState(busy, http.StateNew)
	connections.onState(busy, http.StateActive)
	if connections.closeSilent() || silent.closed {
		t.Error("a new connection got no time")
	}
	now = now.Add(firstRequest)
	if !connections.closeSilent() || !silent.closed || busy.closed {
		t.Errorf("closed: the silent one %v, the busy one %v", silent.closed, busy.closed)
	}
	connections.onState(silent, http.StateClosed)
	if connections.none() {
		t.Error("the busy one is forgotten")
	}
	if connections.onState(busy, http.StateHijacked); !connections.none() {
		t.Error("a hijacked connection is waited for")
	}
}

func TestTheNoticeWaitsForAResponseThatCouldNotTellItsClient(t *testing.T) {
	began := time.Now()
	now, stream, later := began, new(notedConn), new(notedConn)
	connections := newTracker(func() time.Time { return now })
	connections.onState(stream, http.StateNew)
	connections.onState(stream, http.StateActive)
	StopKeepingAlive()
	t.Cleanup(func() { closing.Store(false) })
	connections.onState(later, http.StateNew)
	connections.onState(later, http.StateActive)
	now = now.Add(time.Minute)
	during := connections.noticed(began)
	connections.onState(stream, http.StateIdle)
	atItsEnd := connections.noticed(began)
	now = now.Add(notice)
	if during || atItsEnd || !connections.noticed(began) {
		t.Errorf("noticed: %v during it, %v at its end, %v later", during, atItsEnd, connections.noticed(began))
	}
}

func TestMarkSparesUpgradesAndHTTP3(t *testing.T) {
	marks := func(major int, header http.Header) bool {
		w := httptest.NewRecorder()
		Mark(w, &http.Request{ProtoMajor: major, Header: header})
		return w.Header().Get("Connection") == "close"
	}
	before := marks(1, nil)
	StopKeepingAlive()
	t.Cleanup(func() { closing.Store(false) })
	if got := [...]bool{before, marks(1, nil), marks(2, nil), marks(3, nil), marks(1, http.Header{"Upgrade": {"websocket"}})}; got != [...]bool{1: true, 2: true, 4: false} {
		t.Errorf("got %v", got)
	}
}
