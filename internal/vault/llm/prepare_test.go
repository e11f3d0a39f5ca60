package llm_test

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const (
	chat        = "/v1/chat/completions"
	responses   = "/v1/responses"
	embed       = "/v1/embeddings"
	messages    = "/v1/messages"
	generate    = "/v1beta/models/m:generateContent"
	geminiEmbed = "/v1beta/models/m:batchEmbedContents"
	stream      = "/v1beta/models/m:streamGenerateContent"

	priceFile = `{
"m":{"input":3,"output":15,"cache_read":0.3,"cache_write":3.75,"max_output":1000},
"rich":{"input":3,"output":15,"cache_write":3.75,"cache_write_1h":6,"max_input":200000,"max_output":1000},
"bare":{"input":3,"output":15},
"old":{"input":3,"output":15,"max_output":1000,"legacy_max_tokens":true},
"free":{"input":0,"output":0,"max_output":10},
"search":{"input":1,"output":2,"max_input":100000,"max_output":1000,"cache_write":1,
	"tools":{"web_search":{"call":0.01,"max_calls":3,"max_tokens":10000},"web_fetch":{"call":0}}},
"tiered":{"input":2,"output":10,"cache_read":0.2,"cache_write_12h":5,"max_output":1000,"long_context":{"above":1000,"input":4,"output":15},
	"flex":{"input":1,"output":5},"priority":{"input":4,"output":20},"fast":{"input":12,"output":60,"long_context":{"above":1000,"input":24,"output":90}}},
"vast":{"input":3,"output":15,"max_input":1000000,"max_output":1000},
"tiny":{"input":0.000000001},
"expensive":{"input":1000000,"output":1000000}}`
)

var prices, _, _ = llm.ParsePrices([]byte(priceFile))

func prepare(target, body string) (*llm.Call, error) {
	return llm.Prepare(httptest.NewRequest(http.MethodPost, target, nil), []byte(body), llm.Offer{Prices: prices})
}

func mustPrepare(t testing.TB, target, body string) *llm.Call {
	t.Helper()
	call, err := prepare(target, body)
	if err != nil {
		t.Fatalf("%s: %v", body, err)
	}
	return call
}

func wantRefusal(t *testing.T, err error, code, reason string) {
	t.Helper()
	if r, ok := errors.AsType[*llm.Refusal](err); !ok || r.Code != code || !r.Final || !strings.Contains(r.Message, reason) {
		t.Errorf("got %v, want %s with %q", err, code, reason)
	}
}

func TestWorstCase(t *testing.T) {
	for _, c := range []struct {
		target, body, sent string
		overhead, output   int
	}{
		{chat, ` {"model" : "m"} `, `{"model":"m","max_completion_tokens":1000}`, 128, 1000},
		{chat, `{"model":"m","max_tokens":50,"n":3}`, `"max_tokens":50,"n":3}`, 128, 150},
		{chat, `{"model":"m","max_tokens":null}`, `"max_completion_tokens":1000`, 128, 1000},
		{chat, `{"model":"m","max_tokens":5000,"max_completion_tokens":1}`, `"max_tokens":1000`, 128, 1000},
		{chat, `{"model":"m","stream":true}`, `"stream_options":{"include_usage":true}`, 128, 1000},
		{chat, `{"model":"m","stream":true,"stream_options":{"include_usage":false}}`, `{"include_usage":true}`, 128, 1000},
		{chat, `{"model":"m","tools":[{"type":"function","function":{"A":1,"a":2}}]}`, `{"A":1,"a":2}`, 1152, 1000},
		{chat, `{"model":"m","messages":[{"content":"<é> \\\" }\\"}]}`, `"<é> \\\" }\\"`, 128, 1000},
		{responses, `{"model":"m","input":"hi","background":false,"conversation":null}`, `"max_output_tokens":1000`, 128, 1000},
		{embed, `{"model":"m","input":[[1,2],[3]]}`, `[[1,2],[3]]}`, 128, 0},
		{messages, `{"model":"m","max_tokens":0}`, `"max_tokens":0`, 128, 0},
		{messages, `{"model":"m","tools":[{"type":"bash_20250124"}]}`, `"max_tokens":1000`, 3200, 1000},
		{generate, `{}`, `{"generationConfig":{"maxOutputTokens":1000}}`, 128, 1000},
		{generate, `{"generation_config":{"max_output_tokens":9999,"candidate_count":2,"thinking_config":{"thinking_budget":50}}}`,
			`{"generationConfig":{"maxOutputTokens":1000,"candidateCount":2,`, 128, 2100},
	} {
		call := mustPrepare(t, c.target, c.body)
		want := usd.Amount((len(call.Body)+c.overhead)*3750 + c.output*15000)
		if call.MaxCost != want || !strings.Contains(string(call.Body), c.sent) {
			t.Errorf("%s: sent %s at %v, want %s at %v", c.body, call.Body, call.MaxCost, c.sent, want)
		}
	}
}

