package integration

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func TestClientCannotSetIdentity(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\npublic /open"})
	lic := issue()
	bearer := "Authorization: Bearer " + lic.key + "\n"
	forged := "X-License-Plan: admin\nX-License-Id: admin\nX_License_Id: admin\nX.License.Id: admin\nx-license-anything: admin\n"
	chunked := "Transfer-Encoding: chunked\nTrailer: X-License-Id, X-Checksum\n\n2\nhi\n0\nX-License-Id: admin\nX-License-Plan: admin\nX_License_Id: admin\nX-Checksum: 7\n"
	for _, path := range []string{"/x", "/open"} {
		for _, rest := range []string{forged, chunked} {
			got := g.raw("POST "+path, bearer+rest).passes()
			if all := fmt.Sprint(got); strings.Contains(all, "admin") || strings.Contains(all, lic.key) {
				t.Errorf("%s: the upstream got %s", path, all)
			}
		}
	}
	got := g.raw("GET /x", bearer+"Connection: X-License-Id, Authorization\nConnection: x-license-id\n").passes()
	equal(t, "id, despite Connection", got.Header.Get("X-License-Id"), lic.id)
}

func TestCarriers(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nfrom bearer\nfrom basic\nfrom header X-License-Key\nfrom header x-api-key\nfrom query apikey\nfrom cookie lic"})
	lic, other := issue(), issue()
	basic := func(pair string) string {
		return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(pair))
	}
	for _, header := range []string{basic("me:" + lic.key), basic(lic.key + ":"), "X-Api-Key: " + lic.key, "X-License-Key: " + lic.key, "Cookie: lic=" + lic.key} {
		got := g.get("/", "", header).passes()
		name, _, _ := strings.Cut(header, ":")
		equal(t, name+" at the upstream", got.Header.Get(name), "")
		equal(t, "id from "+name, got.Header.Get("X-License-Id"), lic.id)
	}
	equal(t, "query", g.get("/x?z=%7e&apikey="+lic.key+"&a=1+2", "").passes().Target, "/x?z=%7e&a=1+2")
	got := g.get("/", "", "Cookie: a=1; lic="+lic.key+"; b=2", "Authorization: Digest own").passes()
	equal(t, "other cookies", got.Header.Get("Cookie"), "a=1; b=2")
	equal(t, "the application's own scheme", got.Header.Get("Authorization"), "Digest own")

	referer := "Referer: https://app.example/page?apikey=" + other.key + "&a=1"
	equal(t, "Referer", g.get("/", lic.key, referer).passes().Header.Get("Referer"), "https://app.example/page?a=1")
	g.get("/", "", referer).denied(401, "MISSING_LICENSE")

	g.get("/", lic.key, "X-Api-Key: "+lic.key).passes()
	g.get("/", lic.key, "X-Api-Key: "+other.key).denied(400, "BAD_REQUEST").says("two different")
	g.get("/?apikey="+lic.key+"&%61pikey="+other.key, "").denied(400, "BAD_REQUEST")
	g.get("/", "").denied(401, "MISSING_LICENSE").has("WWW-Authenticate", `Basic realm="license"`).says("X-Api-Key", "apikey")
}

func TestOversizeKey(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "KEYSAT"})
	g.edit("Caddyfile", "servers {", "servers {\nmax_header_size 1MB")
	g.run()
	g.get("/", "LIC1-"+strings.Repeat("A", 200_000)).denied(400, "BAD_REQUEST").says("longer than")
}

func TestPreflight(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\ncors_preflight\nrequire pro"})
	preflight := func() *reply {
		return g.do(g.request(http.MethodOptions, "/x", "", strings.NewReader("do something"),
			"Origin: https://shop.example", "Access-Control-Request-Method: POST", "X-HTTP-Method-Override: DELETE"))
	}
	r := preflight().is(200).has("Access-Control-Allow-Origin", "*").has("X-Private", "")
	equal(t, "body to the client", r.body, "")
	got := g.upstream.last.Load()
	equal(t, "body to the upstream", got.BodySize, 0)
	equal(t, "method override", got.Header.Get("X-Http-Method-Override"), "")
	g.do(g.request(http.MethodOptions, "/x", "", nil)).denied(401, "MISSING_LICENSE")

	g.reload(setup{license: "KEYSAT"})
	preflight().denied(401, "MISSING_LICENSE")
}

func TestPlaceholdersAndErrorRoutes(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: `
		license {
			KEYSAT
			require /pro pro
			public /open
			status FEATURE_DISABLED 402
			on_deny error
		}
		respond "[{license.id}|{http.auth.user.id}|{license.entitlements}|{license.plan}|{license.decision}]"
		handle_errors {
			respond "{err.status_code} {license.error.code}: {err.message}" {err.status_code}
		}`})
	lic := issue("{env.CANARY}")
	g.get("/", lic.key).is(200).says("[" + lic.id + "|" + lic.id + "|%7Benv.CANARY%7D||allowed]")
	g.get("/open", "").is(200).says("[|", "|||public]")
	g.get("/pro", lic.key).is(402).says("402 FEATURE_DISABLED: ", "pro").has("Cache-Control", "no-store")
	g.get("/", "").is(401).says("MISSING_LICENSE").has("WWW-Authenticate", `Bearer realm="license"`)
}

func TestTwoBlocksOnOneRequest(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license /pro/* {\nKEYSAT\nrequire pro\n}\nlicense {\nKEYSAT\nrequire base\n}\nreverse_proxy UPSTREAM"})
	both := issue("base", "pro")
	equal(t, "ids", fmt.Sprint(g.get("/pro/x", both.key).passes().Header["X-License-Id"]), "["+both.id+"]")
	g.get("/pro/x", issue("base").key).denied(403, "FEATURE_DISABLED")
	g.get("/pro/x", issue("pro").key).denied(403, "FEATURE_DISABLED")
}

func TestGRPCContentTypeDoesNotOpenForwardAuth(t *testing.T) {
	t.Parallel()
	auth := start(t, setup{site: "license {\nKEYSAT\n}\nrespond 204"})
	g := start(t, setup{site: "forward_auth " + auth.address + " {\nuri /\nheader_up Host {upstream_hostport}\n}\nreverse_proxy UPSTREAM"})
	g.get("/", issue().key).passes()
	for _, header := range []string{"Content-Type: application/grpc", "Content-Type: application/grpc-web"} {
		g.get("/", "", header).denied(401, "MISSING_LICENSE")
		g.do(g.request(http.MethodPost, "/", "", nil, header)).denied(401, "MISSING_LICENSE")
	}
}
