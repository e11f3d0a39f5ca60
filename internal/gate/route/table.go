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
				i = len(n.labels)
				n.labels += string([]byte{c})
				n.children = append(n.children, &node{})
			}
			n = n.children[i]
		}
		if !slices.Contains(n.routes, route) {
			n.routes = append(n.routes, route)
		}
	}
	return route
}

// Any appends to found the routes that r is on under at least one variant.
func (t *Table) Any(r *http.Request, variants []string, found []policy.Route) (_ []policy.Route, err error) {
	if variants == nil {
		return t.match(r, r.URL.Path, found)
	}
	if found, err = t.match(r, path.Clean(r.URL.Path), found); err != nil { // as it was sent
		return nil, err
	}
	defer restorePath(r)()
	for _, variant := range variants {
		r.URL.Path, r.URL.RawPath = variant, ""
		if found, err = t.match(r, path.Clean(variant), found); err != nil {
			return nil, err
		}
	}
	return found, nil
}

// Unconditional appends to found the routes that every request is on.
func (t *Table) Unconditional(found []policy.Route) []policy.Route {
	for _, route := range t.root.routes {
		if t.matchers[route] == nil {
			found = append(found, route)
		}
	}
	return found
}

// Every reports whether r is on some route under each variant.
func (t *Table) Every(r *http.Request, variants []string) (bool, error) {
	if t.matchers == nil {
		return false, nil
	}
	if variants == nil {
		return t.some(r, r.URL.Path)
	}
	defer restorePath(r)()
	for _, variant := range variants {
		r.URL.Path, r.URL.RawPath = variant, ""
		if ok, err := t.some(r, path.Clean(variant)); !ok {
			return false, err
		}
	}
	return true, nil
}

// Always reports whether r is, under each variant, on a route that wanted accepts.
func (t *Table) Always(r *http.Request, variants []string, wanted func(policy.Route) bool) bool {
	defer restorePath(r)()
	for _, variant := range variants {
		r.URL.Path, r.URL.RawPath = variant, ""
		found, _ := t.match(r, path.Clean(variant), nil) // only a certain match counts
		if !slices.ContainsFunc(found, wanted) {
			return false
		}
	}
	return true
}

// some reports whether r is on a route. A certain match outweighs an ambiguous one.
func (t *Table) some(r *http.Request, clean string) (bool, error) {
	var buffer [4]policy.Route
	found, err := t.match(r, clean, buffer[:0])
	if len(found) > 0 {
		return true, nil
	}
	return false, err
}

// restorePath lets a variant be tried on the request itself, which is what
// placeholders and expressions in a matcher look at.
func restorePath(r *http.Request) func() {
	p, raw := r.URL.Path, r.URL.RawPath
	return func() { r.URL.Path, r.URL.RawPath = p, raw }
}

// match returns the certain matches even beside an error that matches [ErrAmbiguous].
func (t *Table) match(r *http.Request, clean string, found []policy.Route) (_ []policy.Route, ambiguous error) {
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
					ambiguous = err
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
			return found, ambiguous
		}
		i := strings.IndexByte(n.labels, clean[depth])
		if i < 0 {
			return found, ambiguous
		}
		n = n.children[i]
	}
}
