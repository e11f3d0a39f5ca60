package integration

import (
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
)

const (
	apiToken     = "the-token-of-the-api"
	apiReadToken = "the-token-that-only-reads"
	apiTokens    = "{\ntoken " + apiToken + "\nread_token " + apiReadToken + "\n}\n"
	apiSignUp    = `{"email":"signed-up@example.com","labels":{"user":"1042"}}`
	apiOrder     = "Idempotency-Key: sign-up-1042"
)

// api takes a line such as "GET /v1/licenses".
func (g *gateway) api(line, body string, headers ...string) *reply {
	method, path, _ := strings.Cut(line, " ")
	return g.do(g.request(method, "/manage"+path, apiToken, strings.NewReader(body), headers...))
}

func (r *reply) newKey() (k customers.NewKey) {
	r.t.Helper()
	check(r.t, json.Unmarshal([]byte(r.is(http.StatusCreated).body), &k))
	return k
}

func TestSignUpThroughTheAPI(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "log\nlicense {\nKEYSAT\n" + ownKeys + twoPlans + "}\nlicense_api /manage/* " + apiTokens + "reverse_proxy UPSTREAM"})
	k := g.api("POST /v1/licenses", apiSignUp, apiOrder).has("Cache-Control", "no-store").newKey()
	at := " /v1/licenses/" + k.LicenseID
	g.get("/v1/licenses", k.Key).passes()
	g.get("/pro", k.Key).denied(403, "FEATURE_DISABLED")
	g.api("PATCH"+at, `{"entitlements":["pro"]}`).is(200).says(`"plan":"pro"`)
	g.get("/pro", k.Key).passes()
	g.api("GET"+at+"/usage", "").is(200).says(`"used":2`, `"plan":"pro"`, `"email":"signed-up@example.com"`)
	g.api("GET"+at+"/usage?month=2020-01", "").is(200).says(`"usage":[]`, "usage_history")
	g.api("POST /v1/search", `{"email":"signed-up@example.com"}`).is(200).says(k.LicenseID)
	g.api("POST /v1/keys/lookup", `{"key":"`+k.Key+`"}`).is(200).says(k.LicenseID)

	g.get("/manage/v1/licenses", k.Key).denied(401, "UNAUTHORIZED")
	g.get("/manage/v1/licenses", apiReadToken).is(200)
	g.do(g.request(http.MethodPost, "/manage/v1/licenses", apiReadToken, nil)).denied(403, "FORBIDDEN")
	g.api("GET /v1/licences", "").denied(404, "UNKNOWN_ROUTE")
	g.api("POST /v1/licenses", strings.Repeat(" ", 256<<10+1)).denied(413, "BODY_TOO_LARGE")
	g.raw("POST /manage/v1/licenses", "Expect: 100-Continue\nContent-Length: 5\n").denied(401, "UNAUTHORIZED")
	equal(t, "the upstream's calls", g.upstream.calls.Load(), 2)

	signed := issue()
	g.api("POST /v1/licenses/"+signed.id+"/suspend", `{"message":"the invoice is unpaid"}`, apiOrder+"-s").is(200)
	g.get("/", signed.key).denied(403, "LICENSE_SUSPENDED").says("the invoice is unpaid")
	g.api("POST /v1/licenses/"+signed.id+"/resume", "").is(200)
	g.api("POST"+at+"/forget", "").is(200)

	g.kill()
	g.run()
	equal(t, "a repeat after a crash", g.api("POST /v1/licenses", apiSignUp, apiOrder).has("Idempotent-Replayed", "true").newKey(), k)
	g.api("POST /v1/licenses/"+signed.id+"/suspend", `{"message":"the invoice is unpaid"}`, apiOrder+"-s").is(200).has("Idempotent-Replayed", "true")
	g.get("/", signed.key).passes()
	rotated := g.api("POST /v1/keys/"+k.KeyID+"/rotate", "", apiOrder+"-r").newKey()
	g.get("/", k.Key).denied(403, "LICENSE_REVOKED")
	g.get("/", rotated.Key).passes()

	created := g.audited("--kind", "create")
	equal(t, "one creation by the API is in the audit log", len(created) == 1 && created[0].Origin == "management API", true)
	g.terminate()
	g.keepsSecret(k.Key, rotated.Key, "signed-up@example.com")
	equal(t, "the token is in the log", strings.Contains(g.log.String(), apiToken), false)
}

