package integration

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"google.golang.org/grpc/codes"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

// metered is a license block's source and usage endpoint, for limits to follow.
const metered = "KEYSAT\nusage_endpoint /usage\n"

// A standing is the usage endpoint's answer.
type standing struct {
	LicenseID    string `json:"license_id"`
	Entitlements []string
	ExpiresAt    *time.Time `json:"expires_at"`
	Plan         string
	Limits       []limitStanding
}

type limitStanding struct {
	Kind, Period                 string
	Limit, Used, Held, Remaining int64
	ResetsAt                     *time.Time `json:"resets_at"`
}

func (g *gateway) standing(key string) (s standing) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.get("/usage", key).is(200).body), &s))
	return s
}

// limit returns how the license stands under its first limit of a kind.
func (g *gateway) limit(key, kind string) limitStanding {
	g.t.Helper()
	for _, l := range g.standing(key).Limits {
		if l.Kind == kind {
			return l
		}
	}
	g.t.Fatalf("the license has no %s", kind)
	return limitStanding{}
}

// hasUsed checks a quota on which nothing is under way.
func (g *gateway) hasUsed(key string, units int64) {
	g.t.Helper()
	if q := g.limit(key, "quota"); q.Used != units || q.Held != 0 || q.Remaining != max(q.Limit-units, 0) {
		g.t.Errorf("got %+v, want %d used and none held", q, units)
	}
}

// allows checks that n more requests pass, and returns the answer to the next.
func (g *gateway) allows(n int, target, key string) *reply {
	g.t.Helper()
	for range n {
		g.get(target, key).passes()
	}
	return g.get(target, key)
}

// hold returns once a request is waiting at the upstream.
func (g *gateway) hold(key string) (answer <-chan *reply, hangUp func()) {
	g.t.Helper()
	ctx, hangUp := context.WithCancel(g.t.Context())
	before, done := g.upstream.held.Load(), make(chan *reply, 1)
	go func() { done <- g.do(g.request(http.MethodGet, "/hold", key, nil).WithContext(ctx)) }()
	eventually(g.t, "the slow call has arrived", func() bool { return g.upstream.held.Load() > before })
	return done, hangUp
}

func TestQuotaAdmitsExactlyItsSize(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: metered + "quota 5 total\nplan big {\nquota 700 total\n}"})
	for size, entitlement := range map[int]string{5: "small", 700: "big"} {
		lic := issue(entitlement)
		reissued := issueWith(issuerKey, keysat.Terms{ID: uuid.MustParse(lic.id), Entitlements: []string{entitlement, "more"}})
		spellings := []string{lic.key, "LIC1-" + strings.ToLower(lic.key[5:]), lic.key[:20] + " " + lic.key[20:], reissued.key}
		before, passed, refused := g.upstream.calls.Load(), 0, 0
		rounds := size/100 + 1
		for range rounds {
			got := atOnce(100, func(i int) *reply { return g.get("/", spellings[i%len(spellings)]) })
			passed, refused = passed+got[200], refused+got[402]
		}
		equal(t, "passed", passed, size)
		equal(t, "refused", refused, 100*rounds-size)
		equal(t, "upstream calls", g.upstream.calls.Load()-before, int64(size))
		g.hasUsed(lic.key, int64(size))
	}
}

func TestLimitsAreChargedTogetherOrNotAtAll(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: metered + `
		quota 100 total
		rate 3 1h
		plan tight {
			quota 100 month
			quota 2 total
		}
		plan single {
			concurrency 1
		}`})
	key := issue().key
	equal(t, "within the rate", atOnce(50, func(int) *reply { return g.get("/", key) })[200], 3)
	g.hasUsed(key, 3)

	key = issue("tight").key
	equal(t, "within the quota", atOnce(50, func(int) *reply { return g.get("/", key) })[200], 2)
	for _, l := range g.standing(key).Limits {
		equal(t, "used of the "+l.Kind+" "+l.Period, l.Used, 2)
	}

	key = issue("single").key
	answer, _ := g.hold(key)
	equal(t, "beside the slow call", atOnce(20, func(int) *reply { return g.get("/", key) })[429], 20)
	equal(t, "held by the slow call", g.limit(key, "quota").Held, 1)
	g.upstream.release()
	(<-answer).passes()
	g.hasUsed(key, 1)
	equal(t, "used of the rate", g.limit(key, "rate").Used, 1)
}

