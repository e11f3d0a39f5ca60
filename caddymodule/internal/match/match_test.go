package match

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/internal/gate/route"
)

func builder(t *testing.T, wide bool) *Builder {
	ctx, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
	t.Cleanup(cancel)
	return &Builder{Context: ctx, Table: new(route.Table), Wide: wide}
}

func parse(t *testing.T, text string) (sets caddyhttp.RawMatcherSets) {
	t.Helper()
	if err := json.Unmarshal([]byte("["+text+"]"), &sets); err != nil {
		t.Fatal(err)
	}
	return sets
}

// matches tests "/path" or "METHOD:/path" as the gate does: for `require` if
// wide, and otherwise for `public`.
func matches(t *testing.T, sets, request string, wide bool) bool {
	t.Helper()
	b := builder(t, wide)
	if _, err := b.Add(parse(t, sets)); err != nil {
		t.Fatal(err)
	}
	method, target, ok := strings.Cut(request, ":")
	if !ok {
		method, target = "GET", request
	}
	r := httptest.NewRequest(method, target, nil)
	r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, nil)
	variants, err := route.Variants(r.URL)
	if err != nil {
		t.Fatal(err)
	}
	every, everyErr := b.Table.Every(r, variants)
	routes, anyErr := b.Table.Any(r, variants, nil)
	if everyErr != nil || anyErr != nil {
		t.Fatal(everyErr, anyErr)
	}
	if wide {
		return len(routes) > 0
	}
	return every
}

func TestMatch(t *testing.T) {
	// A doubtful request falls under `require`, but is not `public`.
	for _, c := range []struct{ sets, sure, doubtful, never string }{
		{``, "/ /a;b", "", ""},
		{`{"path":["/pro/*"]}`, "/pro/ /pro/x /%70ro/x /pro/a%2Fb", "/pro /PRO/x //pro/x /pro%2Fx /pro;a/x /pro./x", "/ /prox /x/pro/x"},
		{`{"path":["/Health"]}`, "/Health", "/health /Health/ /Health;a", "/Health/x"},
		{`{"path":["/dir/"]}`, "/dir/", "/dir /dir//", "/dir/x"},
		{`{"path":["*.css"]}`, "/a/b.css", "/b.CSS /b.css/ /pro;.css /pro%3F.css", "/b.cssx"},
		{`{"path":["*/raw/*"]}`, "/a/raw/b", "/a/RAW/b /a/raw", "/a/raws"},
		{`{"path":["/u/*/export"]}`, "/u/1/export", "/u/1/Export/ /u/a%2Fb/export", "/u/1/2/export"},
		{`{"path":["/v/*/admin/*"]}`, "/v/1/admin/x", "/v/1/admin /v/1/admin/x/y /V/1//Admin/x/y/ /v/a%2Fb/admin/x/y", "/v/1/admins/x/y /v/1/2/admin/x /v/1"},
		{`{"path":["/v[12]/*/caf%C3%A9/*"]}`, "", "/v1/a/caf%C3%A9/x/y", "/v3/a/caf%C3%A9/x/y"},
		{`{"path":["/{http.request.method}/*/a/*"]}`, "/GET/1/a/x", "/GET/1/a/x/y", "/PUT/1/a/x/y"},
		{`{"path_regexp":{"pattern":"^/a/.*/pro$"}}`, "/a/b/pro", "/a/b%0Ac/pro", "/a/pro"},
		{`{"vars_regexp":{"{http.request.uri.path}":{"pattern":"^/a.b$"}}}`, "/a-b", "/A-B /a%0Ab", "/ab"},
		{`{"host":["pro.test"]}`, "GET:http://pro.test/", "GET:http://pro.test./ GET:http://PRO.test.:80/", "GET:http://pro.test.x/ GET:http://[::1]/"},
		{`{"host":["*.pro.test."]}`, "GET:http://a.pro.test./", "GET:http://a.pro.test:80/", "GET:http://pro.test./"},
		{`{"method":["GET"]}`, "GET:/", "HEAD:/ head:/", "POST:/"},
		{`{"method":["HEAD"]}`, "HEAD:/", "", "GET:/"},
		{`{"path":["/pro%2fx"]}`, "", "/pro%2fx /PRO%2Fx /pro/x", "/pro"},
		{`{"path":["/caf%C3%A9"]}`, "/caf%C3%A9", "/CAF%C3%89", "/cafe"},
		{`{"path":["/{http.request.method}/*"]}`, "/GET/x", "/get/x", "/PUT/x"},
		{`{"path_regexp":{"pattern":"^/v[0-9]/pro$"}}`, "/v1/pro", "/V1/pro /v1/pro/", "/v1/prox"},
		{`{"not":[{"path":["/free/*"]}]}`, "/pro", "/FREE/x /free /free%2Fx", "/free/x"},
		{`{"not":[{"not":[{"path":["/a"]}]}]}`, "/a", "/A /a/", "/b"},
		{`{"expression":"{http.request.uri.path} == '/a'"}`, "/a", "/a/ /a;b", "/b /A"},
		{`{"method":["POST"],"path":["/a"]}`, "POST:/a", "POST:/A post:/a", "/a POST:/b"},
		{`{"not":[{"method":["GET"]}]}`, "POST:/", "get:/ HEAD:/", "GET:/"},
		{`{"path":["/a","/b"]},{"method":["PUT"]}`, "/a /b PUT:/c", "/B", "/c"},
	} {
		for _, group := range []struct {
			requests        string
			public, require bool
		}{{c.sure, true, true}, {c.doubtful, false, true}, {c.never, false, false}} {
			for request := range strings.FieldsSeq(group.requests) {
				public, require := matches(t, c.sets, request, false), matches(t, c.sets, request, true)
				if public != group.public || require != group.require {
					t.Errorf("%s on %s: public %t, require %t; want %t, %t", c.sets, request, public, require, group.public, group.require)
				}
			}
		}
	}
}

