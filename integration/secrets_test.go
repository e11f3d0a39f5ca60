package integration

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestKeysStayOutOfLogsAndFiles(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	online := kg.Add(keygentest.License{Entitlements: []string{"{env.CANARY}"}})
	g := prepare(t, setup{global: "debug", site: "log\nlicense {\nKEYSAT\n" + keygenBlock(kg, "token {file.../token}") + "\n}\nreverse_proxy UPSTREAM"})
	tokenDir := t.TempDir()
	g.edit("Caddyfile", "../token", tokenDir+"/token")
	(&gateway{t: t, dir: tokenDir}).write("token", "\ufeff"+kg.Token+"\r\n")
	g.run()

	offline := issue("{env.CANARY}")
	for _, key := range []string{offline.key, online.Key} {
		equal(t, "entitlements", g.get("/", key).passes().Header.Get("X-License-Entitlements"), "%7Benv.CANARY%7D")
	}
	if r := g.get("/", "{env.CANARY}").denied(403, "INVALID_LICENSE"); strings.Contains(r.body, envCanary) {
		t.Errorf("the denial holds the environment: %s", r.body)
	}
	g.get("/", "unknown-key-canary").denied(403, "INVALID_LICENSE")
	kg.SetFault(keygentest.Unsigned)
	g.get("/", "unanswered-key-canary").denied(503, "VALIDATION_ERROR")
	g.upstream.Close()
	g.get("/", offline.key).is(502)
	g.terminate()

	g.keepsSecret(offline.key, online.Key, kg.Token, envCanary, "key-canary")
	for _, field := range []string{`"user_id":"` + offline.id, `"license_id":"` + online.ID, `"license_decision":"INVALID_LICENSE"`} {
		equal(t, "the access log has "+field, g.log.has(field), true)
	}
}

func TestLoggedCarriersAreWarnedOfAndTheAdviceWorks(t *testing.T) {
	t.Parallel()
	filters := []string{"request>headers>X-Api-Key delete", "request>headers>Referer delete ⏎ request>uri query { ⏎ delete apikey ⏎ }"}
	format := "format filter {\n" + strings.ReplaceAll(strings.Join(filters, "\n"), "⏎", "\n") + "\n}"
	g := start(t, setup{
		global: "log default {\n" + format + "\n}",
		site:   "log {\n" + format + "\n}\nlicense {\nKEYSAT\nfrom header X-Api-Key\nfrom query apikey\n}\nreverse_proxy UPSTREAM",
	})
	for _, filter := range filters {
		equal(t, "a warning names "+filter, g.log.has(filter), true)
	}
	lic := issue()
	equal(t, "target", g.get("/x?apikey="+lic.key+"&a=1", "").passes().Target, "/x?a=1")
	g.upstream.Close()
	g.get("/x?apikey="+lic.key, "").is(502)
	g.get("/x", "", "X-Api-Key: "+lic.key).is(502)
	g.terminate()
	equal(t, "error entries", g.log.count(`"logger":"http.log.error`), 2)
	g.keepsSecret(lic.key)
}
