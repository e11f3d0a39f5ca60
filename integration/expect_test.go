package integration

import (
	"net/http"
	"strings"
	"testing"
)

// The client sends no body, so an answer that waited for one would never come.
func TestDenialsDoNotWaitForTheBody(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: `
		license_console /console {
			token sixteen-characters
		}
		handle /errors {
			license {
				KEYSAT
				on_deny error
			}
		}
		handle /v1/chat/completions {
			license {
				KEYSAT
				sponsor acme
			}
		}
		handle {
			license {
				` + strings.Replace(keysatBlock, "}", "webhook /hook the-secret\n}", 1) + `
				from bearer
				from cookie lic
				cors_preflight
				require /pro pro
				quota 100 total
				cost /dear 101
				usage_endpoint /usage
			}
			reverse_proxy UPSTREAM
		}`})
	key := issue().key
	withKey := "Authorization: Bearer " + key + "\n"
	for _, c := range []struct {
		line, headers string
		status        int
	}{
		{"PUT /file", "", 401},
		{"PUT /file", "Authorization: Bearer made-up\n", 403},
		{"PUT /pro", withKey, 403},
		{"PUT /dear", withKey, 402},
		{"PUT /a/../b", withKey, 400},
		{"POST /form", "Accept: text/html\n", 401},
		{"POST /call", grpcWeb + "\n", 200},
		{"POST /v1/chat/completions", "", 401},
		{"PUT /errors", "", 401},
		{"PUT /hook", "", 405},
		{"PUT /.license/key", "", 405},
		{"POST /.license/key", "Sec-Fetch-Site: cross-site\n", 403},
		{"GET /usage", withKey, 200},
		{"OPTIONS /file", "Origin: http://a.example\nAccess-Control-Request-Method: PUT\n", 200},
		{"POST /console", "", 401},
	} {
		for _, framing := range []string{"Content-Length: 5\n", "Transfer-Encoding: chunked\n"} {
			if got := g.raw(c.line, c.headers+"Expect: 100-Continue\n"+framing); got.status != c.status {
				t.Fatalf("%s: got %d %s, want %d", c.line, got.status, got.body, c.status)
			}
		}
	}
	admitted := g.do(g.request(http.MethodPut, "/file", key, strings.NewReader("hello"), "Expect: 100-continue")).passes()
	equal(t, "the size of an admitted body", admitted.BodySize, 5)

	resp, err := g.client.Do(g.request(http.MethodPut, "/file", "", strings.NewReader("hello")))
	check(t, err)
	defer resp.Body.Close()
	equal(t, "a denial with no Expect closes the connection", resp.Close, false)
}
