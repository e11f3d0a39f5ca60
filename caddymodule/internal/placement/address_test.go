package placement

import (
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
)

func TestSiteOf(t *testing.T) {
	for _, c := range []struct {
		listen, host string
		tls          bool
		httpsPort    int
		want         string
	}{
		{":443", "api.example", true, 0, "https://api.example"},
		{"10.0.0.1:443 10.0.0.2:443", "api.example", true, 0, "https://api.example"},
		{":80", "api.example", true, 0, "http://api.example"},
		{":8443", "api.example", true, 0, "https://api.example:8443"},
		{":8443", "api.example", true, 8443, "https://api.example"},
		{":8443", "localhost", true, 8443, "https://localhost:8443"},
		{":8080", "", false, 0, "http://localhost:8080, guessed"},
		{"[::]:80", "", false, 0, "http://localhost, guessed"},
		{"[::1]:80", "", false, 0, "http://[::1]"},
		{":80 :443", "api.example", true, 0, "its server listens on several addresses"},
		{":8080-8081", "", false, 0, "its server listens on several addresses"},
		{"unix//run/a.sock", "", false, 0, "its server listens on no fixed port"},
		{":443", "{http.request.host}", true, 0, "its site's host name is a pattern"},
	} {
		target := new(caddyhttp.StaticResponse)
		route := caddyhttp.Route{Handlers: []caddyhttp.MiddlewareHandler{
			&caddyhttp.Subroute{Routes: caddyhttp.RouteList{{Handlers: []caddyhttp.MiddlewareHandler{target}}}},
		}}
		if c.host != "" {
			route.MatcherSets = caddyhttp.MatcherSets{{&caddyhttp.MatchHost{c.host}}}
		}
		server := &caddyhttp.Server{Listen: strings.Fields(c.listen), Routes: caddyhttp.RouteList{route}}
		if c.tls {
			server.TLSConnPolicies = caddytls.ConnectionPolicies{{}}
		}
		site, _ := SiteOf(&caddyhttp.App{HTTPSPort: c.httpsPort, Servers: map[string]*caddyhttp.Server{"s": server}}, target)
		got := site.Origin
		switch {
		case site.Err != nil:
			got = site.Err.Error()
		case site.Guessed:
			got += ", guessed"
		}
		if got != c.want {
			t.Errorf("%q on %s: got %q, want %q", c.host, c.listen, got, c.want)
		}
	}
}
