package caddymodule

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func TestOnlyAProxyMayAsk(t *testing.T) {
	for _, c := range []struct {
		peer, forwardedFor string
		listed, socket     bool
		// client is "" for a peer that is refused.
		client string
	}{
		{peer: "192.0.2.1:5", forwardedFor: "127.0.0.1"},
		{peer: "10.0.0.1:5"},
		{peer: "@"},
		{peer: "127.0.0.1:5", forwardedFor: "10.0.0.1, 192.0.2.7", client: "192.0.2.7"},
		{peer: "[::1]:5", client: "0.0.0.0"},
		{peer: "@", socket: true, forwardedFor: "2001:db8::1", client: "2001:db8::1"},
		{peer: "10.0.0.1:5", listed: true, forwardedFor: "192.0.2.7", client: "as Caddy reads it"},
		{peer: "10.0.0.1:5", listed: true, client: "0.0.0.0"},
	} {
		ctx := context.WithValue(t.Context(), caddyhttp.VarsCtxKey, map[string]any{caddyhttp.TrustedProxyVarKey: c.listed})
		if c.socket {
			ctx = context.WithValue(ctx, http.LocalAddrContextKey, &net.UnixAddr{})
		}
		r, s := httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil), new(requestState)
		r.RemoteAddr, s.Client = c.peer, "as Caddy reads it"
		if c.forwardedFor != "" {
			r.Header.Set("X-Forwarded-For", c.forwardedFor)
		}
		if trusted := takeClient(r, s); trusted != (c.client != "") || trusted && s.Client != c.client {
			t.Errorf("%+v: got %t and the client %q", c, trusted, s.Client)
		}
	}
}
