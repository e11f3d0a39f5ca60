package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/gate"
)

func TestProxiesJudgeTheOriginalRequest(t *testing.T) {
	s := setup{site: `
		@writes method POST
		@partners host partners.example
		@deletes expression {method} == "DELETE" && {path} == "/x"
		@office client_ip 192.0.2.0/24
		license {
			KEYSAT
			public /open/* @office
			require /pro/* pro
			require @writes pro
			require @partners pro
			require @deletes pro
			forward_auth DIALECT
		}`}
	t.Parallel()
	for _, dialect := range dialects {
		t.Run(dialect, func(t *testing.T) {
			t.Parallel()
			g := prepare(t, setup{site: strings.Replace(s.site, "DIALECT", dialect, 1)})
			g.takeAnyHost()
			g.edit("Caddyfile", "trusted_proxies static 127.0.0.1/32\n", "")
			g.run()
			front, free, pro := g.behindItsProxy(dialect), issue().key, issue("pro").key
			forged := []string{
				"X-Original-URI: /open/a", "X-Original-URL: http://a/open/a", "X-Original-Method: GET", "X-Original-Host: a", "X-Forwarded-Uri: /open/a",
				"X-Forwarded-Method: GET", "X-Forwarded-Host: a", "X-Forwarded-For: 192.0.2.1", "X-License-Decision: allowed", "X-License-Direct: 1",
			}
			equal(t, "warnings of the layout", g.log.count("gets an empty 200"), 0)
			front.get("/open/a", "").passes()
			front.get("/", free).passes()
			front.get("/pro/a?b", pro).passes()
			calls := g.upstream.calls.Load()
			front.get("/", "", forged...).denied(401, "MISSING_LICENSE").has("WWW-Authenticate", `Bearer realm="license"`)
			front.get("/pro/a", free, forged...).denied(403, "FEATURE_DISABLED")
			front.do(front.request(http.MethodPost, "/", free, strings.NewReader("a"), forged...)).denied(403, "FEATURE_DISABLED")
			front.do(front.request(http.MethodDelete, "/x", free, nil, forged...)).denied(403, "FEATURE_DISABLED")
			partner := front.request(http.MethodGet, "/", free, nil, forged...)
			partner.Host = "Partners.example:80"
			front.do(partner).denied(403, "FEATURE_DISABLED")
			equal(t, "gRPC's denial is 200", front.callGRPCWeb("").status == 200, false)
			for _, path := range []string{"/PRO/a", "//pro/a", "/%70ro/a", "/open/../pro/a", "/open/%2e%2e/pro/a", "/open/..;/pro/a", "/pro%2Fa", "/pro/a#/../../open/a"} {
				if r := front.raw("GET "+path, "Authorization: Bearer "+free+"\n"); r.status < 400 && !strings.HasPrefix(r.passes().Target, "/open/a") {
					t.Errorf("%s reaches the application as %s", path, r.passes().Target)
				} else if r.status < 400 { // the proxy has cleaned the path before it asked
					calls++
				}
			}
			equal(t, "calls to the application", g.upstream.calls.Load(), calls)

			g.terminate()
			equal(t, "a request passes while the gateway is down", front.get("/", pro).status < 500, false)
		})
	}
}