func TestAPIUnderHandlePathSlowsDownGuesses(t *testing.T) {
	t.Parallel()
	s := setup{site: "handle_path /manage/* {\nlicense_api " + apiTokens + "}\nhandle {\nlicense {\n" + ownKeys + "}\nreverse_proxy UPSTREAM\n}"}
	g := start(t, s)
	const office, elsewhere = "X-Forwarded-For: 2001:db8::1", "X-Forwarded-For: 2001:db8:1::1"
	g.get("/manage/v1/openapi.json", "").is(200).says(`"openapi"`)
	g.get("/", g.api("POST /v1/licenses", "", office).newKey().Key).passes()
	g.reload(s)
	guess := func() *reply { return g.get("/manage/v1/licenses", "a-guess", "X-Forwarded-For: 2001:db8::2") }
	for range bearer.Allowance {
		guess().denied(401, "UNAUTHORIZED")
	}
	eventually(t, "a guess is slowed down", func() bool { return guess().header.Get("Retry-After") != "" })
	g.api("GET /v1/licenses", "", office).is(200)
	g.get("/manage/v1/licenses", apiReadToken, elsewhere).is(200)
}

func TestAPIRepeatsInAFleet(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	s := onRedis(redis.AddAccount(redistest.DocumentedRules(t, "../docs/fleet.md")[0]), "", "")
	s.site = "license_api /manage/* " + apiTokens + "license {\n" + ownKeys + "}\nreverse_proxy UPSTREAM"
	f := nodes{start(t, s), start(t, s)}
	var bodies sync.Map
	equal(t, "repeats that race", atOnce(8, func(i int) *reply {
		r := f[i%2].api("POST /v1/licenses", apiSignUp, apiOrder)
		bodies.Store(r.body, nil)
		return r
	})[201], 8)
	first := f[0].api("POST /v1/licenses", apiSignUp, apiOrder)
	for body := range bodies.Range {
		equal(t, "a repeat's answer", body.(string), first.body)
	}
	k := first.newKey()
	at := "POST /v1/licenses/" + k.LicenseID
	f[1].api("POST /v1/licenses", "", apiOrder).denied(422, "IDEMPOTENCY_KEY_REUSED")
	f[0].api(at+"/suspend", "", apiOrder+"-s").is(200)
	f[0].api(at+"/resume", "").is(200)
	f[1].api(at+"/suspend", "", apiOrder+"-s").is(200).has("Idempotent-Replayed", "true").says(`"state":"active"`)
	f[0].api(at+"/forget", "").is(200)
	f.comeToStore(k.LicenseID)

	check(t, redis.Client.FlushAll(t.Context()).Err())
	for _, g := range f {
		equal(t, "a repeat after Redis was emptied", g.api("POST /v1/licenses", apiSignUp, apiOrder).has("Idempotent-Replayed", "true").newKey(), k)
		equal(t, "the licenses", vendor{g}.list(""), k.LicenseID)
	}
	eventually(t, "the email address stays forgotten", func() bool { return vendor{f[1]}.show(k.LicenseID).Email == "" })

	redis.Stop()
	f[0].api("POST /v1/licenses", "", apiOrder+"-2").denied(503, "UNAVAILABLE").says("nothing was changed")
	f[0].api(at+"/revoke", "", apiOrder+"-3").is(200).says("on this node only")
	f[0].get("/", k.Key).denied(403, "LICENSE_REVOKED")
}
