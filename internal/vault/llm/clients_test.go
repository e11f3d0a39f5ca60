package llm_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

// passing are requests whose cost is only tokens. Each must reach the provider as it is, but for its cap.
var passing = []struct{ target, body string }{
	{messages, strings.Replace(llmtest.AnthropicAgentRequest("m"), "32000", "1000", 1)},
	{responses, llmtest.OpenAIAgentRequest("m", true)},
	{responses, `{"model":"m","tools":[{"type":"apply_patch"},{"type":"local_shell"},{"type":"shell"},{"type":"shell","environment":{"type":"local"}},` +
		`{"type":"computer"},{"type":"tool_search","execution":"client"},{"type":"namespace","tools":[{"type":"function"}]}]}`},
	{responses, `{"model":"m","input":[{"type":"apply_patch_call"},{"type":"apply_patch_call_output"},{"type":"shell_call"},{"type":"shell_call_output"},` +
		`{"type":"local_shell_call"},{"type":"tool_search_call"},{"type":"tool_search_output","tools":[{"type":"function"}]},{"type":"web_search_call"}]}`},
	{responses, `{"model":"m","moderation":null,"previous_response_id":null,"reasoning":{"experimental":null},"prompt_cache_options":{"ttl":"30m"}}`},
	{messages, `{"model":"m","tools":[{"type":"computer_toolset_20260801"},{"type":null,"name":"f"}],"context_management":null,"thread":null}`},
	{messages, part(`{"type":"server_tool_use"},{"type":"web_search_tool_result","content":[]},` +
		`{"type":"web_fetch_tool_result","content":{"type":"web_fetch_result","content":{"type":"document","source":{"type":"text"}}}},` +
		`{"type":"tool_addition","tool":{"type":"tool_definition","definition":{"name":"f"}}}`)},
	{"/v1beta/models/vast:generateContent", `{"store":false,"continuationToken":"AA==","tools":[{"computerUse":{},"googleSearch":null}]}`},
	{geminiEmbed, `{"requests":[{"model":"models/m","content":{"role":"user","parts":[{"text":"a"}]},"outputDimensionality":8}]}`},
	{"/v1beta/models/m:embedContent", `{"content":{"parts":[{"text":"a"}]},"taskType":"CLUSTERING"}`},
}

func TestWhatCostsOnlyTokensPasses(t *testing.T) {
	for _, c := range passing {
		if call := mustPrepare(t, c.target, c.body); !strings.HasPrefix(string(call.Body), strings.TrimSuffix(c.body, "}")) || call.MaxCost <= 0 {
			t.Errorf("%.200s: sent %.400s at %v", c.body, call.Body, call.MaxCost)
		}
	}
}

func prepareWith(rules llm.Rules, target, betas, body string) (*llm.Call, error) {
	r := httptest.NewRequest(http.MethodPost, target, nil)
	r.Header.Set("Anthropic-Beta", betas)
	return llm.Prepare(r, []byte(body), llm.Offer{Prices: prices, Rules: rules})
}

func item(text string) llm.Item {
	kind, name, _ := strings.Cut(text, " ")
	return llm.Item{Kind: llm.ItemKind(kind), Name: name}
}

func TestARefusalNamesTheRulesThatAllowIt(t *testing.T) {
	for _, c := range []struct {
		target, betas, body string
		items               []string
	}{
		{messages, "effort-2031-01-01, novelty-2027-01-01", `{"model":"m","mood":1,"tools":[{"type":"abacus_20270101"}],"system":[{"type":"poem"}]}`,
			[]string{"beta novelty-2027-01-01", "field mood", "tool abacus_20270101", "content poem"}},
		{messages, "context-1m-2025-08-07", `{"model":"m"}`, []string{"beta context-1m-2025-08-07"}},
		{responses, "", `{"model":"m","reasoning":{"depth":2},"input":[{"type":"note"},{"type":"note"}]}`, []string{"field reasoning.depth", "content note"}},
		{generate, "", `{"generation_config":{"new_knob":1},"tools":{"slide_rule":{}}}`, []string{"field generationConfig.newKnob", "tool slideRule"}},
	} {
		_, err := prepareWith(nil, c.target, c.betas, c.body)
		rules := llm.Rules{}
		for _, text := range c.items {
			wantRefusal(t, err, llm.CodeUnbounded, "`tollgate-vault rule allow "+text+"`")
			if err := llm.Allow.Check(item(text)); err != nil {
				t.Error(err)
			}
			rules[item(text).Undated()] = llm.Allow
		}
		if refusal, _ := errors.AsType[*llm.Refusal](err); len(refusal.Items) != len(c.items) {
			t.Errorf("got %v, want %v", refusal.Items, c.items)
		}
		call, err := prepareWith(rules, c.target, c.betas, c.body)
		if err != nil || c.target == messages && call.Header.Get("Anthropic-Beta") != strings.ReplaceAll(c.betas, " ", "") {
			t.Errorf("with rules: %+v, %v", call, err)
		}
	}
	if _, err := prepareWith(nil, messages, "context-1m-2025-08-07", `{"model":"tiered"}`); err != nil {
		t.Errorf("a long context that has a price: %v", err)
	}
}

