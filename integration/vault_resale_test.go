package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

func TestModelsLimitABlockAndAPlan(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.provider.SetModels("gpt-test", "dear", "claude-test", "ft:gpt-test:private", "gemini-test")
	v.addAllKeys()
	g := start(t, setup{site: "license {\nKEYSAT\nsponsor " + v.sponsor + "\nmodels gpt-* gemini-test typo*\nplan pro {\nmodels *\n}\n}\n" +
		"handle_path /cheap/* {\nroute {\nlicense {\nKEYSAT\nmodels *-test\n}\n" + v.route() + "\n}\n}\n" + v.route()})
	g.reports([]string{"status"}, "`models typo*` matches no model")
	basic, pro := issue(), issue("pro")
	g.chat(basic.key, "gpt-test", "").is(200)
	g.ask("/v1/chat/completions", basic.key, chatBody("dear", ""), "X-License-Sponsor: "+v.sponsor).is(403).says("MODEL_NOT_ALLOWED", "dear")
	g.chat(pro.key, "dear", "").is(200)
	g.ask("/cheap/v1/chat/completions", pro.key, chatBody("dear", "")).is(403).says("MODEL_NOT_ALLOWED")
	g.ask("/cheap/v1/chat/completions", basic.key, chatBody("claude-test", "")).is(403)
	equal(t, "calls at the provider", v.provider.Calls(), 2)

	g.get("/v1/models", basic.key).is(200).says("gpt-test", "gemini-test").hides("dear", "private", "claude")
	g.get("/v1/models", pro.key).is(200).says("gpt-test", "dear", "claude-test").hides("private")
	g.get("/v1beta/models", basic.key).is(200).says("models/gemini-test").hides("dear")
	g.get("/v1/models/gpt-test", basic.key).is(200)
	g.get("/v1/models/dear", basic.key).is(403)
	g.get("/v1/models/ft:gpt-test:private", pro.key).is(403)
}

func TestMarkupAndUsage(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	v.setPrices(`{"gpt-test":{"input":3,"output":15,"cache_read":0.3,"max_output":1000},"=cmd|x":{"input":0,"output":100,"max_output":1000}}`)
	v.provider.SetUsage(llmtest.Usage{Input: 100, CacheRead: 1000, Output: 1000})
	g := v.front("registry {\nproduct demo\n}\nmarkup 1.5\nbudget 0.05 month\nplan pro {\nmarkup 1.1\nbudget unlimited\n}\nusage_endpoint /usage")
	basic, pro := g.createLicense(), issue("pro")
	const capped = `,"max_tokens":1000`
	g.chat(basic.Key, "gpt-test", capped).is(200)
	g.chat(basic.Key, "gpt-test", capped).is(200)
	g.chat(pro.key, "=cmd|x", "").is(200)
	equal(t, "the sponsor pays the cost", v.settled(), "0.1312")
	g.get("/usage", basic.Key).says(`"limit":0.05,"used":0.0468`)
	g.chat(basic.Key, "gpt-test", capped).is(402).says("$0.0032 left")

	g.prints([]string{"set", basic.LicenseID, "--budget", "1 month"})
	g.chat(basic.Key, "gpt-test", capped).is(200)
	g.prints([]string{"set", pro.id, "--budget", "0.10 total"})
	g.chat(pro.key, "gpt-test", "").is(402).says("$0.10 in total")
	v.settled()
	g.reports([]string{"show", basic.LicenseID}, "$0.0702 this month", "$0.0702 of the $1.00 budget (month), $0.9298 left")

	// A call that a crash cuts short is charged its worst case, with the markup.
	release, lost := v.provider.Hold(), make(chan *reply)
	go func() { lost <- g.chat(basic.Key, "=cmd|x", "") }()
	eventually(t, "the call is at the provider", func() bool { return v.provider.InFlight() == 1 })
	v.kill()
	(<-lost).is(503)
	release()
	v.run()
	g.get("/usage", basic.Key).says(`"used":0.2202`)
	spent := v.settled()
	v.terminate()

	month := time.Now().UTC().Format("2006-01")
	equal(t, "by model", v.cli("usage", "--by", "model", "--month", month, "--format", "csv"),
		"month,model,calls,estimated_calls,input_tokens,cache_read_tokens,cache_write_tokens,output_tokens,tool_calls,cost_usd,charge_usd\n"+
			month+",'=cmd|x,2,1,100,1000,0,1000,0,0.20,0.26\n"+month+",gpt-test,3,0,300,3000,0,3000,0,0.0468,0.0702\n")
	equal(t, "lines by license and model", len(v.usage()), 3)
	equal(t, "the report has what the budget has", v.usageOf(basic.LicenseID).Charge.String(), "0.2202")
	equal(t, "and what the sponsor has", v.usage("--by", "sponsor")[0].Cost.String(), spent)
	equal(t, "the table", slices.Contains(strings.Fields(v.cli("usage")), basic.LicenseID), true)
	equal(t, "another month", len(v.usage("--month", "2020-1")), 0)
	v.fails("a year and a month", "", "usage", "--month", "March")
	v.fails("choose from license, model and sponsor", "", "usage", "--by", "day")
}

