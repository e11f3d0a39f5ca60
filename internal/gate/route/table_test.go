package route

import (
	"errors"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/policy"
)

type matcherFunc func(*http.Request) (bool, error)

func (f matcherFunc) MatchWithError(r *http.Request) (bool, error) { return f(r) }

func under(prefix string) Matcher {
	return matcherFunc(func(r *http.Request) (bool, error) {
		return strings.HasPrefix(strings.ToLower(path.Clean(r.URL.Path)), strings.ToLower(prefix)), nil
	})
}

// ask returns the sorted routes of target, and whether every variant has one.
func ask(t *testing.T, table *Table, target string) (routes []policy.Route, every bool, err error) {
	t.Helper()
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return nil, false, err
	}
	variants, err := Variants(u)
	if err != nil {
		return nil, false, err
	}
	r, before := &http.Request{URL: u}, *u
	routes, anyErr := table.Any(r, variants, nil)
	every, everyErr := table.Every(r, variants)
	if *u != before {
		t.Errorf("%s: the URL is left as %s", target, u)
	}
	slices.Sort(routes)
	return routes, every, errors.Join(anyErr, everyErr)
}

func TestTable(t *testing.T) {
	var table Table
	for _, prefix := range []string{"/pro/", "/PRO/max", "/free/"} {
		table.Add(under(prefix), []string{prefix, prefix})
	}
	for _, c := range []struct {
		target string
		routes []policy.Route
		every  bool
	}{
		{"/", nil, false},
		{"/professional", nil, false},
		{"/Pro/x", []policy.Route{0}, true},
		{"/pro//max", []policy.Route{0, 1}, true},
		{"/free/a%2Fb", []policy.Route{2}, true},
		{"/pro%2Fx", []policy.Route{0}, false},
		{"/pro;a/x", []policy.Route{0}, false},
		{"//free/pro/x", []policy.Route{0, 2}, true},
		{"//free/x", []policy.Route{2}, false},
	} {
		if routes, every, err := ask(t, &table, c.target); !slices.Equal(routes, c.routes) || every != c.every || err != nil {
			t.Errorf("%s: got %v, %t, %v; want %v, %t", c.target, routes, every, err, c.routes, c.every)
		}
	}
}

func TestEmptyTableAndNilMatcher(t *testing.T) {
	var table Table
	if routes, every, _ := ask(t, &table, "/a;b"); routes != nil || every {
		t.Errorf("empty: got %v, %t", routes, every)
	}
	table.Add(nil, nil)
	if routes, every, _ := ask(t, &table, "/a;b"); len(routes) != 1 || !every {
		t.Errorf("nil matcher: got %v, %t", routes, every)
	}
}

func TestMatcherErrorCountsOnlyUnderItsPrefix(t *testing.T) {
	broken := errors.New("broken")
	var table Table
	table.Add(matcherFunc(func(*http.Request) (bool, error) { return true, broken }), []string{"/pro/"})
	for target, want := range map[string]error{"/pro/x": broken, "/pro;a/x": broken, "/free/x": nil} {
		if routes, every, err := ask(t, &table, target); routes != nil || every || !errors.Is(err, want) {
			t.Errorf("%s: got %v, %t, %v; want the error %v", target, routes, every, err, want)
		}
	}
}

// FuzzTable checks that prefixes only save work, and never change an answer.
func FuzzTable(f *testing.F) {
	for _, c := range readingCases {
		f.Add(c.target, "/PRO/", "/a")
	}
	f.Add("/É/x", "/é/", "/è")
	f.Fuzz(func(t *testing.T, target, a, b string) {
		var indexed, flat Table
		for _, prefix := range []string{a, b} {
			indexed.Add(under(prefix), []string{prefix})
			flat.Add(under(prefix), nil)
		}
		got, gotEvery, _ := ask(t, &indexed, target)
		want, wantEvery, _ := ask(t, &flat, target)
		if !slices.Equal(got, want) || gotEvery != wantEvery {
			t.Fatalf("got %v, %t; without prefixes %v, %t", got, gotEvery, want, wantEvery)
		}
	})
}
