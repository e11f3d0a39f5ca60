package match

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/internal/gate/route"
)

func (b *Builder) path(patterns []string, wide bool) (route.Matcher, error) {
	builtin := caddyhttp.MatchPath(slices.Clone(patterns))
	if !wide {
		return allOf{exactCase(patterns), builtin}, builtin.Provision(b.Context)
	}
	if simple, ok := newSimplePaths(patterns); ok {
		return simple, nil
	}
	for _, pattern := range patterns {
		if decoded, err := url.PathUnescape(strings.ReplaceAll(pattern, "%*", "*")); err == nil && decoded != pattern {
			builtin = append(builtin, decoded)
		}
	}
	var dirs below
	for _, pattern := range builtin {
		if dir, ok := strings.CutSuffix(pattern, "/*"); ok {
			dirs = append(dirs, dir)
		}
	}
	return eitherSlash{anyOf{builtin, dirs}}, builtin.Provision(b.Context)
}

// below matches all that is under a directory whose pattern has wildcards.
// There, Caddy's own final "/*" reaches down only one segment.
type below []string

func (dirs below) MatchWithError(r *http.Request) (bool, error) {
	for _, dir := range dirs {
		dir = strings.ToLower(expand(dir, r))
		p := caddyhttp.CleanPath(strings.ToLower(r.URL.Path), !strings.Contains(dir, "//"))
		depth := strings.Count(dir, "/") + 1
		if segments := strings.SplitN(p, "/", depth+1); len(segments) > depth {
			if ok, _ := path.Match(dir, strings.Join(segments[:depth], "/")); ok {
				return true, nil
			}
		}
	}
	return false, nil
}

func expand(pattern string, r *http.Request) string {
	if !strings.Contains(pattern, "{") {
		return pattern
	}
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer).ReplaceAll(pattern, "")
}

// simplePaths is a quicker eitherSlash for the usual patterns: a whole path, or
// a directory and all below it. Both are kept without a final slash.
type simplePaths []struct {
	path  string
	below bool
}

func newSimplePaths(patterns []string) (simplePaths, bool) {
	simple := make(simplePaths, len(patterns))
	for i, pattern := range patterns {
		p, below := strings.CutSuffix(strings.ToLower(pattern), "/*")
		if strings.ContainsAny(p, `*?[\{%`) || strings.Contains(pattern, "//") || !strings.HasPrefix(pattern, "/") {
			return nil, false
		}
		simple[i].path, simple[i].below = strings.TrimSuffix(p, "/"), below
	}
	return simple, true
}

func (patterns simplePaths) MatchWithError(r *http.Request) (bool, error) {
	p := strings.ToLower(r.URL.Path)
	if strings.Contains(p, "//") {
		p = path.Clean(p)
	}
	for _, pattern := range patterns {
		if rest, ok := strings.CutPrefix(p, pattern.path); ok && (rest == "" || rest == "/" || pattern.below && rest[0] == '/') {
			return true, nil
		}
	}
	return false, nil
}

// eitherSlash matches a path with or without a final slash, as many routers do.
type eitherSlash struct{ route.Matcher }

func (e eitherSlash) MatchWithError(r *http.Request) (bool, error) {
	if ok, err := e.Matcher.MatchWithError(r); ok || err != nil {
		return ok, err
	}
	p, raw := r.URL.Path, r.URL.RawPath
	defer func() { r.URL.Path, r.URL.RawPath = p, raw }()
	r.URL.Path, r.URL.RawPath = strings.TrimRight(p, "/"), ""
	switch r.URL.Path {
	case "":
		return false, nil
	case p:
		r.URL.Path += "/"
	}
	return e.Matcher.MatchWithError(r)
}

// exactCase is Caddy's path patterns without its lower-casing and cleaning.
type exactCase []string

func (patterns exactCase) MatchWithError(r *http.Request) (bool, error) {
	for _, pattern := range patterns {
		pattern = expand(pattern, r)
		if decoded, err := url.PathUnescape(pattern); err == nil {
			pattern = decoded
		}
		if glob(pattern, r.URL.Path) {
			return true, nil
		}
	}
	return false, nil
}

func glob(pattern, p string) bool {
	inner, front := strings.CutPrefix(pattern, "*")
	inner, back := strings.CutSuffix(inner, "*")
	switch {
	case strings.Contains(inner, "*") || !front && !back:
		ok, _ := path.Match(pattern, p)
		return ok
	case front && back:
		return strings.Contains(p, inner)
	case front:
		return strings.HasSuffix(p, inner)
	}
	return strings.HasPrefix(p, inner)
}

// decode returns the config of set's matcher of that name, or the zero value.
func decode[T any](set caddy.ModuleMap, name string) (config T) {
	if json.Unmarshal(set[name], &config) != nil {
		return *new(T)
	}
	return config
}

// Patterns returns the path patterns of set, or nil if it has none.
func Patterns(set caddy.ModuleMap) []string { return decode[[]string](set, "path") }

// Negated returns the sets under set's not, or nil if it has none.
func Negated(set caddy.ModuleMap) caddyhttp.RawMatcherSets {
	return decode[caddyhttp.RawMatcherSets](set, "not")
}

// Values returns the arguments of each matcher of that name in sets, also under
// not. It is for matchers that take a list, such as path and method, or a list
// for each name, as query does.
func Values(sets caddyhttp.RawMatcherSets, name string) (values []string) {
	for _, set := range sets {
		values = append(values, decode[[]string](set, name)...)
		byName := decode[url.Values](set, name)
		for _, key := range slices.Sorted(maps.Keys(byName)) {
			values = append(values, byName[key]...)
		}
		values = append(values, Values(Negated(set), name)...)
	}
	return values
}

// mentionsPath finds, in the JSON of matchers, one for the path, a placeholder
// for it, or a call of path() or path_regexp() in an expression.
var mentionsPath = regexp.MustCompile(`"path(_regexp)?":|request\.uri(\}|\.path)|path(_regexp)?\(`)

// ReadsPath reports whether what sets match depends on the path.
func ReadsPath(sets caddyhttp.RawMatcherSets) bool {
	raw, err := json.Marshal(sets)
	return err == nil && mentionsPath.Match(raw)
}

// Prefixes returns the fixed beginnings of all paths that sets can match, or
// nil if they can match any.
func Prefixes(sets caddyhttp.RawMatcherSets) (prefixes []string) {
	for _, set := range sets {
		patterns := Patterns(set)
		if len(patterns) == 0 {
			return nil
		}
		for _, p := range patterns {
			if i := strings.IndexAny(p, `*?[\{%`); i >= 0 {
				p = p[:i]
			}
			p, _, _ = strings.Cut(p, "//")
			prefixes = append(prefixes, p)
		}
	}
	return prefixes
}