func TestProxiesGiveTheIdentityAndNotTheKey(t *testing.T) {
	s := setup{license: "KEYSAT\nfrom bearer\nfrom header X-Api-Key\nfrom cookie lic\nfrom query key\npublic /open\nplan pro {\nquota 9 day\n}"}
	behindEachProxy(t, s, func(t *testing.T, dialect string, front, _ *gateway) {
		pro, free := issue("pro"), issue()
		forged := []string{"X_License_Id: forged", "Connection: X-License-Id"}
		for _, name := range slices.Concat(gate.UpstreamHeaders, []string{"X-License-Sponsor", "X-License-Payer", "X-License-Decision", "X-Forwarded-Host"}) {
			forged = append(forged, name+": forged")
		}
		hides := func(r *reply, secrets ...string) received {
			t.Helper()
			for _, secret := range append(secrets, "forged") {
				equal(t, r.about+": the application has "+secret, strings.Contains(r.body, secret), false)
			}
			return r.passes()
		}
		got := hides(front.get("/", pro.key, forged...), pro.key).Header
		equal(t, "identity", got.Get("X-License-Id")+" "+got.Get("X-License-Plan")+" "+got.Get("X-License-Entitlements"), pro.id+" pro pro")
		hides(front.get("/open", pro.key, forged...), pro.key, pro.id)
		got = hides(front.get("/", "", append(forged, "X-Api-Key: "+free.key, "Authorization: Basic YTpi")...), free.key).Header
		equal(t, "the application's own credentials", got.Get("Authorization"), "Basic YTpi")
		equal(t, "its cookies", hides(front.get("/", "", "Cookie: a=1; lic="+free.key+"; b=2"), free.key).Header.Get("Cookie"), "a=1; b=2")
		hides(front.get("/", "", "Cookie: lic="+free.key), free.key)
		if byQuery := front.get("/a%2Fb?a=1&key="+free.key, ""); dialect == "nginx" || dialect == "caddy" {
			equal(t, "the target", byQuery.passes().Target, "/a%2Fb?a=1")
		} else {
			byQuery.passes()
			equal(t, "warnings", front.log.count("the application sees it"), 1)
		}
		const odd = "/a?z=1&a=x;c&flag&p=100%"
		if dialect != "envoy" { // whose stand-in cleans a query, as Go's proxy does
			got := front.get(odd, free.key).passes().Target
			equal(t, "a query with no key", strings.Replace(got, "x&c", "x;c", 1), odd) // Traefik takes ; for &
		}
		equal(t, "the body", front.do(front.request(http.MethodPut, "/", free.key, strings.NewReader("12345"))).passes().BodySize, 5)
	})
}

func TestProxiesCountExactlyAndGiveTheTrueStatus(t *testing.T) {
	s := setup{license: "KEYSAT\nquota 20 day\ncost /dear 5\nplan slow {\nrate 1 1h\n}\nusage_endpoint /usage\nstatus LICENSE_REVOKED 503"}
	behindEachProxy(t, s, func(t *testing.T, dialect string, front, g *gateway) {
		lic, slow := issue(), issue("slow").key
		if first := front.get("/dear", lic.key); dialect == "traefik" { // which can only tell the application
			equal(t, "remaining", first.passes().Header.Get("X-RateLimit-Remaining"), "15")
		} else {
			first.has("X-RateLimit-Limit", "20").has("X-RateLimit-Remaining", "15").has("Cache-Control", "private").passes()
		}
		crowded := front
		if dialect == "caddy" {
			// Caddy 2.11.9 races with itself, with no gate loaded, when a question takes an idle connection while
			// its own dial goes on: that reads the request's variables as the next reverse_proxy writes them.
			crowded = g.behindItsProxy(dialect, "header_up -Upgrade\n", "header_up -Upgrade\ntransport http {\nkeepalive off\n}\n")
		}
		statuses := atOnce(40, func(int) *reply { return crowded.get("/", lic.key, "X-Request-Id: same") })
		equal(t, "statuses", fmt.Sprint(statuses), "map[200:15 402:25]")
		spent := front.get("/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED").has("X-RateLimit-Remaining", "0").has("Content-Type", "application/json")
		equal(t, "Retry-After is missing", spent.header.Get("Retry-After") == "", false)
		front.do(front.request(http.MethodHead, "/", lic.key, nil)).is(402)
		front.get("/usage", lic.key).is(200).says(`"used":20`)
		front.get("/usage", "").denied(401, "MISSING_LICENSE")
		front.get("/", slow).passes()
		front.get("/", slow).denied(429, "RATE_LIMITED").has("X-RateLimit-Limit", "1")
		g.cli(g.manage("revoke", lic.id)...)
		front.get("/", lic.key).denied(503, "LICENSE_REVOKED")
		equal(t, "calls to the application", g.upstream.calls.Load(), 17)
	})
}

