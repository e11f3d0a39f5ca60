package integration

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// waits checks that a header gives from 1 second up to most.
func (r *reply) waits(name string, most time.Duration) *reply {
	r.t.Helper()
	if n, err := strconv.Atoi(r.header.Get(name)); err != nil || n < 1 || time.Duration(n)*time.Second > most {
		r.t.Errorf("%s: got %s %q, want seconds up to %s", r.about, name, r.header.Get(name), most)
	}
	return r
}

func TestRateHeaders(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\nKEYSAT" + `
			quota 100 total
			rate 3 1h
			plan monthly {
				quota 1 license_month
			}
			plan lifetime {
				quota 2 total
			}
			plan brisk {
				quota unlimited
				rate 1 300ms
			}
			plan open {
				quota unlimited
				rate unlimited
			}
		}
		reverse_proxy UPSTREAM` + grpcRoute(t)})
	key := issue().key
	g.get("/", key).has("X-RateLimit-Limit", "3").has("X-RateLimit-Remaining", "2").waits("X-RateLimit-Reset", time.Hour).has("Retry-After", "")
	own := g.get("/limited", key).waits("X-RateLimit-Reset", time.Hour).header
	equal(t, "beside the upstream's", fmt.Sprint(own.Values("X-RateLimit-Limit"), own.Values("X-RateLimit-Remaining"), len(own.Values("X-RateLimit-Reset"))), "[3] [1] 1")
	g.allows(1, "/", key).denied(429, "RATE_LIMITED").says("3 per hour").has("X-RateLimit-Remaining", "0").waits("Retry-After", time.Hour)
	equal(t, "gRPC over a rate", g.grpcCall(key), codes.ResourceExhausted)

	key = issueWith(issuerKey, keysat.Terms{IssuedAt: time.Now().AddDate(0, 0, -10), Entitlements: []string{"monthly"}}).key
	g.allows(1, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED").says("1 per license month", "resets at").waits("Retry-After", 22*24*time.Hour)
	equal(t, "gRPC over a quota", g.grpcCall(key), codes.ResourceExhausted)

	key = issue("lifetime").key
	g.get("/limited", key).has("X-RateLimit-Limit", "2").has("X-RateLimit-Remaining", "1").has("X-RateLimit-Reset", "")
	g.get("/status/500", key).has("X-RateLimit-Remaining", "1")
	g.allows(1, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED").has("Retry-After", "")

	key = issue("brisk").key
	eventually(t, "the rate is reached", func() bool { return g.get("/", key).status == 429 })
	eventually(t, "the rate has room, despite the denials", func() bool { return g.get("/", key).status == 200 })

	g.get("/limited", issue("open").key).has("X-RateLimit-Limit", "777")
}

func TestLimitsWithOwnStatusAndErrorRoute(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\nKEYSAT\nrate 1 1h\nstatus RATE_LIMITED 403\non_deny error\n}\nreverse_proxy UPSTREAM\n" +
		"handle_errors {\nrespond {license.error.code} {err.status_code}\n}"})
	g.allows(1, "/", issue().key).is(403).says("RATE_LIMITED").has("X-RateLimit-Remaining", "0").waits("Retry-After", time.Hour)
}

func TestUsageEndpoint(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: metered + "require api\npublic /u*\nplan api {\nquota 2 total\nquota 9 month\nquota 9 license_month\nrate 2 1h\nconcurrency 3\n}"})
	expiry := time.Now().Add(time.Hour).Truncate(time.Second)
	lic := issueWith(issuerKey, keysat.Terms{Entitlements: []string{"api"}, IssuedAt: time.Date(2024, 1, 17, 15, 0, 0, 0, time.UTC), ExpiresAt: expiry})
	g.allows(2, "/", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
	before := g.upstream.calls.Load()

	g.get("/usage", lic.key).is(200).has("Cache-Control", "no-store").has("Content-Type", "application/json")
	s := g.standing(lic.key)
	equal(t, "license", fmt.Sprint(s.LicenseID, s.Entitlements, s.Plan, s.ExpiresAt.Equal(expiry)), fmt.Sprint(lic.id, []string{"api"}, "api", true))
	equal(t, "lifetime quota", s.Limits[0], limitStanding{Kind: "quota", Period: "total", Limit: 2, Used: 2})
	equal(t, "concurrency", s.Limits[4], limitStanding{Kind: "concurrency", Limit: 3, Remaining: 3})
	equal(t, "used of the rate", s.Limits[3].Used, 2)
	for i, want := range map[int]string{1: "01 00:00:00", 2: "17 00:00:00"} {
		equal(t, "end of the "+s.Limits[i].Period, s.Limits[i].ResetsAt.Format("02 15:04:05"), want)
	}

	g.get("/usage", issue().key).is(200).says(`"entitlements":[]`, `"expires_at":null`, `"limits":[]`)
	g.get("/usage", "").denied(401, "MISSING_LICENSE")
	g.get("/usage", "nonsense").denied(403, "INVALID_LICENSE")
	g.do(g.request(http.MethodHead, "/usage", lic.key, nil)).is(200)
	equal(t, "upstream calls", g.upstream.calls.Load()-before, 0)
}

func TestKeygenMetadataSetsLimits(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	s := setup{license: keygenBlock(kg, "ttl 1s\nmax_calls 1000 1s") + "\nusage_endpoint /usage\nquota 1 total\nplan PRO {\nquota 2 total\nrate 50 1h\n}"}
	g := start(t, s)
	with := func(name string, value any, entitlements ...string) string {
		return kg.Add(keygentest.License{Metadata: map[string]any{name: value}, Entitlements: entitlements}).Key
	}
	g.allows(1, "/", with("customer", map[string]any{"tollgate_quota": "9 total"})).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.allows(2, "/", with("tollgate_quota", nil, "PRO")).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.allows(3, "/", with("tollgate_quota", []any{"100 month", "3 total"})).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.allows(50, "/", with("tollgateQuota", "unlimited", "PRO")).denied(429, "RATE_LIMITED")
	g.allows(1, "/", with("tollgate_rate", "1/hour", "PRO")).denied(429, "RATE_LIMITED")
	equal(t, "concurrency", g.limit(with("tollgate_concurrency", 7), "concurrency").Limit, 7)

	g.get("/", with("tollgate_quota", 1000)).denied(503, "VALIDATION_ERROR").says("quota", "ask the vendor")
	g.get("/", with("tollgate_rate", map[string]any{"n": 1})).denied(503, "VALIDATION_ERROR").says("rate")
	g.get("/", with("tollgate_concurrency", "{env.CANARY}")).denied(503, "VALIDATION_ERROR").says("concurrency", "{env.canary}")
	g.keepsSecret(envCanary)

	key := with("tollgate_quota", "3 total")
	g.allows(3, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	kg.Update(key, func(l *keygentest.License) { l.Metadata["tollgate_quota"] = "5 total" })
	eventually(t, "the new quota applies", func() bool { return g.get("/", key).status == 200 })
	kg.Stop()
	g.restart()
	g.allows(1, "/", key).denied(402, "USAGE_LIMIT_EXCEEDED").says("5 in total")
}
