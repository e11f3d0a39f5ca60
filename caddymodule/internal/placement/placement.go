// Package placement finds the layouts that load without error and yet let a
// request past its license block. Start from [Warnings].
package placement

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
)

// A Block is what matters here about a license handler.
type Block struct {
	// Paths are the fixed beginnings of the paths that its rules name.
	Paths []string
	// MatchOriginal is set by `match_path original`.
	MatchOriginal bool
	// Private reports whether it may mark private an answer on the paths that
	// pattern matches. It is nil for a block that never does.
	Private func(pattern string) bool
	// DenyAsError is set by `on_deny error`.
	DenyAsError bool
	// AskedAt is set by `forward_auth`. It is the path of the questions, or [AnyPath].
	AskedAt string
	// Page is the path of its key page, or "", and AccountPage that of its account page.
	Page, AccountPage string
}

// Warnings returns what is wrong with the provisioned app. describe returns
// nil for a handler that is not a license block.
func Warnings(app *caddyhttp.App, describe func(caddyhttp.MiddlewareHandler) *Block) []string {
	w := newWalker(describe)
	for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
		server := app.Servers[name]
		w.denyAsError, w.named = false, server.NamedRoutes
		site := strings.Join(server.Listen, ",")
		w.walk(server.Routes, place{site: site})
		w.inspectErrorRoutes(server.Errors, site)
		w.inspectAnswering(site)
		if server.Errors != nil && w.denyAsError && servesContent(server.Errors.Routes) {
			w.warn("with `on_deny error`, a reverse_proxy or file_server in handle_errors serves the requests that were denied; make sure that it leads only to an error page")
		}
	}
	for _, e := range w.unguarded {
		switch {
		case slices.ContainsFunc(e.upstreams, isVault):
			w.warn("%s leads to the vault with no license block, so a client can name any sponsor; put license at the top of the site, with no matcher", e)
		case w.licensedSites[e.site]:
			w.warn("%s answers without passing a license block; if that is not meant, put license at the top of the site, with no matcher, and open routes with `public`", e)
		case slices.ContainsFunc(e.upstreams, func(u string) bool { return w.guardedUpstreams[u] }):
			w.warn("%s has no license block, and leads to an upstream that another site guards", e)
		}
	}
	for _, p := range w.pages {
		if !w.servedPages[p] {
			w.warn(p.warning, p.path, p.site)
		}
	}
	return w.warnings
}

// A walker follows the routes of all servers, and collects warnings.
type walker struct {
	describe                        func(caddyhttp.MiddlewareHandler) *Block
	licensedSites, guardedUpstreams map[string]bool
	denyAsError                     bool
	named                           map[string]*caddyhttp.Route
	pages                           []page
	servedPages                     map[page]bool
	answering
	// unguarded are the handlers that serve content with no block before them.
	unguarded []unguarded
	vaults    []VaultRoute
	warnings  []string
}

func newWalker(describe func(caddyhttp.MiddlewareHandler) *Block) *walker {
	return &walker{describe: describe, licensedSites: map[string]bool{}, guardedUpstreams: map[string]bool{}, servedPages: map[page]bool{}, answering: answering{answersAll: map[string]bool{}}}
}

// A page has the warning to give if no block in its site sees its path.
type page struct{ site, path, warning string }

const (
	keyPageUnseen     = "the key page's form posts to %s, which no license block in the site %s sees; set key_page's path to one that its block does"
	accountPageUnseen = "the account page is at %s, which its license block in the site %s does not see; give account_page a path that the block does, as the browser sends it"
)

// A place is what holds for every request that gets to a point in the routes.
type place struct {
	site, paths string
	guarded     bool
	// narrowed is set if only some of the site's requests get here.
	narrowed bool
	// diverted are the path patterns that an earlier site or handle may have taken.
	diverted []string
	// answered is set after a block that answers a proxy, and so passes nothing on.
	answered bool
	// pathRules is set once a block has matched the request by its path.
	pathRules bool
	stripped  string
	// strippedOn are the path patterns on which it is removed. None means all.
	strippedOn []string
	// entry has the outermost path patterns, which see the path as the client sent it.
	entry []string
	// moves are the rewrites that may have changed the path.
	moves []move
	// cacheOverrides are the path patterns on which a header directive overrides Cache-Control.
	cacheOverrides []string
	// invoked names the routes that lead here.
	invoked []string
	// passed are the handlers so far that may be license blocks.
	passed []Passed
}

