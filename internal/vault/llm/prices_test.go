package llm_test

import (
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

func TestPriceFileEncodings(t *testing.T) {
	wide := "\xff\xfe" + strings.Join(strings.Split(priceFile, ""), "\x00") + "\x00"
	for _, text := range []string{"\xef\xbb\xbf" + priceFile, wide, strings.NewReplacer(":1000}", ":1000.0}", "200000", `"200000"`).Replace(priceFile),
		"\n " + strings.ReplaceAll(priceFile, "\n", "\r\n") + "\r\n"} {
		if got, _, err := llm.ParsePrices([]byte(text)); err != nil || len(got) == 0 || !reflect.DeepEqual(got, prices) {
			t.Errorf("%.10q: got %v, %v", text, got, err)
		}
	}
}

var badPrices = map[string]string{
	``:                                  "empty",
	`{}`:                                "no model",
	`[]`:                                "not an object",
	"{\n\"m\":{\"input\":3,}}":          "line 2",
	`{"m":3}`:                           `model "m": want an object`,
	`{"m ":{"input":3}}`:                "no spaces",
	`{"m":{"output":3}}`:                `"input" price is missing`,
	`{"m":{"input":3,"max_output":9}}`:  `"output" price is missing`,
	`{"m":{"input":3,"outptu":9}}`:      `"outptu": unknown field`,
	`{"m":{"input":null}}`:              "want dollars",
	`{"m":{"input":-1}}`:                "no sign",
	`{"m":{"input":1e7}}`:               "at most a million",
	`{"m":{"input":1,"input":0}}`:       "twice",
	`{"m":{"input":1},"m":{"input":0}}`: "twice",
	`{"m":{"input":1,"max_input":1.5}}`: "whole number",
	`{"m":{"input":1,"output":1,"flex":{"input":1}}}`:                   `"flex": the "output" price is missing`,
	`{"m":{"input":1,"flex":{"input":1,"max_input":1}}}`:                `"flex": "max_input": unknown field`,
	`{"m":{"input":1,"long_context":{"input":2}}}`:                      `"above" is missing`,
	`{"m":{"input":1,"long_context":{"above":5}}}`:                      `"long_context": the "input" price is missing`,
	`{"m":{"input":1,"tools":{"web_search":{"call":1}}}}`:               `needs "max_input"`,
	`{"m":{"input":1,"tools":{"mcp":{"call":1}}}}`:                      "cannot be bounded",
	`{"m":{"input":1,"tools":{"web_search":{}}}}`:                       `"call" is missing`,
	`{"m":{"input":1,"tools":{"web_search":0.01}}}`:                     "want an object",
	`{"m":{"input":1,"tools":{"web_search":{"call":1,"max_calls":0}}}}`: "from 1 to 100",
	`{"m":{"mode":"image_generation","output_cost_per_image":1}}`:       "left out",
}

func TestBadPriceFiles(t *testing.T) {
	for text, want := range badPrices {
		if _, _, err := llm.ParsePrices([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

// billed returns the cost of a chat call with a million tokens in, half of them from the cache, and a million out.
func billed(t *testing.T, prices llm.Prices, model, more string) string {
	t.Helper()
	call, err := llm.Prepare(httptest.NewRequest(http.MethodPost, chat, nil), []byte(`{"model":"`+model+`","max_tokens":1`+more+`}`), llm.Offer{Prices: prices})
	if err != nil {
		return err.Error()
	}
	const usage = `{"usage":{"prompt_tokens":1000000,"prompt_tokens_details":{"cached_tokens":500000},"completion_tokens":1000000}}`
	amount, _ := cost(t, call, answer{200, nil, []byte(usage), true})
	return amount.String()
}

const liteLLMFile = `{
"sample_spec":{"input_cost_per_token":0.0,"litellm_provider":"one of","max_input_tokens":"text","mode":"one of"},
"plain":{"input_cost_per_token":2e-06,"output_cost_per_token":9.999999999999999e-06,"cache_read_input_token_cost":2e-07,"mode":"chat",
	"input_cost_per_token_flex":1e-06,"output_cost_per_token_flex":5e-06,"input_cost_per_token_priority":4e-06,"input_cost_per_token_batches":1e-09,"supports_vision":true},
"long":{"input_cost_per_token":2e-06,"output_cost_per_token":1e-05,"input_cost_per_token_above_200k_tokens":4e-06,"output_cost_per_token_above_200k_tokens":1.5e-05,
	"cache_read_input_token_cost_above_200k_tokens":1e-06,"max_input_tokens":1000000.0,"search_context_cost_per_query":{"search_context_size_low":0.01}},
"thinker":{"input_cost_per_token":1e-06,"output_cost_per_token":1e-06,"output_cost_per_reasoning_token":3e-06},
"gem":{"input_cost_per_token":9e-06,"output_cost_per_token":9e-06},
"gemini/gem":{"input_cost_per_token":1e-06,"output_cost_per_token":1e-06},
"gemini/own":{"input_cost_per_token":1e-06,"output_cost_per_token":1e-06},
"own":{"input":0.09999999999999999,"output":0.30000000000000004},
"embedder":{"input_cost_per_token":2e-08,"output_cost_per_token":0.0,"mode":"embedding"},
"unknown-price":{"input_cost_per_token":0,"output_cost_per_token":0,"mode":"chat"},
"x-search-preview":{"input_cost_per_token":1e-06,"output_cost_per_token":1e-06,"mode":"chat"},
"per-request":{"input_cost_per_token":1e-06,"output_cost_per_token":1e-06,"input_cost_per_request":0.005},
"1024 x 1024/painter":{"output_cost_per_image":0.06,"mode":"image_generation"}}`

func TestLiteLLMShape(t *testing.T) {
	prices, remarks, err := llm.ParsePrices([]byte(liteLLMFile))
	if err != nil || remarks.Warnings != nil || !strings.HasSuffix(remarks.LeftOut, `"1024 x 1024/painter", "per-request", "unknown-price" and 1 more`) {
		t.Fatal(remarks, err)
	}
	for _, c := range [][3]string{
		{"plain", "", "11.10"},
		{"plain", `,"service_tier":"flex"`, "5.55"},
		{"plain", `,"service_tier":"priority"`, `no "priority" rates`}, // it has no output rate
		{"long", "", "17.50"},
		{"thinker", "", "4.00"},
		{"gem", "", "2.00"},
		{"own", "", "0.40"},
		{"embedder", "", "only embeddings"},
		{"unknown-price", "", "no price"}, {"x-search-preview", "", "no price"}, {"per-request", "", "no price"},
	} {
		if got := billed(t, prices, c[0], c[1]); got != c[2] && (c[2][0] <= '9' || !strings.Contains(got, c[2])) {
			t.Errorf("%s%s: got %s, want %s", c[0], c[1], got, c[2])
		}
	}
	search := []byte(`{"model":"long","max_output_tokens":1,"tools":[{"type":"web_search"}]}`)
	if _, err := llm.Prepare(httptest.NewRequest(http.MethodPost, responses, nil), search, llm.Offer{Prices: prices}); err != nil {
		t.Error(err)
	}
}

func TestPricesInAnotherUnitGetAWarning(t *testing.T) {
	const perToken = `per million tokens, but those of "m"`
	for text, want := range map[string]string{
		`{"m":{"input":4e-07,"output":1.6e-06}}`: perToken, `{"m":{"input":0.00015,"output":0.0006}}`: perToken,
		`{"m":{"input":1,"max_input":9,"tools":{"web_search":{"call":10}}}}`: "for one call",
		`{"m":{"input":0.002}}`: "", `{"m":{"input":0,"output":0}}`: "",
	} {
		_, remarks, err := llm.ParsePrices([]byte(text))
		if got := strings.Join(remarks.Warnings, ""); err != nil || (got == "") != (want == "") || !strings.Contains(got, want) {
			t.Errorf("%s: got %q, %v", text, got, err)
		}
	}
}

func FuzzParsePrices(f *testing.F) {
	f.Add(priceFile)
	f.Add(liteLLMFile)
	for text := range badPrices {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, _, err := llm.ParsePrices([]byte(text))
		if (err == nil) != (len(got) > 0) {
			t.Fatalf("got %v, %v", got, err)
		}
		for model := range got {
			if amount := billed(t, got, model, ""); strings.HasPrefix(amount, "-") {
				t.Fatalf("%s costs %s", model, amount)
			}
		}
	})
}