func TestNoRuleAllowsWhatIsKnownToBeUnbounded(t *testing.T) {
	for _, c := range [][3]string{
		{"field previous_response_id", responses, `{"model":"m","previous_response_id":"r"}`},
		{"field background", responses, `{"model":"m","background":true}`},
		{"field parts.fileData", generate, `{"contents":{"parts":{"fileData":{}}}}`},
		{"content item_reference", responses, `{"model":"m","input":[{"type":"item_reference"}]}`},
		{"tool web_search_20250305", messages, `{"model":"m","tools":[{"type":"web_search_20250305"}]}`},
		{"tool googleSearch", generate, `{"tools":{"googleSearch":{}}}`},
	} {
		if err := llm.Allow.Check(item(c[0])); err == nil || !strings.Contains(err.Error(), "cannot be allowed") {
			t.Errorf("%s: %v", c[0], err)
		}
		// A rule may be older than the vault's knowledge.
		_, err := prepareWith(llm.Rules{item(c[0]): llm.Allow}, c[1], "", c[2])
		wantRefusal(t, err, llm.CodeUnbounded, "")
	}
	if llm.Drop.Check(item("field max_tokens")) == nil || llm.Allow.Check(item("header x")) == nil || llm.Allow.Check(item("beta a b")) == nil {
		t.Error("a bad rule passes")
	}
}

func TestDroppedTools(t *testing.T) {
	rules := llm.Rules{item("tool web_search"): llm.Drop, item("tool googleSearch"): llm.Drop, item("beta novelty"): llm.Drop}
	for _, c := range [][3]string{
		{responses, `{"model":"search","tools":[{"type":"function"}, {"type":"web_search"}, {"type":"custom"}]}`, `{"model":"search","tools":[{"type":"function"},{"type":"custom"}],"max_out`},
		{responses, `{"model":"m","tool_choice":"none","tools":[{"type":"web_search_2025_08_26"}]}`, `{"model":"m","tool_choice":"none","max_out`},
		{responses, `{"model":"m","tool_choice":{"type":"web_search"},"tools":[{"type":"web_search"},{"type":"custom"}]}`, `{"model":"m","tools":[{"type":"custom"}],"max_out`},
		{messages, `{"model":"m","tool_choice":{"type":"auto"},"tools":[{"type":"web_search_20250305"}]}`, `{"model":"m","max_tokens`},
		{responses, `{"model":"m","input":["a",{"type":"additional_tools","tools":[{"type":"web_search"}]}]}`, `{"model":"m","input":["a",{"type":"additional_tools","tools":[]}],`},
		{messages, `{"model":"m","tool_choice":{"type":"tool","name":"web_search"},"tools":[{"type":"web_search_20250305"},{"name":"f"}]}`, `{"model":"m","tools":[{"name":"f"}],`},
		{generate, `{"tools":[{"google_search":{},"functionDeclarations":[]},{"googleSearch":{}}]}`, `{"tools":[{"functionDeclarations":[]}],`},
	} {
		call, err := prepareWith(rules, c[0], "", c[1])
		if err != nil || !strings.HasPrefix(string(call.Body), c[2]) || len(call.Dropped) != 1 {
			t.Errorf("%s: got %+v, %v", c[1], call, err)
		}
	}
	call, err := prepareWith(rules, messages, "novelty-2027-01-01,effort-2025-11-24", `{"model":"m"}`)
	if err != nil || call.Header.Get("Anthropic-Beta") != "effort-2025-11-24" || !slices.Equal(call.Dropped, []llm.Item{item("beta novelty-2027-01-01")}) {
		t.Errorf("got %+v, %v", call, err)
	}
}

func TestUsageThatNobodyAskedForIsHidden(t *testing.T) {
	long := `data: {"usage":null,"choices":"` + strings.Repeat("a", 2<<20) + "\"}\n\n"
	for in, want := range map[string]string{
		"data: {\"choices\":[1],\"usage\":null}\n\ndata: {\"choices\":[],\"usage\":{}}\n\ndata: [DONE]\n\n": "data: {\"choices\":[1]}\n\ndata: [DONE]\n\n",
		"data:{ \"usage\" : null , \"a\":1}\r\n\r\ndata: {\"usage\":{},\"choices\":[ ]}\r\n\r\n: ping":      "data:{\"a\":1}\r\n\r\n: ping",
		`data: {"a":1,"usage":null,"b":"\"usage\":null"}`:                                                   `data: {"a":1,"b":"\"usage\":null"}`,
		`data: {"usage":null}`:      `data: {}`,
		long + `data: {"usage":{}}`: long,
		// These pass as they are.
		`data: {"choices":[{"usage":null}]}`: "", `data: {"choices":[1],"usage":{}}`: "", `data: {"choices":[]}`: "",
		`data: {"usage":{},"error":{}}`: "", `data: {"usage":`: "", `{"error":"usage"}`: "",
	} {
		for _, size := range []int{len(in), 1 + len(in)/1000} {
			if got := filtered(t, in, size); got != want && (want != "" || got != in) {
				t.Errorf("%.100q in pieces of %d: got %.100q", in, size, got)
			}
		}
	}
	if mustPrepare(t, chat, `{"model":"m","stream":true,"stream_options":{"include_usage":true}}`).NewUsageFilter() != nil {
		t.Error("usage that the client asked for is hidden")
	}
}