func TestProxiesGuardWhatTheGatewayWouldStrip(t *testing.T) {
	behindEachProxy(t, setup{license: "KEYSAT\nquota 9 day\ncors_preflight"}, func(t *testing.T, dialect string, front, g *gateway) {
		preflight := func(more ...string) *reply {
			return front.do(front.request(http.MethodOptions, "/", "", nil, append(more, "Origin: http://a.example", "Access-Control-Request-Method: GET")...))
		}
		preflight().passes()
		preflight("X-HTTP-Method-Override: GET").denied(401, "MISSING_LICENSE")
		equal(t, "warnings", g.log.count("admits OPTIONS with no key"), 1)

		key := issue().key
		if dialect != "envoy" {
			equal(t, "the application's own rate header", fmt.Sprint(front.get("/limited", key).header.Values("X-RateLimit-Reset")), "[777]")
			front.get("/status/429", key).is(429).has("X-RateLimit-Reset", "")
		}
		other := *g
		other.upstream = &upstream{address: cacheable(t)}
		cached := other.behindItsProxy(dialect)
		cached.get("/?CDN-Cache-Control=max-age=9&Surrogate-Control=max-age=9&X-Other=1", key).has("CDN-Cache-Control", "").has("Surrogate-Control", "").has("X-Other", "1")
	})
}

func TestNginxGivesTheApplicationTheHostThatWasJudged(t *testing.T) {
	t.Parallel()
	g := answering(t, "nginx", setup{license: "KEYSAT"})
	front := g.behindItsProxy("nginx")
	got := front.raw("GET http://free.example/x", "Authorization: Bearer "+issue().key+"\n").passes()
	equal(t, "the host", got.Header.Get("X-Forwarded-Host"), onHost("free.example", front.address))
}

func TestNginxInheritsNothingThatAdmits(t *testing.T) {
	t.Parallel()
	g := answering(t, "nginx", setup{license: "KEYSAT\npublic /open"})
	front := g.behindItsProxy("nginx", "server {\n", `server {
		proxy_cache shared; proxy_cache_valid any 10m; proxy_intercept_errors on; satisfy any; allow all;
		error_page 403 500 502 = /sorry;
		location = /sorry { return 200 sorry; }
		`)
	front.get("/open", "").passes()
	front.get("/a", "").denied(401, "MISSING_LICENSE")
	front.get("/b", "nonsense").denied(403, "INVALID_LICENSE")
	g.reload(setup{site: "respond 200"})
	front.get("/c", "").is(500)
	g.terminate()
	front.get("/d", "").is(500)
	equal(t, "calls to the application", g.upstream.calls.Load(), 1)
}

func TestAPublicPageGivesItsSeatCookieBehindAProxy(t *testing.T) {
	t.Parallel()
	for _, dialect := range []string{"nginx", "caddy"} {
		g := answering(t, dialect, setup{license: inCookie + "key_page {\nkeep_session\n}\nseats browser\npublic /open"})
		page := g.behindItsProxy(dialect).get("/open", "", "Accept: text/html", "Sec-Fetch-Mode: navigate", "Sec-Fetch-Dest: document")
		equal(t, dialect+": the cookie is set", strings.HasPrefix(page.header.Get("Set-Cookie"), "tollgate-seat-"), true)
	}
}

func TestNginxDeniesAnUploadWithoutStoringIt(t *testing.T) {
	t.Parallel()
	front := answering(t, "nginx", setup{license: "KEYSAT"}).behindItsProxy("nginx", "location / {", "location / {\nclient_max_body_size 50m;")
	front.raw("POST /", "Content-Length: 3000000\n").denied(401, "MISSING_LICENSE")
	front.raw("POST /", "Transfer-Encoding: chunked\n\n2dc6c0\nabc").denied(401, "MISSING_LICENSE")
	h2 := answering(t, "nginx", setup{license: "KEYSAT"}).behindItsProxy("nginx", ";\n    proxy_http_version", " http2;\n    proxy_http_version").overH2C()
	h2.do(h2.request(http.MethodPost, "/", "", strings.NewReader(strings.Repeat("a", 100_000)))).denied(401, "MISSING_LICENSE")
	for _, size := range []int{10, 70_000, 3_000_000} {
		body := strings.Repeat("a", size)
		front.do(front.request(http.MethodPost, "/", "", strings.NewReader(body))).denied(401, "MISSING_LICENSE")
		equal(t, "an upload with a key", front.do(front.request(http.MethodPost, "/", issue().key, strings.NewReader(body))).passes().BodySize, int64(size))
	}
}

