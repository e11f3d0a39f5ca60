package integration

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func (g *gateway) askBridge(route, profile, key string) *reply {
	body := fmt.Sprintf(`{"profileId":%q,"licenseKey":%q}`, profile, key)
	return g.do(g.request(http.MethodPost, "/v1/"+route, "", strings.NewReader(body), "Content-Type: application/json", "X-Bridge-Token: "+envCanary))
}

func (g *gateway) runBridge() {
	g.t.Helper()
	before := g.log.count("Listening on")
	g.client.CloseIdleConnections()
	g.process = spawn(g.t, command(context.Background(), g.dir, "tollgate", "license", "bridge"), g.log)
	eventually(g.t, "the bridge serves", func() bool { return g.log.count("Listening on") > before || !g.running() })
	if !g.running() {
		g.t.Fatal("the bridge did not start")
	}
}

func startBridge(t *testing.T) (*gateway, *keygentest.Server) {
	t.Helper()
	srv, g := keygentest.NewServer(t), prepare(t, setup{})
	_, port, _ := strings.Cut(g.address, ":")
	g.write("bridge.toml", fmt.Sprintf("port = %s\nbearer_token = '{env.CANARY}'\nrate_limit_rps = 0\nadmin = %q\n"+
		"[profiles.pro]\naccount_id = %q\npublic_key_hex = %q\nurl = %q\nrequired_entitlements = ['PRO']\n"+
		"cache_namespace = 'a'\nuser_agent_product = 'b'\nfeature_name = 'c'\n", port, g.admin(), srv.Account, srv.PublicKey, srv.URL))
	g.runBridge()
	return g, srv
}

func TestBridgeCommand(t *testing.T) {
	t.Parallel()
	g, srv := startBridge(t)
	pro := []string{"PRO"}
	lic, basic := srv.Add(keygentest.License{Entitlements: pro, Uses: 1, MaxUses: new(3)}), srv.Add(keygentest.License{})
	const invalid = `"stateCode":"INVALID_LICENSE"`

	g.get("/v1/health", "").is(401).says("UNAUTHORIZED")
	g.get("/v1/health", "", "X-Bridge-Token: "+envCanary).is(200).says(`"profiles":["pro"]`)
	g.get("/.well-known/openapi.json", "").is(200).has("Content-Type", "application/yaml")
	g.get("/other", "").is(404)
	g.askBridge("validate-key", "other", lic.Key).is(404).says("PROFILE_NOT_FOUND")
	g.askBridge("validate-key", "pro", "").is(200).says("MISSING_LICENSE")
	g.fails("in use", "license", "bridge")

	g.askBridge("check-access", "pro", lic.Key).is(200).says(invalid)
	equal(t, "calls for check-access", srv.Calls().Total, 0)
	for range 2 {
		before := srv.Calls().Total
		g.askBridge("validate-key", "pro", lic.Key).is(200).says(`"valid":true,"fromCache":false,"stateCode":"VALID"`,
			`"entitlements":["PRO"],"usage":{"maxUses":3,"currentUses":1,"remaining":2,"localUses":null}`)
		equal(t, "validate-key asks", srv.Calls().Total > before, true)
	}
	g.askBridge("validate-key", "pro", basic.Key).is(200).says(invalid)
	g.askBridge("record-use", "pro", basic.Key).is(403).says("INVALID_LICENSE")
	g.askBridge("record-use", "pro", "made-up").is(403).says("INVALID_LICENSE")
	g.askBridge("record-use", "pro", lic.Key).is(200).says(`{"recorded":true,"remaining":1,"localUses":1}`)

	g.cli("license", "revoke", "--address", g.admin(), lic.ID)
	g.askBridge("check-access", "pro", lic.Key).is(200).says(invalid)
	g.cli("license", "restore", "--address", g.admin(), lic.ID)

	srv.Stop()
	g.terminate()
	g.runBridge()
	g.askBridge("check-access", "pro", lic.Key).is(200).says(`"valid":true,"fromCache":true`)
	g.askBridge("validate-key", "pro", lic.Key).is(200).says(`"valid":true,"fromCache":true`)
	g.askBridge("validate-key", "pro", "never-seen").is(502).says("TRANSPORT_ERROR")
	g.askBridge("record-use", "pro", lic.Key).is(200).says(`"remaining":0,"localUses":2`)
	g.askBridge("record-use", "pro", lic.Key).is(429).says("USAGE_LIMIT_EXCEEDED")
	g.askBridge("check-access", "pro", lic.Key).is(200).says(`"stateCode":"USAGE_LIMIT_EXCEEDED"`)
	g.keepsSecret(lic.Key, envCanary)
}

func TestBridgeNamesWhatIsWrongWithAnAnswer(t *testing.T) {
	t.Parallel()
	for fault, code := range map[keygentest.Fault]string{
		keygentest.Unsigned: "SIGNATURE_MISSING", keygentest.WrongSignature: "SIGNATURE_INVALID",
		keygentest.Tampered: "DIGEST_MISMATCH", keygentest.StaleDate: "RESPONSE_TOO_OLD", keygentest.ServerError: "TRANSPORT_ERROR",
	} {
		g, srv := startBridge(t)
		srv.SetFault(fault)
		g.askBridge("validate-key", "pro", srv.Add(keygentest.License{Entitlements: []string{"PRO"}}).Key).is(502).says(code)
	}
}

func TestBridgeHandlerSharesTheMeter(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license_bridge {\ntoken {env.CANARY}\nprofile app {\nKEYSAT\nrequire pro\nquota 2 month\n}\n}\n" +
		"license /api {\nKEYSAT\nquota 2 month\n}\nreverse_proxy UPSTREAM"})
	lic := issue("pro")
	g.askBridge("validate-key", "app", issue().key).is(200).says(`"valid":false`)
	g.askBridge("validate-key", "app", lic.key).is(200).says(`"valid":true`, `"remaining":2`)
	g.get("/api", lic.key).passes()
	equal(t, "uses recorded", atOnce(10, func(int) *reply { return g.askBridge("record-use", "app", lic.key) })[200], 1)
	g.get("/api", lic.key).denied(402, "USAGE_LIMIT_EXCEEDED")
}

func TestBridgeLimitsEachAddressBeforeTheToken(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license_bridge {\ntoken {env.CANARY}\nrate_limit 1\nprofile app {\nKEYSAT\n}\n}"})
	capMemory(t, g.process)
	statuses := atOnce(200, func(i int) *reply { return g.get("/v1/health", "", fmt.Sprint("X-Forwarded-For: 192.0.2.", i)) })
	if statuses[401] < 3 || statuses[429] == 0 || statuses[401]+statuses[429] != 200 {
		t.Errorf("got %v, want a burst of 401 and the rest 429", statuses)
	}
	g.get("/.well-known/openapi.json", "").is(200)
}

func TestBridgeTakesWebhooks(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{site: "license_bridge {\ntoken {env.CANARY}\nprofile app {\n" + keygenBlock(kg, "webhook /hook") + "\n}\n}"})
	lic := kg.Add(keygentest.License{})
	g.askBridge("record-use", "app", lic.Key).is(200)
	kg.Suspend(lic.Key)
	g.askBridge("check-access", "app", lic.Key).says(`"valid":true`)
	g.deliver(kg, kg.Event("license.suspended", lic.ID)).is(204)
	g.askBridge("check-access", "app", lic.Key).says(`"valid":false`)
	g.askBridge("record-use", "app", lic.Key).is(403)
}
