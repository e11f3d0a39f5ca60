package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestMatchPathOriginal(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: `
		rewrite * /index.php?route={path}
		@csv query format=csv
		@report expression {path}.startsWith("/report")
		license {
			` + metered + biscuitBlock("") + `
			match_path original
			public /health
			require /export/* pro
			require @csv pro
			require @report pro
			quota 100 total
			cost /export/* 10
			cost /ping 0
		}
		reverse_proxy UPSTREAM`})
	basic, pro := issue().key, issue("pro").key
	for _, target := range []string{"/export/x", "/EXPORT", "/export%2Fx", "/export;a/x", "/list?format=csv", "/report/1"} {
		g.get(target, basic).denied(403, "FEATURE_DISABLED")
	}
	g.raw("GET /health/../export/x", "").denied(400, "BAD_REQUEST")
	g.get("/", "").denied(401, "MISSING_LICENSE")
	equal(t, "a public target", g.get("/health", "").passes().Target, "/index.php?route=%2Fhealth")
	equal(t, "a licensed target", g.get("/export/x", pro).passes().Target, "/index.php?route=%2Fexport%2Fx")
	g.get("/ping", pro).passes()
	g.hasUsed(pro, 10)

	token := narrow(mint(), "GET /search")
	g.get("/search", token).passes()
	g.get("/other", token).denied(403, "POLICY_VIOLATION")

	g.prints(g.explaining("/export/x", basic), "the rules see /export/x", "FEATURE_DISABLED")
	g.prints(g.explaining("/usage", basic), "usage_endpoint /usage")
}

func TestOwnPathsAnswerWhateverIsRewritten(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	block := "license {\n" + strings.Replace(keysatBlock, "}", "webhook /keysat the-secret\n}", 1) + "\n" + keygenBlock(kg, "webhook /hook") +
		"\nfrom bearer\nfrom cookie lic\nusage_endpoint /usage\n}\nreverse_proxy UPSTREAM"
	g := start(t, setup{license: "KEYSAT"})
	for _, rewrite := range []string{"rewrite * /index.php?route={path}", "try_files {path} {path}/ /Caddyfile", "rewrite * /app{uri}"} {
		g.reload(setup{site: rewrite + "\n" + block})
		lic := issue()
		equal(t, rewrite+": the usage endpoint's license", g.standing(lic.key).LicenseID, lic.id)
		g.get("/.license/key?return=/back", "").is(200).says(`value="/back"`)
		g.postKey(lic.key, "/back").is(303)
		g.deliver(kg, kg.Event("license.updated", kg.Add(keygentest.License{}).ID)).is(204)
		g.deliverKeysat("/keysat", "the-secret", keysatEvent("license.revoked", lic.id, time.Now())).is(204)
		g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
	}
	equal(t, "calls that reached the application", g.upstream.calls.Load(), 0)

	g.reload(setup{site: "handle_path /api/* {\n" + block + "\n}"})
	g.get("/api/usage", issue().key).is(200).says(`"limits"`)
}

func TestTheBridgeAnswersWhateverIsRewritten(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "rewrite * /index.php\nlicense_bridge {\nprofile main {\nKEYSAT\n}\n}\nreverse_proxy UPSTREAM"})
	g.askBridge("validate-key", "main", issue().key).is(200).says(`"valid":true`)
	g.raw("PUT /v1/validate-key", "Expect: 100-continue\nContent-Length: 5\n").is(405)
	equal(t, "another path", g.get("/other", "").passes().Target, "/index.php")
}

func TestAKeyThatARewriteHasCopiedIsRemoved(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "rewrite * /index.php?route={uri}&{query}\nlicense {\nKEYSAT\nfrom query key\n}\nreverse_proxy UPSTREAM"})
	got := g.get("/a?x=1&key="+issue().key+"&y=%20", "").passes()
	equal(t, "the target", got.Target, "/index.php?route=%2Fa%3Fx%3D1%26y%3D%2520&x=1&y=%20")
}