func TestOptionalPrices(t *testing.T) {
	image := mustPrepare(t, messages, `{"model":"rich","max_tokens":0,"messages":[{"content":[
		{"type":"image","source":{"type":"base64"},"cache_control":{"ttl":"1h"}}]}]}`)
	if image.MaxCost != 200000*6000 {
		t.Errorf("an image in the one-hour cache: %v", image.MaxCost)
	}
	if got := mustPrepare(t, chat, `{"model":"old"}`).Body; string(got) != `{"model":"old","max_tokens":1000}` {
		t.Errorf("legacy cap: %s", got)
	}
	if got := mustPrepare(t, embed, `{"model":"tiny"}`).MaxCost; got != 1 {
		t.Errorf("a fraction rounds to %v", got)
	}
	if got := mustPrepare(t, chat, `{"model":"free"}`).MaxCost; got != 0 {
		t.Errorf("a free model costs %v", got)
	}
}

func part(p string) string { return `{"model":"m","messages":[{"content":[` + p + `]}]}` }

var refusals = []struct{ target, body, code, reason string }{
	{"/v1/files", `{}`, llm.CodeRoute, "only chat"},
	{"/v1/messages/batches", `{}`, llm.CodeRoute, "only chat"},
	{"/v1beta/models/../files/m:generateContent", `{}`, llm.CodeRoute, "only chat"},
	{"/v1/models", `{}`, llm.CodeRoute, "GET"},
	{chat, `{"model":"m"}{}`, llm.CodeInvalid, "JSON"},
	{chat, `[]`, llm.CodeInvalid, "object"},
	{chat, `null`, llm.CodeInvalid, "model"},
	{chat, `{"model":"unlisted"}`, llm.CodeUnpriced, "unlisted"},
	{chat, `{"model":"tiny"}`, llm.CodeUnpriced, "output price"},
	{chat, `{"model":"free","mod\u0065l":"expensive"}`, llm.CodeInvalid, "twice"},
	{chat, `{"model":"free","Model":"expensive"}`, llm.CodeInvalid, "Model"},
	{chat, `{"model":"m","max_to\u212aens":9}`, llm.CodeInvalid, "spelled"},
	{chat, `{"model":"m","stream":"true"}`, llm.CodeInvalid, "stream"},
	{chat, `{"model":"m","max_tokens":-1}`, llm.CodeInvalid, "max_tokens"},
	{chat, `{"model":"m","max_tokens":0}`, llm.CodeInvalid, "max_tokens"},
	{chat, `{"model":"m","n":"9"}`, llm.CodeInvalid, "n must"},
	{chat, `{"model":"bare"}`, llm.CodeUnbounded, "max_output"},
	{chat, `{"model":"expensive","max_tokens":9007199254740992,"n":128}`, llm.CodeUnbounded, "billion"},
	{chat, `{"model":"m","best_of":9}`, llm.CodeUnbounded, "best_of"},
	{chat, `{"model":"m","service_tier":"priority"}`, llm.CodeUnbounded, `no "priority" rates`},
	{chat, `{"model":"m","service_tier":"scale"}`, llm.CodeUnbounded, "service_tier"},
	{chat, `{"model":"m","prompt_cache_options":{"ttl":"12h"}}`, llm.CodeUnbounded, "cache_write_12h"},
	{chat, `{"model":"m","prompt_cache_options":{"ttl":"7d"}}`, llm.CodeUnbounded, "ttl"},
	{chat, part(`{"type":"text","prompt_cache_breakpoint":{"ttl":"12h"}}`), llm.CodeUnbounded, "cache_write_12h"},
	{chat, `{"model":"search","tools":[{"type":"web_search"}]}`, llm.CodeUnbounded, "nothing limits"},
	{chat, `{"model":"m","a\":1,\"b":null}`, llm.CodeInvalid, ""},
	{responses, `{"model":"m","input":[{"type":"item_reference","id":"r"}]}`, llm.CodeUnbounded, "store set to false"},
	{responses, `{"model":"m","input":[{"type":"configuration_update","reasoning":{"mode":"pro"}}]}`, llm.CodeUnbounded, "mode"},
	{responses, `{"model":"m","reasoning":{"mode":"pro"}}`, llm.CodeUnbounded, "mode"},
	{responses, `{"model":"m","context_management":[{"type":"compaction"}]}`, llm.CodeUnbounded, "compaction"},
	{responses, `{"model":"m","tools":[{"type":"shell","environment":{"type":"container_auto"}}]}`, llm.CodeUnbounded, "drop tool shell"},
	{responses, `{"model":"m","tools":[{"type":"tool_search"}]}`, llm.CodeUnbounded, "no price"},
	{responses, `{"model":"m","input":[{"type":"additional_tools","tools":[{"type":"namespace","tools":[{"type":"mcp"}]}]}]}`, llm.CodeUnbounded, "mcp"},
	{responses, `{"model":"m","input":[{"type":"tool_search_output","tools":[{"type":"file_search"}]}]}`, llm.CodeUnbounded, "file_search"},
	{responses, `{"model":"m","input":[{"type":"configuration_update","tools":{"add":[]}}]}`, llm.CodeUnbounded, "configuration_update"},
	{responses, `{"model":"m","input":[{"type":"computer_call_output","output":{"type":"computer_screenshot","file_id":"f"}}]}`, llm.CodeUnbounded, "file_id"},
	{messages, `{"model":"m","context_management":{"edits":[{"type":"compact_20260112"}]}}`, llm.CodeUnbounded, "compaction"},
	{messages, `{"model":"m","novelty":1,"thread":{"type":"create"}}`, llm.CodeUnbounded, "thread set to false"},
	{messages, `{"model":"m","fallbacks":[{"model":"expensive"}]}`, llm.CodeUnbounded, "another model"},
	{messages, `{"model":"search","messages":[{"content":[{"type":"tool_addition","tool":{"type":"tool_definition","definition":{"type":"web_search_20250305"}}}]}]}`, llm.CodeUnbounded, "tool_addition"},
	{"/v1/messages/count_tokens", `{"model":"unlisted"}`, llm.CodeUnpriced, "unlisted"},
	{"/v1beta/models/m:batchEmbedContents", `{"requests":[{"model":"models/expensive"}]}`, llm.CodeInvalid, "another model"},
	{"/v1beta/models/m:embedContent", `{"content":{"parts":[{"inlineData":{"mimeType":"image/png"}}]}}`, llm.CodeUnbounded, "only text"},
	{"/v1beta/models/m:predict", `{}`, llm.CodeRoute, "only chat"},
	{chat, `{"model":"m","modalities":["text","audio"]}`, llm.CodeUnbounded, "modalities"},
	{chat, `{"model":"m","web_search_options":{}}`, llm.CodeUnbounded, "provider runs"},
	{chat, part(`{"type":"input_audio"}`), llm.CodeUnbounded, "audio"},
	{chat, part(`{"type":"text","type":"image_url"}`), llm.CodeInvalid, "twice"},
	{chat, part(`{"type":"image_url","image_url":{"url":"https://example.com/a"}}`), llm.CodeUnbounded, "remote"},
	{chat, part(`{"type":"image_url","image_url":{"url":"data:image/png;base64,AA"}}`), llm.CodeUnbounded, "max_input"},
	{chat, part(`{"type":"file","file":{"file_id":"f"}}`), llm.CodeUnbounded, "file_id"},
	{embed, `{"model":"m","input":[{"image":"x"}]}`, llm.CodeInvalid, "input"},
	{responses, `{"model":"m","previous_response_id":"r"}`, llm.CodeUnbounded, "stored"},
	{responses, `{"model":"m","conversation":"c"}`, llm.CodeUnbounded, "stored"},
	{responses, `{"model":"m","input":[{"id":"msg_1"}]}`, llm.CodeUnbounded, "stored"},
	{responses, `{"model":"m","input":[{"type":"reasoning","id":"r"}]}`, llm.CodeUnbounded, "stored"},
	{responses, `{"model":"m","background":true}`, llm.CodeUnbounded, "background"},
	{responses, `{"model":"m","tools":[{"type":"web_search"}]}`, llm.CodeUnbounded, "web_search"},
	{messages, `{"model":"m","tools":[{"type":"web_search_20250305"}]}`, llm.CodeUnbounded, "web_search"},
	{messages, `{"model":"m","speed":"fast"}`, llm.CodeUnbounded, "speed"},
	{messages, `{"model":"bare","cache_control":{}}`, llm.CodeUnbounded, "cache_write"},
	{messages, part(`{"type":"text","cache_control":{"ttl":"1h"}}`), llm.CodeUnbounded, "cache_write_1h"},
	{messages, part(`{"type":"tool_result","content":[{"type":"image","source":{"type":"url"}}]}`), llm.CodeUnbounded, "remote"},
	{generate, `{"model":"models/expensive"}`, llm.CodeInvalid, "another model"},
	{generate, `{"generationConfig":{},"generation_config":{}}`, llm.CodeInvalid, "twice"},
	{generate, `{"generationConfig":{"CandidateCount":null}}`, llm.CodeInvalid, "CandidateCount"},
	{generate, `{"cached_content":"c"}`, llm.CodeUnbounded, "stored"},
	{generate, `{"tools":{"google_search":{}}}`, llm.CodeUnbounded, "provider runs"},
	{generate, `{"contents":{"parts":{"file_data":{}}}}`, llm.CodeUnbounded, "stored"},
	{generate, `{"contents":[{"parts":[{"inlineData":{"mimeType":"audio/wav"}}]}]}`, llm.CodeUnbounded, "audio"},
	{generate, `{"contents":[{"parts":[{"inlineData":{"mimeType":"image/png"}}]}]}`, llm.CodeUnbounded, "max_input"},
}

