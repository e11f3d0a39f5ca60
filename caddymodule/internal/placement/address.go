package placement

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// A Site is where clients reach a handler.
type Site struct {
	// Origin is a scheme, a host and perhaps a port. It is "" if Err is set.
	Origin string
	// Guessed is set if the configuration names no host, so that Origin has localhost.
	Guessed bool
	// Err says why the configuration does not tell Origin.
	Err error
	// Paths has the outermost path patterns that lead to the handler. None means all.
	Paths []string
}

// SiteOf returns the site of a handler in the provisioned app. ok is unset for one
// that only error routes lead to.
func SiteOf(app *caddyhttp.App, target caddyhttp.MiddlewareHandler) (site Site, ok bool) {
	for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
		server := app.Servers[name]
		search := routeSearch{target: target, named: server.NamedRoutes}
		search.walk(server.Routes, way{})
		for _, w := range search.found {
			next := siteAt(app, server, w)
			if ok && next.Origin != site.Origin {
				return Site{Err: errors.New("several sites lead to its block"), Paths: site.Paths}, true
			}
			site, ok = next, true
		}
	}
	return site, ok
}

// TakesAnyHost reports whether a request can reach the handler whatever its Host.
func TakesAnyHost(app *caddyhttp.App, target caddyhttp.MiddlewareHandler) bool {
	for _, server := range app.Servers {
		search := routeSearch{target: target, named: server.NamedRoutes}
		search.walk(server.Routes, way{})
		if slices.ContainsFunc(search.found, func(w way) bool { return w.hosts == nil }) {
			return true
		}
	}
	return false
}

// A way is the matchers and named routes that lead to a place in the routes.
type way struct{ hosts, paths, invoked []string }

type routeSearch struct {
	target caddyhttp.MiddlewareHandler
	named  map[string]*caddyhttp.Route
	found  []way
}

func (s *routeSearch) walk(routes caddyhttp.RouteList, outer way) {
	for _, route := range routes {
		at := outer
		hosts, paths := HostsAndPaths(route.MatcherSets)
		if hosts != nil {
			at.hosts = hosts
		}
		if at.paths == nil {
			at.paths = paths
		}
		for _, handler := range route.Handlers {
			s.visit(handler, at)
		}
	}
}

func (s *routeSearch) visit(handler caddyhttp.MiddlewareHandler, at way) {
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		s.walk(h.Routes, at)
	case *caddyhttp.Invoke:
		if route := s.named[h.Name]; route != nil && !slices.Contains(at.invoked, h.Name) {
			at.invoked = append(slices.Clip(at.invoked), h.Name)
			s.walk(caddyhttp.RouteList{*route}, at)
		}
	default:
		if handler == s.target {
			s.found = append(s.found, at)
		}
	}
}

func siteAt(app *caddyhttp.App, server *caddyhttp.Server, at way) Site {
	site := Site{Paths: at.paths}
	listen, err := soleListener(server.Listen, at.hosts != nil)
	host := listen.Host
	switch {
	case len(at.hosts) > 1:
		err = fmt.Errorf("its site has %d host names", len(at.hosts))
	case len(at.hosts) == 1:
		host, _ = caddy.NewReplacer().ReplaceOrErr(at.hosts[0], true, true) // "" for a request's placeholder
		if host == "" || strings.Contains(host, "*") {
			err = errors.New("its site's host name is a pattern")
		}
	}
	if err != nil {
		site.Err = err
		return site
	}
	host = strings.Trim(host, "[]")
	ip, _ := netip.ParseAddr(host) // a name is no address
	if host == "" || ip.IsUnspecified() {
		host, site.Guessed = "localhost", true
	}
	httpPort, httpsPort := cmp.Or(app.HTTPPort, caddyhttp.DefaultHTTPPort), cmp.Or(app.HTTPSPort, caddyhttp.DefaultHTTPSPort)
	port := int(listen.StartPort)
	scheme, usualPort, forwardedPort := "http", caddyhttp.DefaultHTTPPort, httpPort
	if len(server.TLSConnPolicies) > 0 && port != httpPort {
		scheme, usualPort, forwardedPort = "https", caddyhttp.DefaultHTTPSPort, httpsPort
	}
	// Caddy takes http_port and https_port to be where the usual ports are forwarded to.
	isLocal := ip.IsLoopback() || host == "localhost" || strings.HasSuffix(host, ".localhost")
	address := net.JoinHostPort(host, strconv.Itoa(port))
	if port == usualPort || port == forwardedPort && !isLocal {
		address = strings.TrimSuffix(address, ":"+strconv.Itoa(port))
	}
	site.Origin = scheme + "://" + address
	return site
}

// soleListener returns the server's one address. Where a host name is known, several with one port will do.
func soleListener(listen []string, hasHost bool) (sole caddy.NetworkAddress, err error) {
	for i, text := range listen {
		address, err := caddy.ParseNetworkAddress(text)
		switch {
		case err != nil || address.IsUnixNetwork() || address.IsFdNetwork() || address.StartPort == 0:
			return sole, errors.New("its server listens on no fixed port")
		case address.PortRangeSize() > 1, i > 0 && (!hasHost || address.StartPort != sole.StartPort):
			return sole, errors.New("its server listens on several addresses")
		}
		sole = address
	}
	return sole, nil
}
