// Package route tells which rules a request falls under, given that an
// upstream may read its path differently from the gateway. Start from
// [Variants], then [Table.Any] for rules that cost the client something and
// [Table.Every] for those that let it off.
package route

import (
	"errors"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/policy"
)

// A Matcher picks out requests.
type Matcher interface {
	MatchWithError(r *http.Request) (bool, error)
}

// A Table is a numbered list of matchers. Its cost per request depends only on
// those whose paths begin like the request's. The zero value is empty.
type Table struct {
	matchers []Matcher
	root     node
}

// node is a trie over lower-case path prefixes.
type node struct {
	routes   []policy.Route
	labels   string
	children []*node
}

// Add returns the number for m; nil matches every request. If prefixes are
// given, m only matches paths that begin with one of them once cleaned.
func (t *Table) Add(m Matcher, prefixes []string) policy.Route {
	route := policy.Route(len(t.matchers))
	t.matchers = append(t.matchers, m)
	if prefixes == nil {
		prefixes = []string{""}
	}
	for _, prefix := range prefixes {
		n := &t.root
		for _, c := range []byte(strings.TrimRight(strings.ToLower(prefix), "/")) {
			i := strings.IndexByte(n.labels, c)
			if i < 0 {
				i, n.labels, n.children = len(n.labels), n.labels+string([]byte{c}), append(n.children, &node{})
			}
			n = n.children[i]
		}
		if !slices.Contains(n.routes, route) {
			n.routes = append(n.routes, route)
		}
	}
	return route
}

// Any appends to found the routes that r is on under at least one reading.
func (t *Table) Any(r *http.Request, readings []string, found []policy.Route) (_ []policy.Route, err error) {
	if readings == nil {
		return t.match(r, r.URL.Path, found)
	}
	if found, err = t.match(r, path.Clean(r.URL.Path), found); err != nil { // as it was sent
		return nil, err
	}
	defer restorePath(r)()
	for _, reading := range readings {
		r.URL.Path, r.URL.RawPath = reading, ""
		if found, err = t.match(r, path.Clean(reading), found); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// Every reports whether r is on some route under each reading.
func (t *Table) Every(r *http.Request, readings []string) (bool, error) {
	if t.matchers == nil {
		return false, nil
	}
	if readings == nil {
		return t.some(r, r.URL.Path)
	}
	defer restorePath(r)()
	for _, reading := range readings {
		r.URL.Path, r.URL.RawPath = reading, ""
		if ok, err := t.some(r, path.Clean(reading)); !ok {
			return false, err
		}
	}
	return true, nil
}

// some reports whether r is on a route. One sure route settles any doubt about others.
func (t *Table) some(r *http.Request, clean string) (bool, error) {
	var room [4]policy.Route
	found, err := t.match(r, clean, room[:0])
	if len(found) > 0 {
		return true, nil
	}
	return false, err
}

// restorePath lets a reading be tried on the request itself, which is what
// placeholders and expressions in a matcher look at.
func restorePath(r *http.Request) func() {
	p, raw := r.URL.Path, r.URL.RawPath
	return func() { r.URL.Path, r.URL.RawPath = p, raw }
}

// match returns the sure routes even beside an error that matches [ErrAmbiguous].
func (t *Table) match(r *http.Request, clean string, found []policy.Route) (_ []policy.Route, doubt error) {
	n := &t.root
	if n.children != nil {
		clean = strings.ToLower(clean)
	}
	for depth := 0; ; depth++ {
		for _, route := range n.routes {
			if slices.Contains(found, route) {
				continue
			}
			if m := t.matchers[route]; m != nil {
				switch ok, err := m.MatchWithError(r); {
				case errors.Is(err, ErrAmbiguous):
					doubt = err
					continue
				case err != nil:
					return nil, err
				case !ok:
					continue
				}
			}
			found = append(found, route)
		}
		if depth == len(clean) {
			return found, doubt
		}
		i := strings.IndexByte(n.labels, clean[depth])
		if i < 0 {
			return found, doubt
		}
		n = n.children[i]
	}
}
