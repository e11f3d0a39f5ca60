package caddymodule

import (
	"errors"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/handover"
)

// reloadWait bounds how long a request waits for Caddy to decide on a reload.
const reloadWait = 10 * time.Second

// receive begins each request, and reports whether the app's configuration may decide on it. Caddy
// lets a new configuration take requests before it accepts or refuses it, so those wait.
func (a *App) receive(w http.ResponseWriter, r *http.Request) bool {
	handover.Mark(w, r)
	if a.reload == nil || a.reload.accepted.Load() {
		return true
	}
	select {
	case <-a.reload.decided:
	case <-r.Context().Done():
	case <-time.After(reloadWait):
	}
	return a.reload.accepted.Load()
}

var errNotInEffect = errors.New("the configuration that took this request is not in effect")

// serveAsBefore gives a request that a refused configuration has taken to the
// one that is in effect, as the client sent it.
func serveAsBefore(w http.ResponseWriter, r *http.Request) error {
	server := activeServerFor(r)
	original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	if server == nil || !ok {
		w.Header().Set("Retry-After", "1")
		return caddyhttp.Error(http.StatusServiceUnavailable, errNotInEffect)
	}
	r = r.Clone(r.Context())
	r.Method, r.URL, r.RequestURI = original.Method, original.URL, original.RequestURI
	clear(w.Header())
	server.ServeHTTP(w, r)
	return nil
}

// activeServerFor returns the server in effect that shares r's listener, or nil.
func activeServerFor(r *http.Request) *caddyhttp.Server {
	receiver, _ := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	app := httpApp(caddy.ActiveContext())
	if receiver == nil || app == nil {
		return nil
	}
	local, isTCP := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	shared := func(listen string) bool {
		address, err := caddy.ParseNetworkAddress(listen)
		if err != nil || !slices.Contains(receiver.Listen, listen) {
			return false
		}
		return len(receiver.Listen) == 1 || isTCP && address.StartPort <= uint(local.Port) && uint(local.Port) <= address.EndPort
	}
	for _, server := range app.Servers {
		if server != receiver && slices.ContainsFunc(server.Listen, shared) {
			return server
		}
	}
	return nil
}