// mayGet reports whether a request whose path matches pattern may get to this place.
func (at place) mayGet(pattern string) bool {
	fixed, _, _ := strings.Cut(pattern, "*")
	return at.stripped != "" || at.moves != nil || mayMatch(at.entry, fixed, true)
}

type unguarded struct {
	place
	directive string
	upstreams []string
}

func (e unguarded) String() string {
	return strings.Join(strings.Fields(fmt.Sprint(e.directive, " ", e.paths, " in the site ", e.site)), " ")
}

func (w *walker) warn(format string, args ...any) {
	w.warnings = append(w.warnings, fmt.Sprintf(format, args...))
}

// walk returns what holds for the requests that come out of routes.
func (w *walker) walk(routes caddyhttp.RouteList, at place) place {
	groups := map[string]bool{}
	var guardedMatchers []string
	var earlier []managementPage
	taken := map[string][]string{} // by group, and under "" by sites
	for _, route := range routes {
		raw, _ := json.Marshal(route.MatcherSets) // one that cannot be encoded is like no other
		hosts, paths := HostsAndPaths(route.MatcherSets)
		inner, vaultsBefore := at, len(w.vaults)
		inner.guarded = at.guarded || raw != nil && slices.Contains(guardedMatchers, string(raw))
		if hosts != nil && route.Terminal {
			inner.site = strings.Join(hosts, ",") + " on " + at.site
		} else if len(route.MatcherSets) > 0 {
			inner.narrowed = true
		}
		if paths != nil {
			inner.paths = strings.Join(paths, " ")
			if at.entry == nil {
				inner.entry = paths
			}
		}
		inner.diverted = slices.Concat(at.diverted, taken[""], taken[route.Group])
		if route.Terminal || route.Group != "" {
			taken[route.Group] = append(taken[route.Group], paths...)
			if paths == nil {
				taken[route.Group] = append(taken[route.Group], "*")
			}
		}
		for _, handler := range route.Handlers {
			earlier = w.inspectManagement(earlier, handler, route.MatcherSets, at.site)
			w.inspectBesideAnswering(handler, route.MatcherSets, inner)
			inner = w.pass(handler, paths, inner)
			switch handler.(type) {
			case *rewrite.Rewrite:
				at.moves = inner.moves
				at.stripped, at.strippedOn = inner.stripped, inner.strippedOn
			case *headers.Handler:
				at.cacheOverrides = inner.cacheOverrides
			}
		}
		always := !groups[route.Group] && !route.Terminal
		groups[route.Group] = route.Group != ""
		if !route.Terminal && len(w.vaults) == vaultsBefore {
			at.passed = appendBranch(at.passed, inner.passed[len(at.passed):])
		}
		switch {
		case always && len(route.MatcherSets) == 0:
			at = inner
		case always && inner.guarded:
			guardedMatchers = append(guardedMatchers, string(raw))
		}
	}
	return at
}

func (w *walker) pass(handler caddyhttp.MiddlewareHandler, paths []string, at place) place {
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		after := w.walk(h.Routes, at)
		if !at.guarded { // or else they run within the block
			w.inspectErrorRoutes(h.Errors, at.site)
		}
		return after
	case *headers.Handler:
		if undoesPrivate(h) {
			if paths == nil {
				paths = []string{"*"}
			}
			at.cacheOverrides = slices.Concat(at.cacheOverrides, paths)
		}
	case *caddyhttp.Invoke:
		if route, outer := w.named[h.Name], at.invoked; route != nil && !slices.Contains(outer, h.Name) {
			at.invoked = append(slices.Clip(outer), h.Name)
			at = w.walk(caddyhttp.RouteList{*route}, at)
			at.invoked = outer
		}
	case *rewrite.Rewrite:
		if h.StripPathPrefix != "" {
			at.stripped = "/" + strings.Trim(h.StripPathPrefix, "/")
			at.strippedOn = paths
		}
		if !movesPath(h) {
			break
		}
		at.moves = append(slices.Clip(at.moves), move{h, paths})
		if at.pathRules {
			w.warn("a rewrite in the site %s runs after license, whose rules saw the path before it moved; give them every path that leads to a guarded one", at.site)
		}
	case *reverseproxy.Handler:
		var upstreams []string
		for _, u := range h.Upstreams {
			upstreams = append(upstreams, u.Dial)
			w.guardedUpstreams[u.Dial] = w.guardedUpstreams[u.Dial] || at.guarded
			if isVault(u.Dial) {
				w.vaults = append(w.vaults, VaultRoute{u.Dial, at.passed})
			}
		}
		if !at.guarded && !IsForwardAuth(h) {
			w.unguarded = append(w.unguarded, unguarded{at, "reverse_proxy", upstreams})
		}
	default:
		at.passed = append(slices.Clip(at.passed), Passed{Handler: handler})
		if block := w.describe(handler); block != nil {
			w.inspect(block, paths, at)
			at.guarded, at.answered = true, block.AskedAt != ""
			at.pathRules = at.pathRules || block.Paths != nil
		} else if !at.guarded && isFileServer(handler) {
			w.unguarded = append(w.unguarded, unguarded{at, "file_server", nil})
		}
	}
	return at
}

