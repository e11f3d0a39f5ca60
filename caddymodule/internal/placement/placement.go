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
	// HandsOver is set by `on_deny error`.
	HandsOver bool
	// Page is the path of its key page, or "".
	Page string
}

// Warnings returns what is wrong with the provisioned app. describe returns
// nil for a handler that is not a license block.
func Warnings(app *caddyhttp.App, describe func(caddyhttp.MiddlewareHandler) *Block) []string {
	s := newSurvey(describe)
	for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
		server := app.Servers[name]
		s.handsOver, s.named = false, server.NamedRoutes
		site := strings.Join(server.Listen, ",")
		s.walk(server.Routes, place{site: site})
		s.inspectErrorRoutes(server.Errors, site)
		if server.Errors != nil && s.handsOver && servesContent(server.Errors.Routes) {
			s.warn("with `on_deny error`, a reverse_proxy or file_server in handle_errors serves the requests that were denied; make sure that it leads only to an error page")
		}
	}
	for _, e := range s.exits {
		switch {
		case slices.ContainsFunc(e.upstreams, func(u string) bool { return path.Base(u) == "proxy.sock" }):
			s.warn("%s leads to the vault with no license block, so a client can name any sponsor; put license at the top of the site, with no matcher", e)
		case s.licensedSites[e.site]:
			s.warn("%s answers without passing a license block; if that is not meant, put license at the top of the site, with no matcher, and open routes with `public`", e)
		case slices.ContainsFunc(e.upstreams, func(u string) bool { return s.guardedUpstreams[u] }):
			s.warn("%s has no license block, and leads to an upstream that another site guards", e)
		}
	}
	for _, p := range s.pages {
		if !s.servedPages[p] {
			s.warn("the key page's form posts to %s, which no license block in the site %s sees; set key_page's path to one that its block does", p.path, p.site)
		}
	}
	return s.warnings
}

type survey struct {
	describe                        func(caddyhttp.MiddlewareHandler) *Block
	licensedSites, guardedUpstreams map[string]bool
	handsOver                       bool
	named                           map[string]*caddyhttp.Route
	pages                           []page
	servedPages                     map[page]bool
	// exits are the handlers that serve content with no block before them.
	exits    []exit
	warnings []string
}

func newSurvey(describe func(caddyhttp.MiddlewareHandler) *Block) *survey {
	return &survey{describe: describe, licensedSites: map[string]bool{}, guardedUpstreams: map[string]bool{}, servedPages: map[page]bool{}}
}

type page struct{ site, path string }

// A place is what holds for every request that gets to a point in the routes.
type place struct {
	site, paths string
	guarded     bool
	// pathRules is set once a block has judged the request by its path.
	pathRules bool
	stripped  string
	// strippedOn are the path patterns on which it is removed. None means all.
	strippedOn []string
	// entry has the outermost path patterns, which see the path as the client sent it.
	entry []string
	// moves are the rewrites that may have changed the path.
	moves []move
	// cachings are the path patterns on which a header directive has the last word on Cache-Control.
	cachings []string
	// invoked names the routes that lead here.
	invoked []string
}

// mayGet reports whether a request whose path matches pattern may get to this place.
func (at place) mayGet(pattern string) bool {
	fixed, _, _ := strings.Cut(pattern, "*")
	return at.stripped != "" || at.moves != nil || mayMatch(at.entry, fixed, true)
}

type exit struct {
	place
	directive string
	upstreams []string
}

func (e exit) String() string {
	return strings.Join(strings.Fields(fmt.Sprint(e.directive, " ", e.paths, " in the site ", e.site)), " ")
}

func (s *survey) warn(format string, args ...any) {
	s.warnings = append(s.warnings, fmt.Sprintf(format, args...))
}

// walk returns what holds for the requests that come out of routes.
func (s *survey) walk(routes caddyhttp.RouteList, at place) place {
	groups := map[string]bool{}
	var guardedMatchers []string
	for _, route := range routes {
		raw, _ := json.Marshal(route.MatcherSets) // one that cannot be encoded is like no other
		hosts, paths := HostsAndPaths(route.MatcherSets)
		inner := at
		inner.guarded = at.guarded || raw != nil && slices.Contains(guardedMatchers, string(raw))
		if hosts != nil && route.Terminal {
			inner.site = strings.Join(hosts, ",") + " on " + at.site
		}
		if paths != nil {
			if inner.paths = strings.Join(paths, " "); at.entry == nil {
				inner.entry = paths
			}
		}
		for _, handler := range route.Handlers {
			inner = s.pass(handler, paths, inner)
			switch handler.(type) {
			case *rewrite.Rewrite:
				at.moves = inner.moves
				at.stripped, at.strippedOn = inner.stripped, inner.strippedOn
			case *headers.Handler:
				at.cachings = inner.cachings
			}
		}
		always := !groups[route.Group] && !route.Terminal
		groups[route.Group] = route.Group != ""
		switch {
		case always && len(route.MatcherSets) == 0:
			at = inner
		case always && inner.guarded:
			guardedMatchers = append(guardedMatchers, string(raw))
		}
	}
	return at
}