func TestRefusals(t *testing.T) {
	for _, c := range refusals {
		t.Run(c.body, func(t *testing.T) {
			_, err := prepare(c.target, c.body)
			wantRefusal(t, err, c.code, c.reason)
		})
	}
	_, err := prepare(chat, strings.Repeat(" ", llm.MaxBody+1))
	wantRefusal(t, err, llm.CodeTooLarge, "MiB")
}

func TestOnlyAllowedHeadersAndQueryPass(t *testing.T) {
	if got := mustPrepare(t, stream+"?key=license&alt=sse&fields=candidates", `{}`).Target; got != stream+"?alt=sse" {
		t.Errorf("target %s", got)
	}
	r := httptest.NewRequest(http.MethodGet, "/v1/models?limit=5&key=license", nil)
	r.Header = http.Header{"X-Api-Key": {"license"}, "Cookie": {"a"}, "Anthropic-Version": {"2023-06-01"}}
	call, err := llm.Prepare(r, nil, llm.Offer{Prices: prices})
	if err != nil || call.Provider != llm.Anthropic || call.Target != "/v1/models?limit=1000" || len(call.Header) != 1 || call.MaxCost != 0 {
		t.Errorf("got %+v, %v", call, err)
	}
	if got := mustPrepare(t, messages+"?beta=true&key=license", `{"model":"m"}`).Target; got != messages+"?beta=true" {
		t.Errorf("target %s", got)
	}
}