func TestProxiesShowTheKeyPage(t *testing.T) {
	behindEachProxy(t, setup{license: inCookie + "require /pro pro\nseats browser"}, func(t *testing.T, _ string, front, _ *gateway) {
		person := front.newCookieClient()
		person.open("/report?year=1").is(401).says("<form", "/report?year=1")
		equal(t, "the page that follows", person.submit("key", issue("seats=1").key, "return", "/report?year=1").passes().Target, "/report?year=1")
		person.open("/pro").is(403).says("<html", "FEATURE_DISABLED")
		person.submit("sign_out", "1")
		person.open("/").is(401)
	})
}

func TestProxiesServeASiteLicenseWithItsNotice(t *testing.T) {
	behindEachProxy(t, setup{license: "KEYSAT" + siteLine(tokenLine+"warn 7d")}, func(t *testing.T, _ string, front, _ *gateway) {
		person := front.newCookieClient()
		person.open("/").is(401).says("no license yet")
		front.install(expiringIn(time.Hour).key).is(303)
		person.open("/").says("license ends soon")
		equal(t, "the notice", person.open("/").passes().Header.Get("X-License-Notice"), "expiring")
	})
}

func TestNginxAsksOnceThroughInternalRedirects(t *testing.T) {
	t.Parallel()
	g := answering(t, "nginx", setup{license: "KEYSAT\nquota 3 total"})
	redirects := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if next := map[string]string{"/first": "/second", "/second": "/third"}[r.URL.Path]; next != "" {
			w.Header().Set("X-Accel-Redirect", next)
			return
		}
		fmt.Fprint(w, r.URL.Path, " for ", r.Header.Get("X-License-Id"))
	}))
	t.Cleanup(redirects.Close)
	front, lic := g.behindItsProxy("nginx", g.upstream.address, redirects.Listener.Addr().String()), issue()
	for _, left := range []string{"2", "1", "0"} {
		equal(t, "the answer", front.get("/first", lic.key).has("X-RateLimit-Remaining", left).body, "/third for "+lic.id)
	}
	front.get("/first", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
}

var questions = map[string][]string{
	"nginx":   {"X-Original-Method: GET", "X-Original-Host: a.example", "X-Original-URI: /"},
	"traefik": {"X-Forwarded-Method: GET", "X-Forwarded-Host: a.example", "X-Forwarded-Uri: /"},
}

func TestAQuestionMustBeWholeAndInItsDialect(t *testing.T) {
	t.Parallel()
	key := issue().key
	for dialect, other := range map[string]string{"nginx": "traefik", "traefik": "nginx"} {
		g := answering(t, dialect, setup{license: "KEYSAT\nmode observe\nusage_endpoint /usage"})
		refused := func(headers ...string) {
			t.Helper()
			if r := g.get("/ask", key, headers...); dialect == "nginx" {
				r.is(403).has("X-License-Status", "400")
			} else {
				r.denied(400, "BAD_REQUEST")
			}
		}
		whole := questions[dialect]
		g.get("/ask?key=other", key, whole...).is(200).has("X-License-Decision", "allowed")
		g.get("/ask", "", whole...).is(200).has("X-License-Decision", "would_deny")
		refused(questions[other]...)
		for i, header := range whole {
			refused(whole[(i+1)%3], whole[(i+2)%3])
			refused(append([]string{header}, whole...)...)
			refused(whole[(i+1)%3], whole[(i+2)%3], header+", /x")
		}
		refused(whole[0], whole[1], whole[2]+"usage")
	}
}

func TestNginxWithAConfigurationOfItsOwnGetsTheDenialInHeaders(t *testing.T) {
	t.Parallel()
	g := answering(t, "nginx", setup{license: "KEYSAT\nquota 0 day"})
	g.get("/", "", questions["nginx"]...).is(401).has("X-License-Status", "401").has("WWW-Authenticate", `Bearer realm="license"`)
	spent := g.get("/", issue().key, questions["nginx"]...).is(403).has("X-License-Status", "402").has("X-RateLimit-Remaining", "0")
	equal(t, "the error", strings.HasPrefix(spent.header.Get("X-License-Error"), `{"error":{"code":"USAGE_LIMIT_EXCEEDED"`), true)
	g.do(g.request(http.MethodPost, "/.license/replay", "", strings.NewReader(`{"Status":200}`))).denied(503, "VALIDATION_ERROR")
}