func TestSpendFollowsTheBlocksOnTheWay(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	outer, inner := "license {\nKEYSAT\nsponsor "+v.sponsor+"\nmarkup 2\n", "license /v1/* {\nKEYSAT\nbudget 5 month\nmarkup 3\nmeter inner\n"
	for site, want := range map[string]string{
		outer + "}\n" + inner + "}":                                            "$0.000315 of the $5.00 budget (month)",
		outer + "budget 1 day\n}\n" + inner + "}":                              "$0.000315 of the $5.00 budget (month)",
		inner + "sponsor " + v.sponsor + "\n}":                                 "$0.000315 this month",
		outer + "}\n" + inner + "mode observe\n}":                              "$0.00021 this month",
		"handle /v1/* {\n" + outer + "}\n}\nhandle {\n" + outer + "}\n}":       "$0.00021 this month",
		"route /v1/* {\n" + outer + "}\nlicense {\nKEYSAT\nbudget 5 day\n}\n}": "$0.00021 of the $5.00 budget (day)",
	} {
		g, lic := start(t, setup{site: "route {\n" + site + "\n" + v.route() + "\n}"}), issue()
		exposed := g.ask("/v1/chat/completions", lic.key, chatBody("gpt-test", ""), "Origin: https://shop.example").is(200).header.Get("Access-Control-Expose-Headers")
		equal(t, "a page can read the vault's headers", strings.Contains(exposed, "X-License-Max-Output-Tokens"), true)
		v.settled()
		g.reports([]string{"show", lic.id}, want)
	}
}

func (g *gateway) createLicense() (k customers.NewKey) {
	g.t.Helper()
	check(g.t, json.Unmarshal([]byte(g.prints([]string{"create", "--format", "json"})), &k))
	return k
}

func TestOneLicenseCannotThrottleTheOthers(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	g, hog := v.front(""), issue()
	statuses := map[int]int{}
	for range 120 {
		statuses[g.chat(hog.key, "gpt-test", "").status]++
	}
	equal(t, "the one license's calls", fmt.Sprint(statuses), "map[200:100 429:20]")
	for range 3 {
		other := issue()
		equal(t, "another's calls", atOnce(10, func(int) *reply { return g.chat(other.key, "gpt-test", "") })[200], 10)
	}
	equal(t, "the log names the flag and the license", v.log.has("--max-requests-per-minute") && v.log.has(hog.id), true)
}

func TestAnAccountOutOfFunds(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	first := v.addKey("openai")
	v.addKey("anthropic")
	g, lic := v.front(""), issue()
	v.provider.SetFunded(providerKeyMark+"-of-openai", false)
	v.provider.SetFunded(providerKeyMark+"-of-anthropic", false)
	g.claude(lic.key, "", chatBody("claude-test", `,"max_tokens":9`)).is(503).says("no fault of your key").hides("billing")
	v.addKeyAt("openai", providerKeyMark+"-spare", v.provider.URL)
	g.chat(lic.key, "gpt-test", "").is(200)
	calls := v.provider.Calls()
	g.chat(lic.key, "gpt-test", "").is(200)
	equal(t, "calls once the key is known to have no funds", v.provider.Calls()-calls, 1)
	equal(t, "the log says so", v.log.has("a key's account at openai is out of funds"), true)
	v.cli("key", "probe")
	g.prints([]string{"status"}, "the openai key "+first+" belongs to an account that is out of funds")

	// Some servers answer 402 to one large call, and serve the others.
	v.provider.Set(llmtest.Behavior{Status: 402})
	g.chat(lic.key, "gpt-test", "").is(503)
	v.provider.Set(llmtest.Behavior{})
	g.prints([]string{"status"}, "got 402")
	g.chat(issue().key, "gpt-test", "").is(200)

	v.provider.SetFunded(providerKeyMark+"-of-openai", true)
	v.cli("key", "resume", first)
	g.chat(lic.key, "gpt-test", "").is(200)
	equal(t, "the key in use", v.provider.Last().Key, providerKeyMark+"-of-openai")
}