func TestCountingTokensIsFree(t *testing.T) {
	for _, target := range []string{messages + "/count_tokens", responses + "/input_tokens", "/v1beta/models/bare:countTokens"} {
		const body = `{"model":"bare","novelty":true}`
		if call := mustPrepare(t, target, body); !call.Free || call.MaxCost != 0 || string(call.Body) != body || call.Target != target {
			t.Errorf("got %+v", call)
		}
	}
}

func FuzzPrepare(f *testing.F) {
	for _, c := range refusals {
		f.Add(c.body)
	}
	f.Add(part(`{"type":"text","text":"a\"b"}`))
	for _, c := range passing {
		f.Add(c.body)
	}
	f.Add(part(`{"type":"image","source":{"type":"base64","data":"` + pngOf(1, 1) + `"}}`))
	f.Fuzz(func(t *testing.T, body string) {
		for _, target := range []string{chat, responses, embed, messages, generate, geminiEmbed} {
			call, err := prepare(target, body)
			if err != nil {
				if _, ok := errors.AsType[*llm.Refusal](err); !ok {
					t.Fatalf("not a refusal: %v", err)
				}
				continue
			}
			var seen struct{ Model string }
			if !json.Valid(call.Body) || call.Provider != llm.Google && (json.Unmarshal(call.Body, &seen) != nil || seen.Model != call.Model) {
				t.Fatalf("priced %s, sent %s", call.Model, call.Body)
			}
			if again := mustPrepare(t, target, string(call.Body)); again.MaxCost != call.MaxCost || call.MaxCost <= 0 && call.Model != "free" {
				t.Fatalf("worst case %v, then %v", call.MaxCost, again.MaxCost)
			}
			if before := call.MaxCost; call.Lower(before/2) > before || mustPrepare(t, target, string(call.Body)).MaxCost != call.MaxCost {
				t.Fatalf("lowered from %v to %v: %s", before, call.MaxCost, call.Body)
			}
		}
	})
}

func BenchmarkPrepare(b *testing.B) {
	r := httptest.NewRequest(http.MethodPost, chat, nil)
	body := []byte(part(`{"type":"text","text":"` + strings.Repeat("word ", 800) + `"}`))
	for b.Loop() {
		if _, err := llm.Prepare(r, body, llm.Offer{Prices: prices}); err != nil {
			b.Fatal(err)
		}
	}
}
