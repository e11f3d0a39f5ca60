package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/npmtest"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

// directKey is for calls that go straight to the fake provider.
const directKey = "a-key-of-ones-own"

func runJavaScriptClients(t *testing.T, baseURL, key string) map[string]json.RawMessage {
	t.Helper()
	cmd := npmtest.Node(t, []string{"openai", "@anthropic-ai/sdk", "@google/genai"}, "testdata/clients.mjs", baseURL)
	modules := cmd.Env[len(cmd.Env)-1]
	return runClient[map[string]json.RawMessage](t, cmd, key, modules)
}

func TestJavaScriptClientsGetWhatTheProviderSends(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addAllKeys()
	v.provider.Accept(directKey)
	v.provider.Set(llmtest.Behavior{CallTool: "weather"})
	direct := runJavaScriptClients(t, v.provider.URL, directKey)
	g := v.front("budget 5 month")
	through := runJavaScriptClients(t, "http://"+g.address, issue().key)

	equal(t, "scenarios", len(direct), 20)
	for name, want := range direct {
		got := string(through[name])
		equal(t, name, got, string(want))
		looped := strings.Contains(got, "Snow in Oslo") && strings.Contains(got, "Hello there")
		if strings.Contains(got, `"failed"`) || looped != strings.Contains(name, "loop") {
			t.Errorf("%s: %s", name, got)
		}
	}
	// Nine calls, eight loops of two and two embeddings, of which Gemini's reports no usage.
	total := v.usage("--by", "license")[0]
	equal(t, "calls, estimates and tokens", fmt.Sprint(total.Calls, total.Estimated, total.Input, total.Output), "27 1 260 125")

	for name, got := range runJavaScriptClients(t, "http://"+g.address, "not-a-license") {
		if !strings.Contains(string(got), "INVALID_LICENSE") {
			t.Errorf("%s with a bad key: %s", name, got)
		}
	}
}

// direct sends a request to the fake provider itself, and returns the body of its answer.
func (v *vault) direct(path, body string) string {
	v.provider.Accept(directKey)
	req := must(http.NewRequestWithContext(v.t.Context(), http.MethodPost, v.provider.URL+path, strings.NewReader(body)))
	req.Header = http.Header{"Authorization": {"Bearer " + directKey}}
	if strings.HasPrefix(path, "/v1/messages") {
		req.Header = http.Header{"X-Api-Key": {directKey}, "Anthropic-Version": {"2023-06-01"}}
	}
	resp := must(v.provider.Client().Do(req)) //nolint:bodyclose // on the next line
	defer resp.Body.Close()
	return string(must(io.ReadAll(resp.Body)))
}

func (g *gateway) claude(key, betas, body string) *reply {
	return g.ask("/v1/messages?beta=true", key, body, "Anthropic-Version: 2023-06-01", "Anthropic-Beta: "+betas)
}

func TestCodingAgentsAreServedAndCharged(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addAllKeys()
	g, lic := v.front("budget 5 month"), issue()

	body := llmtest.AnthropicAgentRequest("claude-test")
	got := g.claude(lic.key, llmtest.AnthropicAgentBetas, body).is(200)
	sent := v.provider.Last()
	equal(t, "the target and the betas", sent.Target+" "+sent.Header.Get("Anthropic-Beta"), "/v1/messages?beta=true "+llmtest.AnthropicAgentBetas)
	equal(t, "the stream", got.body, v.direct("/v1/messages", body))
	for range 40 {
		g.ask("/v1/messages/count_tokens?beta=true", lic.key, body, "Anthropic-Version: 2023-06-01").is(200)
	}
	body = llmtest.OpenAIAgentRequest("gpt-test", true)
	equal(t, "the other agent's stream", g.ask("/v1/responses", lic.key, body).is(200).body, v.direct("/v1/responses", body))
	body = chatBody("gpt-test", `,"stream":true`)
	equal(t, "a chat stream", g.ask("/v1/chat/completions", lic.key, body).is(200).body, v.direct("/v1/chat/completions", body))
	equal(t, "three calls", v.settled(), "0.000315")

	// With web search among its tools, the operator chooses between a price and a drop.
	body = llmtest.OpenAIAgentRequest("gpt-test", false)
	g.ask("/v1/responses", lic.key, body).is(400).says("COST_UNBOUNDED", `\"tools\" in the price file`, "tollgate-vault rule drop tool web_search")
	v.fails("give it a price", "", "rule", "allow", "tool", "web_search")
	v.cli("rule", "drop", "tool", "web_search")
	g.ask("/v1/responses", lic.key, body).is(200).has("X-License-Dropped", "tool web_search")
	equal(t, "the provider got the tool", strings.Contains(string(v.provider.Last().Body), "web_search"), false)

	v.cli("rule", "remove", "tool", "web_search")
	v.setPrices(`{"gpt-test":{"input":3,"output":15,"max_input":400000,"max_output":8192,"tools":{"web_search":{"call":0.01,"max_calls":4}}}}`)
	v.provider.SetUsage(llmtest.Usage{Input: 10000, Output: 100, Searches: 2})
	g.ask("/v1/responses", lic.key, body).is(200)
	equal(t, "searches cut to fit the budget", strings.Contains(string(v.provider.Last().Body), `"max_tool_calls":3`), true)
	equal(t, "with a dropped search, and two at a cent", v.settled(), "0.05192")
	equal(t, "tool calls in the report", v.usage("--by", "license")[0].ToolCalls, 2)
}