func TestEnvoysPathPrefix(t *testing.T) {
	t.Parallel()
	g := answering(t, "envoy {\npath_prefix /check\n}", setup{license: "KEYSAT\nrequire /pro pro"})
	front, key := g.behindItsProxy("envoy"), issue().key
	front.get("/", key).passes()
	front.get("/pro", key).denied(403, "FEATURE_DISABLED")
	g.get("/pro", key).denied(400, "BAD_REQUEST")
}

func TestWhatMayAnswerInTheBlocksPlaceIsWarnedOf(t *testing.T) {
	t.Parallel()
	const taken = "may take a proxy's question"
	for _, c := range []struct{ dialect, site, warning string }{
		{"envoy", "route {\nrespond /health ok\nBLOCK\n}", "takes its 200 for a yes"},
		{"envoy", "handle /metrics {\nmetrics\n}\nhandle {\nBLOCK\n}", taken},
		{"traefik", "handle /metrics {\nmetrics\n}\nhandle {\nBLOCK\n}", ""},
		{"traefik", "handle /.license/* {\nheader A b\n}\nhandle {\nBLOCK\n}", taken},
		{"traefik", "BLOCK\n}\nhttp://ADDRESS {\nbind 127.0.0.1\nrespond ok", taken},
	} {
		g := prepare(t, setup{})
		g.configure(setup{site: strings.NewReplacer("BLOCK", "license {\n"+keysatBlock+"\nforward_auth "+c.dialect+"\n}", "ADDRESS", g.address).Replace(c.site)})
		g.takeAnyHost()
		_, warnings, err := g.try("validate", "--config", "Caddyfile")
		check(t, err)
		if !strings.Contains(warnings, c.warning) || c.warning == "" && strings.Contains(warnings, "forward_auth") {
			t.Errorf("%s\ngot %s\nwant %q", c.site, warnings, c.warning)
		}
	}
}

func TestALicensesOwnConcurrencyIsWarnedOfOnce(t *testing.T) {
	t.Parallel()
	g, lic := answering(t, "traefik", setup{license: "KEYSAT"}), issue()
	g.cli(g.manage("set", lic.id, "--concurrency", "1")...)
	equal(t, "admitted", atOnce(20, func(int) *reply { return g.get("/", lic.key, questions["traefik"]...) })[200], 20)
	eventually(t, "it warns", func() bool { return g.log.count("is not enforced under forward_auth") == 1 })
}

func TestABlockThatForwardsWarnsOfQuestions(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT"})
	for range 3 {
		g.get("/", issue().key, questions["nginx"]...).passes()
	}
	g.fails("no license block that answers a proxy", g.manage("proxy-config", "--to", "3000")...)
	g.terminate()
	equal(t, "warnings", g.log.count("add `forward_auth nginx`"), 1)
}

// The PROXY protocol gives a connection over loopback any peer.
func TestOnlyLoopbackAndTrustedProxiesAreAnswered(t *testing.T) {
	t.Parallel()
	g, key := prepare(t, setup{license: "KEYSAT\nforward_auth traefik"}), issue().key
	g.edit("Caddyfile", "trusted_proxies static 127.0.0.1/32", "trusted_proxies static 192.0.2.0/24\nlistener_wrappers {\nproxy_protocol {\nallow 127.0.0.1/32\n}\n}")
	g.run()
	askFrom := func(peer string) *reply {
		return g.raw("PROXY TCP4 "+peer+" 127.0.0.1 5 80\r\nGET /",
			"Authorization: Bearer "+key+"\nX-Forwarded-For: 127.0.0.1\n"+strings.Join(questions["traefik"], "\n")+"\n")
	}
	askFrom("127.0.0.2").is(200).has("X-License-Decision", "allowed")
	askFrom("192.0.2.1").is(200).has("X-License-Decision", "allowed")
	askFrom("198.51.100.1").denied(403, "BAD_REQUEST").says("answers only its proxy")
}

func TestWhatNeedsTheResponseIsRefusedByName(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "KEYSAT\nforward_auth nginx\nconcurrency 5\nrefund 4xx\ncost 1 from X-Cost"})
	g.fails("remove `concurrency`; `refund`; `cost ... from <header>`", "run", "--config", "Caddyfile")
}