func filtered(t *testing.T, stream string, pieceSize int) string {
	filter := mustPrepare(t, chat, `{"model":"m","stream":true}`).NewUsageFilter()
	var out []byte
	for piece := range slices.Chunk([]byte(stream), pieceSize) {
		out = append(out, filter.Filter(piece, false)...)
	}
	return string(append(out, filter.Filter(nil, true)...))
}

func FuzzUsageFilter(f *testing.F) {
	f.Add("data: {\"choices\":[1],\"usage\":null}\n\ndata: {\"usage\":{}}\r\n\r\n")
	f.Fuzz(func(t *testing.T, stream string) {
		got := filtered(t, stream, len(stream)+1)
		if got != filtered(t, stream, 1) || len(got) > len(stream) || got != stream && !strings.Contains(stream, `"usage"`) {
			t.Fatalf("got %q", got)
		}
	})
}

func TestModelListHasOnlyWhatIsSold(t *testing.T) {
	const anthropic = `{"data":[{"id":"ft:private"},{"id":"m"},{"id":"rich"},{"id":"bare"},{"id":"old"}],"has_more":false,"first_id":"ft:private","last_id":"old"}`
	offer := llm.Offer{Prices: prices, Allows: func(model string) bool { return model != "old" }}
	for _, c := range [][4]string{
		{"/v1/models", "", `{"object":"list","data":[{"id":"ft:private"},{"id":"m","owned_by":"x"},{"id":"old"}],"models":["ft:private"]}`, `{"object":"list","data":[{"id":"m","owned_by":"x"}]}`},
		{"/v1beta/models", "", `{"models":[{"name":"models/m"},{"name":"tunedModels/x"}],"nextPageToken":"t"}`, `{"models":[{"name":"models/m"}],"nextPageToken":"t"}`},
		{"/v1/models?limit=2", "2023-06-01", anthropic, `{"data":[{"id":"m"},{"id":"rich"}],"has_more":true,"first_id":"m","last_id":"rich"}`},
		{"/v1/models?limit=1&before_id=z", "2023-06-01", anthropic, `{"data":[{"id":"bare"}],"has_more":true,"first_id":"bare","last_id":"bare"}`},
		{"/v1/models", "2023-06-01", `{"data":[{"id":"old"}],"last_id":"old"}`, `{"data":[],"first_id":null,"last_id":null}`},
		{"/v1/models", "", `[{"id":"ft:private"}]`, ""},
	} {
		r := httptest.NewRequest(http.MethodGet, c[0], nil)
		r.Header.Set("Anthropic-Version", c[1])
		call, err := llm.Prepare(r, nil, offer)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := call.FilterModels([]byte(c[2])); string(got) != c[3] || (err != nil) != (c[3] == "") {
			t.Errorf("%s: got %s, %v", c[0], got, err)
		}
	}
	for target, code := range map[string]string{"/v1/models/old": llm.CodeNotAllowed, "/v1/models/ft:private": llm.CodeUnpriced, "/v1/models/../files": llm.CodeUnpriced, "/v1beta/models/old": llm.CodeNotAllowed} {
		_, err := llm.Prepare(httptest.NewRequest(http.MethodGet, target, nil), nil, offer)
		wantRefusal(t, err, code, "")
	}
}

func TestOutOfFunds(t *testing.T) {
	for _, c := range []struct {
		provider llm.Provider
		status   int
		body     string
		want     bool
	}{
		{llm.OpenAI, 429, `{"error":{"code":"insufficient_quota"}}`, true},
		{llm.OpenAI, 402, `{"error":{"code":402}}`, false},
		{llm.Anthropic, 402, `{"error":{"code":402,"message":"requires more credits, or fewer max_tokens"}}`, false},
		{llm.Anthropic, 402, `{"error":{"type":"billing_error"}}`, true},
		{llm.OpenAI, 400, `{"error":{"message":"insufficient_quota","param":"insufficient_quota","code":null}}`, false},
		{llm.Anthropic, 400, `{"error":{"message":"Your credit balance is too low."}}`, true},
		{llm.Anthropic, 400, `{"error":{"message":"tools.0.Your credit balance is too low: not permitted"}}`, false},
		{llm.Google, 429, `{"error":{"code":429,"message":"Quota exceeded"}}`, false},
	} {
		if c.provider.OutOfFunds(c.status, []byte(c.body)) != c.want {
			t.Errorf("%s: want %t", c.body, c.want)
		}
	}
}