func TestAnOperatorAllowsWhatIsNew(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("anthropic")
	g, lic := v.front("quota 10 month\nrefund 4xx\nusage_endpoint /usage"), issue()
	call := func() *reply {
		return g.claude(lic.key, "novelty-2027-02-01", chatBody("claude-test", `,"max_tokens":9,"mood":"calm","tools":[{"type":"abacus_20270201"}]`))
	}
	for range 3 {
		call().is(400).says("`tollgate-vault rule allow beta novelty-2027-02-01`", "`tollgate-vault rule allow field mood`", "`tollgate-vault rule allow tool abacus_20270201`")
	}
	g.hasUsed(lic.key, 0)
	equal(t, "the log counts them", v.log.has(`"msg":"calls are refused for the field mood","count":1`), true)
	equal(t, "the list", v.cli("rule", "list", "--format", "csv"), "kind,name,action,refused\nbeta,novelty-2027-02-01,none,3\nfield,mood,none,3\ntool,abacus_20270201,none,3\n")
	g.prints([]string{"status"}, "the field mood, calls: 3")

	v.cli("rule", "allow", "beta", "novelty")
	v.cli("rule", "allow", "field", "mood")
	v.cli("rule", "allow", "tool", "abacus_20270201")
	call().is(200)
	equal(t, "the field is passed on", strings.Contains(string(v.provider.Last().Body), `"mood":"calm"`), true)
	equal(t, "the list with rules", v.cli("rule", "list", "--format", "csv"), "kind,name,action,refused\nbeta,novelty,allow,0\nfield,mood,allow,0\ntool,abacus_20270201,allow,0\n")
	v.fails("cannot be allowed", "", "rule", "allow", "field", "previous_response_id")
	v.fails("drops a beta or a tool", "", "rule", "drop", "field", "max_tokens")
	v.fails("no such rule", "", "rule", "remove", "field", "other")

	v.kill()
	v.run()
	v.addKey("anthropic")
	call().is(200)
	v.cli("rule", "remove", "field", "mood")
	call().is(400).says("field mood")
	equal(t, "audited changes", strings.Count(v.cli("audit", "--kind", "rule_changed"), "rule_changed"), 4)
}

func TestSmallCallsFitSmallBudgets(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	v.setPrices(`{"vast":{"input":10,"output":50,"max_input":1000000,"max_output":128000}}`)
	g, lic := v.front("budget 5 month"), issue()

	const pixel = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
	g.ask("/v1/chat/completions", lic.key, `{"model":"vast","max_tokens":100,"messages":[{"role":"user","content":[`+
		`{"type":"image_url","image_url":{"url":"data:image/png;base64,`+pixel+`"}}]}]}`).is(200).has("X-License-Max-Output-Tokens", "")

	limit := g.chat(lic.key, "vast", "").is(200).header.Get("X-License-Max-Output-Tokens")
	equal(t, "the cap is most of $5, and the provider has it", strings.HasPrefix(limit, "999") && strings.HasSuffix(string(v.provider.Last().Body), `"max_completion_tokens":`+limit+"}"), true)
	g.chat(lic.key, "vast", `,"max_tokens":128000`).is(402).says("allow fewer output tokens")
	equal(t, "entries for exhaustion", strings.Count(v.cli("audit"), "budget_exhausted"), 1)
}

func TestPricesBeyondTheBaseRate(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	g := v.front("")
	cost := func(more string, usage llmtest.Usage) string {
		lic := issue()
		v.provider.SetUsage(usage)
		g.chat(lic.key, "m", more).is(200)
		return v.usageOf(lic.id).Cost.String()
	}
	v.setPrices(`{"m":{"input":2,"output":10,"cache_write_12h":5,"max_output":1000,"flex":{"input":1,"output":5},"long_context":{"above":200000,"input":4,"output":15}}}`)
	equal(t, "a long prompt", cost("", llmtest.Usage{Input: 250_000, Output: 1000}), "1.015")
	equal(t, "flex", cost(`,"service_tier":"flex"`, llmtest.Usage{Input: 100, Output: 1000}), "0.0051")
	equal(t, "the 12-hour cache", cost(`,"prompt_cache_options":{"ttl":"12h"}`, llmtest.Usage{LongCacheWrite: 100}), "0.0005")
	g.chat(issue().key, "m", `,"service_tier":"priority"`).is(400).says(`no \"priority\" rates`)

	v.setPrices(`{"m":{"input_cost_per_token":1e-07,"output_cost_per_token":2e-06,"max_output_tokens":9000,"mode":"chat","litellm_provider":"openai"}}`)
	equal(t, "by LiteLLM's table", cost("", llmtest.Usage{Input: 100, Output: 1000}), "0.00201")
	v.setPrices(`{"m":{"input":0.09999999999999999,"output":2,"max_output":9000}}`)
	equal(t, "by a rate that a program wrote", cost("", llmtest.Usage{Input: 100, Output: 1000}), "0.00201")
	equal(t, "warnings so far", v.log.has("dollars per token"), false)
	v.setPrices(`{"m":{"input":1e-07,"output":2e-06,"max_output":9000}}`)
	equal(t, "a warning of the unit", v.log.has("rates are dollars per million tokens"), true)
	g.reports([]string{"status"}, "WARNING: rates are dollars per million tokens")

	(&gateway{t: t, dir: v.home}).write("prices.json", "{")
	v.signal(syscall.SIGHUP)
	g.comesToStatus("the old prices stay")
}
