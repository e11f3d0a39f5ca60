// Package match builds Caddy's matchers so that an ambiguity of letter case or a
// final slash counts against the client. Start from [Builder.Add].
package match

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Builder fills one table.
type Builder struct {
	Context caddy.Context
	Table   *route.Table
	// Wide is for rules that cost the client something: they also match the
	// other spellings of a path. Without it only the exact spelling matches.
	Wide bool

	routes map[string]policy.Route
}

// Add returns the route of the requests that match any of sets, or of all
// requests if there are none. Equal sets share a route.
func (b *Builder) Add(sets caddyhttp.RawMatcherSets) (policy.Route, error) {
	id, err := json.Marshal(sets)
	if err != nil {
		return 0, err
	}
	if r, ok := b.routes[string(id)]; ok {
		return r, nil
	}
	var m route.Matcher
	if len(sets) > 0 {
		if m, err = b.anyOf(sets, b.Wide); err != nil {
			return 0, err
		}
	}
	if b.routes == nil {
		b.routes = map[string]policy.Route{}
	}
	b.routes[string(id)] = b.Table.Add(m, Prefixes(sets))
	return b.routes[string(id)], nil
}

// mentionsQuery finds, in a matcher's JSON, a placeholder for the query or a
// call of query() in an expression.
var mentionsQuery = regexp.MustCompile(`uri\.(prefixed_)?query|query( |\\[nrt])*\(`)

func (b *Builder) anyOf(sets caddyhttp.RawMatcherSets, wide bool) (route.Matcher, error) {
	var either anyOf
	for _, set := range sets {
		var all allOf
		for _, name := range slices.Sorted(maps.Keys(set)) {
			m, err := b.one(name, set[name], wide)
			if err != nil {
				return nil, fmt.Errorf("matcher %s: %w", name, err)
			}
			if name == "query" || name != "not" && mentionsQuery.Match(set[name]) {
				m = route.OnQuery(m)
			}
			all = append(all, m)
		}
		either = append(either, all)
	}
	return either, nil
}

func (b *Builder) one(name string, raw json.RawMessage, wide bool) (route.Matcher, error) {
	switch name {
	case "not":
		var sets caddyhttp.RawMatcherSets
		if err := json.Unmarshal(raw, &sets); err != nil {
			return nil, err
		}
		m, err := b.anyOf(sets, !wide)
		return not{m}, err
	case "path":
		var patterns []string
		if err := json.Unmarshal(raw, &patterns); err != nil {
			return nil, err
		}
		return b.path(patterns, wide)
	case "path_regexp":
		var re caddyhttp.MatchPathRE
		if err := caddy.StrictUnmarshalJSON(raw, &re); err != nil {
			return nil, err
		}
		if !wide {
			return &re, re.Provision(b.Context)
		}
		re.Pattern = wideFlags + re.Pattern
		return eitherSlash{&re}, re.Provision(b.Context)
	case "header_regexp", "vars_regexp":
		if wide {
			var err error
			if raw, err = widenRegexps(raw); err != nil {
				return nil, err
			}
		}
	}
	module, err := b.Context.LoadModuleByID("http.matchers."+name, raw)
	if err != nil {
		return nil, err
	}
	if methods, ok := module.(*caddyhttp.MatchMethod); ok && wide {
		return newAnyCaseMethod(*methods), nil
	}
	m := caddyhttp.MatcherSet{module}
	switch {
	case wide && name == "expression":
		return eitherSlash{m}, nil
	case wide && name == "host":
		return eitherDot{m}, nil
	}
	return m, nil
}

// wideFlags ignore case, and keep an encoded newline from ending a ".*".
const wideFlags = "(?is)"

func widenRegexps(raw json.RawMessage) (json.RawMessage, error) {
	var byField map[string]caddyhttp.MatchRegexp
	if err := caddy.StrictUnmarshalJSON(raw, &byField); err != nil {
		return nil, err
	}
	for field, re := range byField {
		re.Pattern = wideFlags + re.Pattern
		byField[field] = re
	}
	return json.Marshal(byField)
}

// eitherDot matches a host with or without a final dot, which is the same name.
type eitherDot struct{ route.Matcher }

func (e eitherDot) MatchWithError(r *http.Request) (bool, error) {
	if ok, err := e.Matcher.MatchWithError(r); ok || err != nil {
		return ok, err
	}
	sent := r.Host
	defer func() { r.Host = sent }()
	name, _, _ := strings.Cut(sent, ":")
	r.Host = strings.TrimRight(name, ".")
	if r.Host == name {
		r.Host += "."
	}
	return e.Matcher.MatchWithError(r)
}

// anyCaseMethod takes "post" for POST, as some frameworks do.
type anyCaseMethod []string

// newAnyCaseMethod adds HEAD to GET, since servers run one handler for both.
func newAnyCaseMethod(methods []string) anyCaseMethod {
	if slices.ContainsFunc(methods, func(m string) bool { return strings.EqualFold(m, http.MethodGet) }) {
		return append(methods, http.MethodHead)
	}
	return methods
}

func (ms anyCaseMethod) MatchWithError(r *http.Request) (bool, error) {
	return slices.ContainsFunc(ms, func(m string) bool { return strings.EqualFold(m, r.Method) }), nil
}

type anyOf []route.Matcher

func (ms anyOf) MatchWithError(r *http.Request) (bool, error) {
	return shortCircuit(ms, r, true)
}

type allOf []route.Matcher

func (ms allOf) MatchWithError(r *http.Request) (bool, error) {
	return shortCircuit(ms, r, false)
}

// shortCircuit returns decisive if one of ms does, and otherwise its opposite. An
// ambiguous request is an error only if no other matcher decides it.
func shortCircuit(ms []route.Matcher, r *http.Request, decisive bool) (bool, error) {
	var ambiguous error
	for _, m := range ms {
		switch ok, err := m.MatchWithError(r); {
		case err == nil && ok == decisive:
			return decisive, nil
		case err == nil:
		case errors.Is(err, route.ErrAmbiguous):
			ambiguous = err
		default:
			return false, err
		}
	}
	return !decisive && ambiguous == nil, ambiguous
}

type not struct{ route.Matcher }

func (n not) MatchWithError(r *http.Request) (bool, error) {
	ok, err := n.Matcher.MatchWithError(r)
	return !ok && err == nil, err
}
