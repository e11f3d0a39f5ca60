package placement

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// A managementPage is a console or a management API, and the path patterns of its route.
type managementPage struct {
	directive string
	paths     []string
}

// inspectManagement warns if handler is a guard that comes too late for one of
// earlier, which are in the same list of routes. It returns those with handler.
func (w *walker) inspectManagement(earlier []managementPage, handler caddyhttp.MiddlewareHandler, sets caddyhttp.MatcherSets, site string) []managementPage {
	_, paths := HostsAndPaths(sets)
	name := caddy.GetModuleName(handler)
	if name == "license_console" || name == "license_api" {
		return append(earlier, managementPage{name, paths})
	}
	guard := guardName(handler, sets)
	for _, page := range earlier {
		overlaps := page.paths == nil || slices.ContainsFunc(page.paths, func(pattern string) bool {
			fixed, _, open := strings.Cut(pattern, "*")
			return mayMatch(paths, fixed, open)
		})
		if guard != "" && overlaps {
			w.warn("%s in the site %s answers before %s runs, so only its token guards it; an address rule or forward_auth can go before it in a route block", page.directive, site, guard)
		}
	}
	return earlier
}

// guardName returns "" for a handler that is not there to keep clients out.
func guardName(handler caddyhttp.MiddlewareHandler, sets caddyhttp.MatcherSets) string {
	switch h := handler.(type) {
	case *reverseproxy.Handler:
		if IsForwardAuth(h) {
			return "forward_auth"
		}
	case *caddyhttp.StaticResponse, *caddyhttp.StaticError:
		if readsAddress(sets) {
			return "the rule on the client's address"
		}
	}
	if caddy.GetModuleName(handler) == "authentication" {
		return "basic_auth"
	}
	return ""
}

func readsAddress(sets caddyhttp.MatcherSets) bool {
	for _, matcher := range slices.Concat(sets...) {
		switch m := matcher.(type) {
		case *caddyhttp.MatchRemoteIP, *caddyhttp.MatchClientIP:
			return true
		case *caddyhttp.MatchNot:
			if readsAddress(m.MatcherSets) {
				return true
			}
		}
	}
	return false
}