func (s *survey) pass(handler caddyhttp.MiddlewareHandler, paths []string, at place) place {
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		after := s.walk(h.Routes, at)
		if !at.guarded { // or else they run within the block
			s.inspectErrorRoutes(h.Errors, at.site)
		}
		return after
	case *headers.Handler:
		if undoesPrivate(h) {
			if paths == nil {
				paths = []string{"*"}
			}
			at.cachings = slices.Concat(at.cachings, paths)
		}
	case *caddyhttp.Invoke:
		if route, outer := s.named[h.Name], at.invoked; route != nil && !slices.Contains(outer, h.Name) {
			at.invoked = append(slices.Clip(outer), h.Name)
			at = s.walk(caddyhttp.RouteList{*route}, at)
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
		if at.moves = append(slices.Clip(at.moves), move{h, paths}); at.pathRules {
			s.warn("a rewrite in the site %s runs after license, whose rules saw the path before it moved; give them every path that leads to a guarded one", at.site)
		}
	case *reverseproxy.Handler:
		var upstreams []string
		for _, u := range h.Upstreams {
			upstreams = append(upstreams, u.Dial)
			s.guardedUpstreams[u.Dial] = s.guardedUpstreams[u.Dial] || at.guarded
		}
		if !at.guarded && !OnlyAsks(h) {
			s.exits = append(s.exits, exit{at, "reverse_proxy", upstreams})
		}
	default:
		if block := s.describe(handler); block != nil {
			s.inspect(block, paths, at)
			at.guarded, at.pathRules = true, at.pathRules || block.Paths != nil
		} else if !at.guarded && isFileServer(handler) {
			s.exits = append(s.exits, exit{at, "file_server", nil})
		}
	}
	return at
}

func (s *survey) inspect(block *Block, paths []string, at place) {
	s.licensedSites[at.site], s.handsOver = true, s.handsOver || block.HandsOver
	for _, p := range paths {
		if slices.Contains([]string{".pub", ".pem", ".key"}, path.Ext(p)) {
			s.warn("license takes %s for a path to match, and guards nothing else; a key's file goes in public_key", p)
		}
		if syntax.StrayInPath(p) {
			s.warn(syntax.StrayWarning, "license", p)
		}
	}
	for _, p := range paths {
		s.inspectRewritten(p, at, "remove the matcher after license, and write rules with `match_path original`")
	}
	for _, p := range block.Paths {
		if block.MatchOriginal {
			s.inspectOriginal(p, block.Paths, at)
		} else {
			s.inspectRewritten(p, at, "add `match_path original` to the block, so that its rules see the path as the client sent it")
		}
	}
	undone := func(pattern string) bool { return at.mayGet(pattern) && block.Private(pattern) }
	if block.Private != nil && slices.ContainsFunc(at.cachings, undone) {
		s.warn("a deferred header directive in the site %s changes a caching header after license has marked an answer private, so a shared cache may serve it to anyone; "+
			"add private to its value, limit it to public paths, or write `shared_cache allow`", at.site)
	}
	if block.Page != "" {
		p := page{at.site, block.Page}
		s.pages = append(s.pages, p)
		s.servedPages[p] = s.servedPages[p] || mayMatch(at.entry, p.path, false)
	}
}

// inspectRewritten checks a path that is matched after the rewrites before the block.
func (s *survey) inspectRewritten(p string, at place, advice string) {
	if at.stripped != "" && isUnder(p, at.stripped) && mayMatch(at.strippedOn, p, true) {
		s.warn("license in the site %s %s, but the prefix %s is gone before it runs; write the path without it, or %s", at.site, naming(p), at.stripped, advice)
	}
	if slices.ContainsFunc(at.moves, func(m move) bool { return m.takes(p) }) {
		s.warn("license in the site %s %s, but a rewrite, uri or try_files may move it before license runs; %s", at.site, naming(p), advice)
	}
}

// inspectOriginal checks p, one of the paths that rules match as the client sent them.
func (s *survey) inspectOriginal(p string, all []string, at place) {
	if len(p) < 2 { // it may match any path
		return
	}
	if at.stripped != "" && !isUnder(p, at.stripped) && !slices.Contains(all, at.stripped+p) && mayMatch(at.strippedOn, at.stripped+p, true) {
		s.warn("license in the site %s %s, but with `match_path original` its rules see the prefix %s too; write the path with it", at.site, naming(p), at.stripped)
	}
	if slices.ContainsFunc(at.moves, func(m move) bool { return m.leadsTo(p) && !m.onlyFrom(all) }) {
		s.warn("license in the site %s %s, but with `match_path original` its rules miss a request that is rewritten to it; give them every path that leads there", at.site, naming(p))
	}
}

func naming(p string) string {
	if p == "" {
		return "has a rule on the path"
	}
	return "names the path " + p
}

// inspectErrorRoutes finds the proxies that would serve a refunded request free of charge.
func (s *survey) inspectErrorRoutes(config *caddyhttp.HTTPErrorConfig, site string) {
	if config == nil {
		return
	}
	inner := newSurvey(s.describe)
	inner.named = s.named
	inner.walk(config.Routes, place{site: site})
	for _, e := range inner.exits {
		if e.directive == "reverse_proxy" && s.licensedSites[e.site] {
			s.warn("%s is in handle_errors, where it serves a failed request free of charge; to charge it, repeat the license block there", e)
		}
	}
}
