package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
)

const grpcWeb = "Content-Type: application/grpc-web+proto"

func (g *gateway) callGRPCWeb(key string, headers ...string) *reply {
	return g.do(g.request(http.MethodPost, "/shop.Cart/Add", key, strings.NewReader("\x00\x00\x00\x00\x00"), append(headers, grpcWeb)...))
}

func TestNginxThatAsksWithTheOriginalMethod(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\nKEYSAT\n}\nrespond 200"})
	front := g.behindNginx(`
		location / {
			set $method $request_method;
			auth_request /_license;
			proxy_pass http://UPSTREAM;
		}
		location = /_license {
			internal;
			proxy_pass http://GATEWAY;
			proxy_method $method;
			proxy_pass_request_body off;
			proxy_set_header Content-Length "";
			proxy_set_header X-Original-URI $request_uri;
		}`)
	front.callGRPCWeb("").is(401)
	front.callGRPCWeb("made-up").is(403)
	equal(t, "calls that reached the application", g.upstream.calls.Load(), 0)
	front.callGRPCWeb(issue().key).passes()
}

func TestForwardAuthGetsTheTrueStatus(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nquota 0 total"})
	g.callGRPCWeb("", "X-Forwarded-Method: POST").denied(401, "MISSING_LICENSE").has("Grpc-Status", "16")
	g.callGRPCWeb(issue().key, "X-Forwarded-Uri: /").denied(402, "USAGE_LIMIT_EXCEEDED").has("Grpc-Status", "8")
	g.callGRPCWeb("", "X-Forwarded-For: 192.0.2.1", "X-Forwarded-Host: a.example").is(200).has("Grpc-Status", "16")
}

// cacheable answers with the headers that the query names.
func cacheable(t *testing.T) string {
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, values := range r.URL.Query() {
			w.Header()[name] = values
		}
		must(w.Write([]byte("paid content")))
	}))
	t.Cleanup(app.Close)
	return app.Listener.Addr().String()
}

func TestASharedCacheKeepsNothingLicensed(t *testing.T) {
	t.Parallel()
	site := func(more string) setup {
		return setup{site: "header /default ?Cache-Control \"public, max-age=60\"\nlicense {\nKEYSAT\nfrom header X-Api-Key\npublic /open\n" + more + "\n}\nreverse_proxy " + cacheable(t)}
	}
	g := start(t, site(""))
	front := g.behindNginx(`
		location / {
			proxy_pass http://GATEWAY;
			proxy_cache shared;
			proxy_cache_valid 200 10m;
			add_header X-Cache $upstream_cache_status;
		}`)
	key := "X-Api-Key: " + issue().key
	for _, headers := range []url.Values{
		{},
		{"Cache-Control": {"max-age=600"}},
		{"Cache-Control": {"public", "s-maxage=600"}},
		{"Expires": {"Thu, 01 Jan 2099 00:00:00 GMT"}},
		{"X-Accel-Expires": {"600"}, "Cache-Control": {"private"}},
	} {
		target := "/paid?" + headers.Encode()
		front.get(target, "", key).is(200).says("paid content")
		front.get(target, "").denied(401, "MISSING_LICENSE")
	}
	equal(t, "with a default", fmt.Sprintf("%q", front.get("/default", "", key).header["Cache-Control"]), `["public, max-age=60" "private"]`)
	front.get("/default", "").denied(401, "MISSING_LICENSE")
	const cached = "?Cache-Control=max-age%3D600"
	front.get("/paid"+cached, "", key).has("Cache-Control", "private, max-age=600")
	front.get("/open"+cached, "", key).has("Cache-Control", "max-age=600")
	front.get("/open"+cached, "").has("X-Cache", "HIT")

	g.reload(site("shared_cache allow"))
	front.get("/paid"+cached, "", key).has("Cache-Control", "max-age=600")
	front.get("/paid"+cached, "", key).has("X-Cache", "HIT")
}

func TestWhichBlockMakesAnAnswerPrivate(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: `
		header /set Cache-Control "public, max-age=60"
		route {
			license /set {
				KEYSAT
			}
			license /strict {
				KEYSAT
			}
			license {
				KEYSAT
				shared_cache allow
				public /open
			}
			license {
				KEYSAT
				mode observe
			}
			respond hello
		}`})
	key := issue().key
	g.get("/set", key).is(200).has("Cache-Control", "private, max-age=60")
	g.get("/strict", key).is(200).has("Cache-Control", "private")
	g.get("/other", key).is(200).has("Cache-Control", "")
	g.get("/open", key).is(200).has("Cache-Control", "")
}