func TestUnparsableQuery(t *testing.T) {
	for _, c := range []struct{ sets, refused, spared string }{
		{`{"query":{"format":["pdf"]}}`, "/r /x", ""},
		{`{"not":[{"query":{"format":["pdf"]}}]}`, "/r", ""},
		{`{"path_regexp":{"pattern":"^/r$"},"query":{"format":["pdf"]}}`, "/r", "/x"},
		{`{"not":[{"query":{"format":["pdf"]}}],"path":["*/r"]}`, "/r", "/x"},
		{`{"not":[{"path":["/r"],"query":{"format":["pdf"]}}]}`, "/r", "/x"},
		{`{"query":{"format":["pdf"]}},{"path":["/x"]}`, "/r", "/x"},
		{`{"expression":"{http.request.uri.query.format} == 'pdf'","path":["*/r"]}`, "/r", "/x"},
		{`{"expression":"true &&\nquery\t({'format': 'pdf'})"}`, "/r", ""},
		{`{"vars":{"{http.request.uri.query.format}":["pdf"]}}`, "/r", ""},
		{`{"vars_regexp":{"{http.request.uri.query}":{"pattern":"pdf"}}}`, "/r", ""},
		{`{"expression":"{http.request.uri.path} == '/query'"}`, "", "/query /r"},
	} {
		for _, wide := range []bool{false, true} {
			b := builder(t, wide)
			if _, err := b.Add(parse(t, c.sets)); err != nil {
				t.Fatal(err)
			}
			for path := range strings.FieldsSeq(c.refused + " " + c.spared) {
				for query, bad := range map[string]bool{"x=%zz": true, "x=;": true, "x=%3B": false} {
					var want error
					if bad && slices.Contains(strings.Fields(c.refused), path) {
						want = route.ErrAmbiguous
					}
					r := caddyhttp.PrepareRequest(httptest.NewRequest(http.MethodGet, path+"?format=pdf&"+query, nil), caddy.NewReplacer(), nil, nil)
					_, everyErr := b.Table.Every(r, nil)
					if _, anyErr := b.Table.Any(r, nil, nil); !errors.Is(anyErr, want) || !errors.Is(everyErr, want) {
						t.Errorf("%s on %s (wide: %t): got %v and %v, want %v", c.sets, r.URL, wide, anyErr, everyErr, want)
					}
				}
			}
		}
	}
}

func TestEqualSetsShareARoute(t *testing.T) {
	b := builder(t, true)
	for i, sets := range []string{`{"path":["/a"]}`, `{"path":["/b"]}`, `{"path": ["/a"]}`} {
		if got, err := b.Add(parse(t, sets)); int(got) != i%2 || err != nil {
			t.Errorf("%s: got route %d, %v", sets, got, err)
		}
	}
}

func TestBadMatchers(t *testing.T) {
	for _, sets := range []string{`{"paths":["/a"]}`, `{"path":"/a"}`, `{"method":"GET"}`, `{"not":{}}`,
		`{"not":[{"path":1}]}`, `{"path_regexp":{"pattern":"("}}`, `{"path_regexp":{"regexp":"a"}}`} {
		for _, wide := range []bool{false, true} {
			if _, err := builder(t, wide).Add(parse(t, sets)); err == nil {
				t.Errorf("%s is accepted (wide: %t)", sets, wide)
			}
		}
	}
}

func TestPrefixes(t *testing.T) {
	for sets, want := range map[string][]string{
		`{"path":["/a/*","/b"]},{"path":["/c?"]}`:     {"/a/", "/b", "/c"},
		`{"path":["*.css","/a%2fb","/a//b","/a{x}"]}`: {"", "/a", "/a", "/a"},
		`{"path":["/a"]},{"method":["GET"]}`:          nil,
		`{"not":[{"path":["/a"]}]}`:                   nil,
	} {
		if got := Prefixes(parse(t, sets)); !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", sets, got, want)
		}
	}
}