func TestNamedSponsorsAndRestarts(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.terminate()
	v.provider.Accept(providerKeyMark+"-in-a-file", providerKeyMark+"-typed")
	keys := &gateway{t: t, dir: t.TempDir()}
	keys.write("openai.key", providerKeyMark+"-in-a-file\n")
	keyFile := func(sponsor string) []string {
		return []string{"--key-file", "sponsor=" + sponsor + ",provider=openai,base-url=" + v.provider.URL + ",file=" + keys.dir + "/openai.key"}
	}
	v.fails("no sponsor has this id or name", "", append(v.serveArgs(), keyFile("sk-"+providerKeyMark+"-put-in-the-wrong-place")...)...)
	v.flags = keyFile("acme")
	v.run()
	v.cli("sponsor", "fund", "acme", "5")
	v.cli("sponsor", "create", "--name", "Müller; Söhne")
	v.cli("sponsor", "fund", "Müller; Söhne", "7")
	v.feed(providerKeyMark+"-typed", "key", "add", "--sponsor", "Müller; Söhne", "--provider", "openai", "--base-url", v.provider.URL)
	_, note, _ := v.try("", "sponsor", "create", "--name", "acme")
	equal(t, "a second sponsor of one name gets a note", strings.Contains(note, "That name stays with"), true)
	v.fails("no sponsor has this id or name", "", "sponsor", "pause", "nobody")

	v.sponsor = "acme"
	g := v.front("plan other {\nsponsor \"Müller; Söhne\"\n}\nplan typo {\nsponsor amce\n}")
	lic, other := issue(), issue("other")
	g.chat(other.key, "gpt-test", "").is(200)
	equal(t, "the key in use", v.provider.Last().Key, providerKeyMark+"-typed")
	g.chat(issue("typo").key, "gpt-test", "").is(503)
	g.chat(lic.key, "dear", `,"n":100`).is(402)
	g.reports([]string{"status"}, "proxy.sock: up", "acme: active, $5.00 left, working keys: 1", "did not cover the latest call", "amce: UNKNOWN")

	v.terminate()
	warnings := v.log.count(`"name":"Müller; Söhne"`)
	v.run()
	g.chat(lic.key, "gpt-test", "").is(200)
	equal(t, "warnings of the lost key", v.log.count(`"name":"Müller; Söhne"`)-warnings, 1)
	g.reports([]string{"status"}, "Müller; Söhne: NO KEY", "--key-file")
	equal(t, "the vault's own status", strings.Contains(v.cli("status", "--format", "csv"), "Müller; Söhne,no_key,6.999895,0,"), true)
	equal(t, "its state", strings.Contains(v.cli("sponsor", "show", "Müller; Söhne"), "no_key"), true)
	equal(t, "sponsors after two starts", strings.Count(v.cli("sponsor", "list", "--format", "csv"), "\n"), 5)
}

func TestAVaultThatIsDownIsADenial(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	g, lic := v.front("quota 5 month\nusage_endpoint /usage"), issue()
	v.terminate()
	g.chat(lic.key, "gpt-test", "").is(503).has("Retry-After", "5").says(`"type":"server_error"`, "vault does not answer", "no fault of your key").hides(v.dir)
	g.claude(lic.key, "", "{}").is(503).says(`"type":"api_error"`)
	g.ask("/v1beta/models/m:generateContent", lic.key, "{}").is(503).says(`"status":"UNAVAILABLE"`)
	g.hasUsed(lic.key, 0)
	g.reports([]string{"status"}, "proxy.sock: DOWN")
	g.reports([]string{"show", lic.id}, "spend unknown")

	site := "license {\nKEYSAT\nsponsor acme\n}\n" + v.route()
	g.reload(setup{site: site + "\nhandle_errors 502 {\nrespond \"our own page\" 502\n}"})
	g.chat(lic.key, "gpt-test", "").is(502).says("our own page")
	g.reload(setup{site: site + "\nhandle_errors 404 {\nrespond \"not here\" 404\n}"})
	g.chat(lic.key, "gpt-test", "").is(503).says("vault does not answer")
}

func TestPagesShowTheVault(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	v := startVault(t)
	fingerprint := v.addKey("openai")
	v.provider.SetUsage(llmtest.Usage{Input: 10, Output: 1000})
	g := start(t, setup{site: "license {\nregistry {\nproduct demo\n}\nsponsor " + v.sponsor + "\nmarkup 2\nbudget 5 month\naccount_page /account\n}\n" +
		"license_api /manage/* {\ntoken " + apiToken + "\n}\n" + strings.Replace(consoleSite, "reverse_proxy UPSTREAM", v.route(), 1)})
	lic := g.createLicense()
	g.chat(lic.Key, "dear", "").is(200)
	g.chat(lic.Key, "gpt-test", `,"mood":1`).is(400)
	v.settled()
	g.api("GET /v1/licenses/"+lic.LicenseID, "").is(http.StatusOK).says(`"month_usd":0.98000002`)

	owner := g.accountOwner(lic.LicenseID)
	owner.get("").says("$0.98 of $5.00 spent", "$4.02 left").hides("models-down", "0.49")
	p := openConsole(tab, g)
	p.openLicense(lic.LicenseID)
	p.shows("#spend", "$0.98 of $5.00", "$0.98 charged this month")
	p.lookAtAccount("console-spend")
	p.visit("#/overview")
	p.shows("#health", "Refusing some calls", "the field mood (1)", "Serving", "$99.51 left, 1 key")
	p.lookAtAccount("console-vault")

	v.cli("key", "revoke", fingerprint)
	owner.get("").says("models-down", "$0.98 of $5.00 spent")
	p.refresh()
	p.shows("#health", "No working key")
	v.terminate()
	owner.get("").says("models-down", "A budget of $5.00 per month").hides(v.dir)
	p.do(chromedp.Reload())
	p.shows("#health", "Vault", "Down")
	p.openLicense(lic.LicenseID)
	p.shows("#spend", "not known at the moment")
}