func TestWhatIsChargedAndWhatIsNot(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\n" + metered + `
			quota 100 total
			rate 100 1h
			public /open
			cors_preflight
			require /pro pro
		}
		reverse_proxy /down ` + freeAddress() + `
		reverse_proxy UPSTREAM`})
	key := issue().key
	g.get("/pro", key).denied(403, "FEATURE_DISABLED")
	g.raw("GET /a/../b", "Authorization: Bearer "+key+"\n").denied(400, "BAD_REQUEST")
	g.get("/open", key).passes()
	g.do(g.request(http.MethodOptions, "/", key, nil, "Origin: https://app.test", "Access-Control-Request-Method: GET")).is(200)
	g.hasUsed(key, 0)
	equal(t, "used of the rate", g.limit(key, "rate").Used, 0)

	g.get("/status/500", key).is(500)
	g.get("/status/503", key).is(503)
	g.get("/down", key).is(502)
	g.hasUsed(key, 0)
	equal(t, "failures under the rate", g.limit(key, "rate").Used, 3)

	g.get("/status/404", key).is(404)
	g.get("/status/204", key).is(204)
	g.get("/break", key).is(200)
	g.hasUsed(key, 3)

	_, hangUp := g.hold(key)
	hangUp()
	eventually(t, "the hang-up has settled", func() bool { return g.limit(key, "quota").Held == 0 })
	g.hasUsed(key, 4)
}

func TestTwoBlocksChargeOnce(t *testing.T) {
	t.Parallel()
	block := func(matcher, options string) string { return "license " + matcher + " {\nKEYSAT\n" + options + "\n}\n" }
	g := start(t, setup{site: "route {\n" + block("", "usage_endpoint /usage\nquota 100 total\nrate 100 1h\nconcurrency 1") +
		block("/same", "quota 100 total\nconcurrency 1") + block("/dear", "cost 5") + block("/tight", "quota 7 total") +
		block("/pro", "require pro") + block("/apart", "meter apart\nquota 1 total") +
		"error /missing 404\nreverse_proxy UPSTREAM\n}\nhandle_errors 404 {\n" + block("", "quota 100 total") + "respond gone 404\n}"})
	key := issue().key
	g.get("/same", key).passes()
	g.hasUsed(key, 1)
	g.get("/dear", key).has("X-RateLimit-Remaining", "94").passes()
	g.hasUsed(key, 6)
	g.allows(1, "/tight", key).denied(402, "USAGE_LIMIT_EXCEEDED").says("7 in total")
	g.get("/pro", key).denied(403, "FEATURE_DISABLED")
	g.hasUsed(key, 7)
	g.get("/apart", key).has("X-RateLimit-Limit", "1").passes()
	g.get("/apart", key).denied(402, "USAGE_LIMIT_EXCEEDED").has("X-RateLimit-Limit", "1")
	g.hasUsed(key, 8)
	g.get("/missing", key).is(404).says("gone")
	g.hasUsed(key, 9)
	equal(t, "used of the rate", g.limit(key, "rate").Used, 5)
}

func TestCost(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "@post method POST\nlicense {\n" + metered + `
			quota 12 total
			cost /export/* 10
			cost /export/small 2
			cost @post 3
			cost /free/* 0
			plan trial {
				rate 2 1h
			}
		}
		reverse_proxy UPSTREAM`})
	for request, cost := range map[string]int64{
		"GET /": 1, "POST /": 3, "GET /export/x": 10, "POST /export/x": 10, "GET /export/small": 10, "GET /free/x": 0, "POST /free/x": 3,
		"GET /EXPORT/x": 10, "GET //export/x": 10, "GET /%65xport/x": 10, "GET /export%2Fx": 10, "GET /export;a/x": 10, "GET /export": 10,
		"GET /FREE/x": 1, "GET /free%2Fx": 1, "GET //free/x": 1,
	} {
		key := issue().key
		g.raw(request, "Authorization: Bearer "+key+"\n").passes()
		equal(t, request, g.limit(key, "quota").Used, cost)
	}
	key := issue().key
	g.allows(1, "/export/x", key).denied(402, "USAGE_LIMIT_EXCEEDED").says("has 2 left", "costs 10").has("X-RateLimit-Remaining", "2")
	g.allows(2, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED").says("used up")
	g.get("/free/x", key).passes()

	key = issue("trial").key
	g.get("/export/x", key).passes()
	g.allows(1, "/free/x", key).denied(429, "RATE_LIMITED")
}

func TestPlans(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: metered + `
		quota 1 day
		quota 2 total
		rate 50 1h
		plan top {
			quota unlimited
			rate unlimited
		}
		plan pro {
			quota 4 total
		}
		plan none {
			quota 0 month
		}`})
	equal(t, "no plan", g.get("/", issue().key, "X-License-Plan: top").passes().Header.Get("X-License-Plan"), "")

	pro := issue("none", "pro")
	equal(t, "plan", g.get("/", pro.key).passes().Header.Get("X-License-Plan"), "pro")
	g.allows(3, "/", pro.key).denied(402, "USAGE_LIMIT_EXCEEDED").says("4 in total")
	equal(t, "limits", len(g.standing(pro.key).Limits), 2)
	equal(t, "the rate that stays", g.limit(pro.key, "rate").Limit, 50)

	top := issueWith(issuerKey, keysat.Terms{ID: uuid.MustParse(pro.id), Entitlements: []string{"pro", "top"}})
	g.allows(60, "/", top.key).has("X-RateLimit-Limit", "").passes()
	equal(t, "limits", len(g.standing(top.key).Limits), 0)
	g.hasUsed(pro.key, 65)

	g.get("/", issue("none").key).denied(402, "USAGE_LIMIT_EXCEEDED").has("Retry-After", "")
}

func TestMeters(t *testing.T) {
	t.Parallel()
	site := ""
	for path, meter := range map[string]string{"/a": "", "/b": "", "/c": "meter search", "/d": "meter search"} {
		site += "handle " + path + " {\nlicense {\nKEYSAT\nquota 3 total\n" + meter + "\n}\nreverse_proxy UPSTREAM\n}\n"
	}
	g, key := start(t, setup{site: site}), issue().key
	for first, second := range map[string]string{"/a": "/b", "/c": "/d"} {
		g.get(first, key).passes()
		g.allows(2, second, key).denied(402, "USAGE_LIMIT_EXCEEDED")
		g.get(first, key).denied(402, "USAGE_LIMIT_EXCEEDED")
	}
}

func TestConcurrencySlotIsFreedOnEveryWayOut(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\n" + metered + "concurrency 1\n}\nreverse_proxy UPSTREAM\nreverse_proxy /down " + freeAddress() + grpcRoute(t)})
	key := issue().key
	full := func() { g.get("/", key).denied(429, "CONCURRENCY_LIMITED").has("Retry-After", "1").says("1 at a time") }
	for name, request := range map[string]func(){
		"an answer":     func() { g.get("/", key).passes() },
		"a 5xx":         func() { g.get("/status/500", key).is(500) },
		"no connection": func() { g.get("/down", key).is(502) },
		"a break":       func() { g.get("/break", key).is(200) },
		"a gRPC call":   func() { equal(t, "status", g.grpcCall(key), codes.OK) },
		"a hang-up":     func() { _, hangUp := g.hold(key); full(); hangUp() },
		"a WebSocket":   func() { socket := g.openSocket(key); full(); _ = socket.CloseNow() },
		"events":        func() { events := g.openEvents(key); full(); events.Close() },
	} {
		request()
		eventually(t, "the slot is free after "+name, func() bool { return g.limit(key, "concurrency").Used == 0 })
	}
	g.get("/", key).passes()
}

func TestConcurrencyAdmitsExactlyItsSize(t *testing.T) {
	t.Parallel()
	g, key := start(t, setup{license: "KEYSAT\nconcurrency 4"}), issue().key
	answers := make(chan *reply)
	for range 40 {
		go func() { answers <- g.get("/hold", key) }()
	}
	for range 36 {
		(<-answers).denied(429, "CONCURRENCY_LIMITED")
	}
	g.get("/", issue().key).passes()
	g.upstream.release()
	for range 4 {
		(<-answers).passes()
	}
}
