package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func vaultHeaders(h http.Header) string {
	return h.Get("X-License-Sponsor") + "|" + h.Get("X-License-Meter") + "|" + h.Get("X-License-Budget")
}

func TestBudgetHeaders(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nsponsor one\nbudget 5 month\nbudget 0.5 day\nplan pro {\nsponsor two\nbudget unlimited\n}"})
	forged := []string{"X-License-Sponsor: mine", "X-License-Budget: 99 day", "X-License-Meter: fresh", "X-License-Query: budget"}
	equal(t, "usual terms", vaultHeaders(g.get("/", issue().key, forged...).passes().Header), "one|default|5.00 month,0.50 day")
	got := g.get("/", issue("pro").key, forged...).passes().Header
	equal(t, "a plan's terms", vaultHeaders(got), "two|default|")
	equal(t, "the client's query", got.Get("X-License-Query"), "")

	for _, name := range []string{"X-Api-Key", "X-Goog-Api-Key"} {
		equal(t, name, g.get("/", "", name+": "+issue().key).passes().Header.Get(name), "")
		equal(t, "warnings of "+name, g.log.count(name+" delete"), 1)
	}

	g.reload(setup{license: "KEYSAT\nsponsor one\nfrom bearer"})
	g.get("/", "", "X-Api-Key: "+issue().key).denied(401, "MISSING_LICENSE")
	g.reload(setup{license: "KEYSAT"})
	g.get("/v1/models", "", "X-Api-Key: "+issue().key, "Anthropic-Version: 2023-06-01").denied(401, "MISSING_LICENSE")
	equal(t, "a block with no sponsor", vaultHeaders(g.get("/", issue().key, forged...).passes().Header), "||")
}

func TestDenialsHaveTheProvidersShape(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\nsponsor one\nplan slow {\nrate 1 1d\n}\nplan brisk {\nrate 1 50s\n}"})
	post := func(path, key string) *reply { return g.do(g.request(http.MethodPost, path, key, nil)) }
	post("/v1/chat/completions", "").denied(401, "MISSING_LICENSE").says(`"param"`).has("X-Should-Retry", "false")
	post("/v1/messages", "wrong").is(403).says(`"type":"error"`, "INVALID_LICENSE")
	post("/v1beta/models/m:generateContent", "wrong").is(403).says(`"code":403`, "INVALID_LICENSE")
	post("/other", "wrong").denied(403, "INVALID_LICENSE").has("X-Should-Retry", "")
	for plan, final := range map[string]bool{"slow": true, "brisk": false} {
		key := issue(plan).key
		post("/v1/messages", key).passes()
		got := post("/v1/messages", key).is(429).says("RATE_LIMITED")
		equal(t, plan+" is final", got.header.Get("X-Should-Retry") == "false", final)
	}
}

func TestBudgetsOfTwoBlocksAtTheUsageEndpoint(t *testing.T) {
	t.Parallel()
	books := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-License-Query") != "budget" {
			fmt.Fprint(w, vaultHeaders(r.Header))
			return
		}
		var limits []string
		for budget := range strings.SplitSeq(r.Header.Get("X-License-Budget"), ",") {
			limit, period, _ := strings.Cut(budget, " ")
			limits = append(limits, fmt.Sprintf(`{"kind":"budget","period":%q,"limit":%s,"used":0.000000001,"held":0.00,"remaining":0.25,"resets_at":null}`, period, limit))
		}
		w.Header().Set("X-License-Answer", "budget")
		fmt.Fprintf(w, `{"limits":[%s]}`, strings.Join(limits, ","))
	}))
	defer books.Close()
	site := func(upstream string) setup {
		return setup{site: "route {\nlicense {\nKEYSAT\nbudget 5 month\nbudget 1 day\nusage_endpoint /usage\nplan staff {\nsponsor one\nbudget unlimited\n}\n}\n" +
			"license {\nKEYSAT\nmeter inner\nquota 1 total\nsponsor two\nbudget 9 month\nbudget 0.5 day\nbudget 20 total\nplan staff {\nbudget unlimited\n}\n}\n" +
			"reverse_proxy " + upstream + "\n}"}
	}
	g := start(t, site(books.Listener.Addr().String()))
	key := issue().key
	figures := []string{`"period":"month","limit":5.00,"used":0.000000001`, `"period":"day","limit":0.50`, `"period":"total","limit":20.00`}
	g.get("/usage", key).is(200).says(figures...)
	equal(t, "the terms of both", g.get("/", key).is(200).body, "two|default|5.00 month,0.50 day,20.00 total")
	g.get("/", key).denied(402, "USAGE_LIMIT_EXCEEDED")
	g.get("/usage", key).is(200).says(figures...)

	books.Close()
	g.get("/usage", key).denied(503, "VALIDATION_ERROR").says("the vault did not answer")
	g.get("/usage", issue("staff").key).is(200).says(`"limits":[]`)
	g.reload(site("UPSTREAM"))
	g.get("/usage", key).denied(503, "VALIDATION_ERROR").says("the vault did not answer")
}