func (w *walker) inspect(block *Block, paths []string, at place) {
	w.licensedSites[at.site] = true
	if block.AskedAt != "" {
		w.blocks, w.askedAt = append(w.blocks, at), block.AskedAt
		w.answersAll[at.site] = w.answersAll[at.site] || !at.narrowed
	}
	w.denyAsError = w.denyAsError || block.DenyAsError
	for _, p := range paths {
		if slices.Contains([]string{".pub", ".pem", ".key"}, path.Ext(p)) {
			w.warn("license takes %s for a path to match, and guards nothing else; a key's file goes in public_key", p)
		}
		if syntax.StrayInPath(p) {
			w.warn(syntax.StrayWarning, "license", p)
		}
	}
	for _, p := range paths {
		w.inspectRewritten(p, at, "remove the matcher after license, and write rules with `match_path original`")
	}
	for _, p := range block.Paths {
		if block.MatchOriginal {
			w.inspectOriginal(p, block.Paths, at)
		} else {
			w.inspectRewritten(p, at, "add `match_path original` to the block, so that its rules see the path as the client sent it")
		}
	}
	undone := func(pattern string) bool { return at.mayGet(pattern) && block.Private(pattern) }
	if block.Private != nil && slices.ContainsFunc(at.cacheOverrides, undone) {
		w.warn("a deferred header directive in the site %s changes a caching header after license has marked an answer private, so a shared cache may serve it to anyone; "+
			"add private to its value, limit it to public paths, or write `shared_cache allow`", at.site)
	}
	for _, p := range []page{{at.site, block.Page, keyPageUnseen}, {at.site, block.AccountPage, accountPageUnseen}} {
		if p.path != "" {
			w.pages = append(w.pages, p)
			w.servedPages[p] = w.servedPages[p] || mayMatch(at.entry, p.path, false)
		}
	}
}

// inspectRewritten checks a path that is matched after the rewrites before the block.
func (w *walker) inspectRewritten(p string, at place, advice string) {
	if at.stripped != "" && isUnder(p, at.stripped) && mayMatch(at.strippedOn, p, true) {
		w.warn("license in the site %s %s, but the prefix %s is gone before it runs; write the path without it, or %s", at.site, describePath(p), at.stripped, advice)
	}
	if slices.ContainsFunc(at.moves, func(m move) bool { return m.movesFrom(p) }) {
		w.warn("license in the site %s %s, but a rewrite, uri or try_files may move it before license runs; %s", at.site, describePath(p), advice)
	}
}

// inspectOriginal checks p, one of the paths that rules match as the client sent them.
func (w *walker) inspectOriginal(p string, all []string, at place) {
	if len(p) < 2 { // it may match any path
		return
	}
	if at.stripped != "" && !isUnder(p, at.stripped) && !slices.Contains(all, at.stripped+p) && mayMatch(at.strippedOn, at.stripped+p, true) {
		w.warn("license in the site %s %s, but with `match_path original` its rules see the prefix %s too; write the path with it", at.site, describePath(p), at.stripped)
	}
	if slices.ContainsFunc(at.moves, func(m move) bool { return m.movesTo(p) && !m.onlyFrom(all) }) {
		w.warn("license in the site %s %s, but with `match_path original` its rules miss a request that is rewritten to it; give them every path that leads there", at.site, describePath(p))
	}
}

func describePath(p string) string {
	if p == "" {
		return "has a rule on the path"
	}
	return "names the path " + p
}

// inspectErrorRoutes finds the proxies that would serve a refunded request free of charge.
func (w *walker) inspectErrorRoutes(config *caddyhttp.HTTPErrorConfig, site string) {
	if config == nil {
		return
	}
	inner := newWalker(w.describe)
	inner.named = w.named
	inner.walk(config.Routes, place{site: site})
	for _, e := range inner.unguarded {
		if e.directive == "reverse_proxy" && w.licensedSites[e.site] {
			w.warn("%s is in handle_errors, where it serves a failed request free of charge; to charge it, repeat the license block there", e)
		}
	}
}
