package placement

import (
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/tollgate-gateway/tollgate/internal/gate"
)

// HostsAndPaths returns the patterns of the host and path matchers in sets.
func HostsAndPaths(sets caddyhttp.MatcherSets) (hosts, paths []string) {
	for _, set := range sets {
		for _, matcher := range set {
			switch m := matcher.(type) {
			case *caddyhttp.MatchHost:
				hosts = append(hosts, *m...)
			case *caddyhttp.MatchPath:
				paths = append(paths, *m...)
			}
		}
	}
	return hosts, paths
}

// IsForwardAuth reports whether h has the shape of forward_auth, which lets the request go on.
func IsForwardAuth(h *reverseproxy.Handler) bool {
	return h.Rewrite != nil && h.Rewrite.Method != "" && len(h.HandleResponse) > 0
}

func isFileServer(handler caddyhttp.MiddlewareHandler) bool {
	return caddy.GetModuleID(handler) == "http.handlers.file_server"
}

// servesContent reports whether error routes can answer with what was asked
// for. A file server behind a rewrite is taken to serve an error page.
func servesContent(routes caddyhttp.RouteList) bool {
	rewritten := false
	var serves func(caddyhttp.Route) bool
	serves = func(route caddyhttp.Route) bool {
		return slices.ContainsFunc(route.Handlers, func(handler caddyhttp.MiddlewareHandler) bool {
			switch h := handler.(type) {
			case *caddyhttp.Subroute:
				return slices.ContainsFunc(h.Routes, serves)
			case *reverseproxy.Handler:
				return true
			case *rewrite.Rewrite:
				rewritten = rewritten || movesPath(h)
			}
			return isFileServer(handler) && !rewritten
		})
	}
	return slices.ContainsFunc(routes, serves)
}

// movesPath leaves out the stripping of a prefix, whose effect is known.
func movesPath(h *rewrite.Rewrite) bool {
	return h.URI != "" && h.URI[0] != '?' || h.URISubstring != nil || h.PathRegexp != nil || h.StripPathSuffix != ""
}

// A move is a rewrite, and the path patterns of its route.
type move struct {
	*rewrite.Rewrite
	paths []string
}

// movesFrom reports whether m may move the paths that begin with prefix.
func (m move) movesFrom(prefix string) bool {
	prefix, _, _ = strings.Cut(prefix, "*")
	if !mayMatch(m.paths, prefix, true) || m.fromHeader() {
		return false
	}
	// A rule under the rewrite's target was written for the path that it becomes.
	target, _, _ := strings.Cut(m.URI, "{")
	if m.URI != "" && m.URI[0] != '?' && (len(target) < 2 || !strings.HasPrefix(prefix, target)) {
		return true
	}
	for _, r := range m.URISubstring {
		if strings.Contains(prefix, r.Find) {
			return true
		}
	}
	for _, r := range m.PathRegexp {
		start, anchored := strings.CutPrefix(r.Find, "^")
		if re, err := regexp.Compile(start); err == nil {
			start, _ = re.LiteralPrefix()
		}
		if !anchored || mayMatch([]string{start + "*"}, prefix, true) {
			return true
		}
	}
	return m.StripPathSuffix != "" && strings.HasSuffix(strings.ToLower(prefix), strings.ToLower(m.StripPathSuffix))
}

// fromHeader reports whether m takes the whole path from a header, as a site does
// that serves forward authentication. Rules are then meant for the result.
func (m move) fromHeader() bool {
	return strings.HasPrefix(m.URI, "{http.request.header.") && strings.Count(m.URI, "{") == 1
}

// movesTo reports whether m may move a request to a path that begins with prefix.
func (m move) movesTo(prefix string) bool {
	if m.fromHeader() {
		return true
	}
	targets := []string{m.URI}
	for _, r := range m.URISubstring {
		targets = append(targets, r.Replace)
	}
	for _, r := range m.PathRegexp {
		targets = append(targets, r.Replace)
	}
	return slices.ContainsFunc(targets, func(target string) bool {
		if i := strings.IndexAny(target, "{$?"); i >= 0 {
			target = target[:i]
		}
		return len(target) > 1 && (isUnder(target, prefix) || isUnder(prefix, target))
	})
}

// onlyFrom reports whether each path that m moves begins with one of prefixes.
func (m move) onlyFrom(prefixes []string) bool {
	for _, pattern := range m.paths {
		if !slices.ContainsFunc(prefixes, func(prefix string) bool { return isUnder(strings.TrimSuffix(pattern, "*"), prefix) }) {
			return false
		}
	}
	return m.paths != nil
}

// isUnder reports whether path is dir, or below it.
func isUnder(path, dir string) bool {
	return strings.HasPrefix(strings.ToLower(path)+"/", strings.ToLower(strings.TrimSuffix(dir, "/"))+"/")
}

// undoesPrivate reports whether h takes private out of a Cache-Control that a
// later handler has set, or adds a header that some caches obey first. A default
// Cache-Control, written with ?, leaves the later one alone.
func undoesPrivate(h *headers.Handler) bool {
	const name = "Cache-Control"
	ops := h.Response
	if ops == nil || ops.HeaderOps == nil || !ops.Deferred && ops.Require == nil {
		return false
	}
	for _, added := range []http.Header{ops.Set, ops.Add} {
		for field := range added {
			if gate.OverridesCacheControl(http.CanonicalHeaderKey(field)) && !forbidsSharing(strings.Join(added[field], ",")) {
				return true
			}
		}
	}
	if ops.Require != nil {
		if values, named := ops.Require.Headers[name]; named && values == nil {
			return false
		}
	}
	if value := ops.Set.Get(name); value != "" {
		return !forbidsSharing(value)
	}
	return slices.ContainsFunc(ops.Delete, func(pattern string) bool {
		deleted, _ := path.Match(strings.ToLower(pattern), strings.ToLower(name)) // a bad pattern matches nothing
		return deleted
	})
}

// forbidsSharing counts 0, which is how X-Accel-Expires says it.
func forbidsSharing(value string) bool {
	value = strings.ToLower(value)
	return strings.Contains(value, "private") || strings.Contains(value, "no-store") || value == "0"
}

// mayMatch reports whether patterns could match path or, with below, a path
// that begins with it. No patterns match all.
func mayMatch(patterns []string, path string, below bool) bool {
	path = strings.ToLower(path)
	return patterns == nil || slices.ContainsFunc(patterns, func(pattern string) bool {
		fixed, _, wild := strings.Cut(strings.ToLower(pattern), "*")
		return fixed == path || wild && strings.HasPrefix(path, fixed) || below && strings.HasPrefix(fixed, path)
	})
}
