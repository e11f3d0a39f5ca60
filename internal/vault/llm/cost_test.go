package llm_test

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

var everyAPI = []struct{ target, body string }{
	{chat, `{"model":"m"}`}, {chat, `{"model":"m","stream":true}`},
	{responses, `{"model":"m"}`}, {responses, `{"model":"m","stream":true}`},
	{messages, `{"model":"m"}`}, {messages, `{"model":"m","stream":true}`},
	{generate, `{}`}, {stream, `{}`}, {stream + "?alt=sse", `{}`},
	{embed, `{"model":"m"}`},
}

type answer struct {
	status int
	header http.Header
	body   []byte
	whole  bool
}

func send(t *testing.T, fake *llmtest.Server, call *llm.Call, key string) answer {
	t.Helper()
	r, _ := http.NewRequestWithContext(t.Context(), call.Method, fake.URL+call.Target, bytes.NewReader(call.Body))
	r.Header = call.Header.Clone()
	call.Provider.SetKey(r.Header, key)
	resp, err := fake.Client().Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return answer{resp.StatusCode, resp.Header, body, err == nil}
}

// cost also checks that the size of the pieces makes no difference.
func cost(t *testing.T, call *llm.Call, a answer) (usd.Amount, bool) {
	t.Helper()
	once, slow := call.NewCostReader(a.status), call.NewCostReader(a.status)
	_, _ = once.Write(a.body)
	for i := range a.body {
		_, _ = slow.Write(a.body[i : i+1])
	}
	bill := once.Bill(a.whole)
	if other := slow.Bill(a.whole); other != bill {
		t.Errorf("%v at once, %v byte by byte", bill, other)
	}
	return bill.Cost, bill.Estimated
}

func TestEveryAPIIsCounted(t *testing.T) {
	fake := llmtest.New(t, "key")
	for _, c := range everyAPI {
		t.Run(c.target+c.body, func(t *testing.T) {
			call := mustPrepare(t, c.target, c.body)
			fake.Set(llmtest.Behavior{Gzip: true, EchoKey: true, Text: strings.Repeat(`"},"usage":{"prompt_tokens":1}\`, 9)})
			fake.SetUsage(llmtest.Usage{Input: 3, CacheRead: 100, Output: 500, Reasoning: 50})
			want := usd.Amount(3*3000 + 100*300 + 550*15000)
			if c.target == embed {
				want = 3 * 3000
			}
			if got, estimated := cost(t, call, send(t, fake, call, "key")); got != want || estimated {
				t.Errorf("got %v (estimated: %t), want %v", got, estimated, want)
			}
			if call.Provider != llm.Google && c.target != embed {
				fake.SetUsage(llmtest.Usage{Input: 3, CacheWrite: 12304, Output: 550})
				if got, _ := cost(t, call, send(t, fake, call, "key")); got.String() != "0.054399" {
					t.Errorf("cache writes: got %v", got)
				}
			}
			fake.SetUsage(llmtest.Usage{Input: 3, Output: 5})
			for _, b := range []llmtest.Behavior{{NoUsage: true}, {Cut: true}, {Status: 504}} {
				fake.Set(b)
				if got, estimated := cost(t, call, send(t, fake, call, "key")); got <= 0 || got > call.MaxCost || !estimated {
					t.Errorf("%+v: got %v (estimated: %t) of %v", b, got, estimated, call.MaxCost)
				}
			}
			for _, status := range []int{400, 404, 429, 500, 529} {
				fake.Set(llmtest.Behavior{Status: status})
				if got, estimated := cost(t, call, send(t, fake, call, "key")); got != 0 || estimated {
					t.Errorf("status %d costs %v", status, got)
				}
			}
		})
	}
}

const worst = -1

var answers = []struct {
	name, target, body string
	want               usd.Amount
	estimated          bool
}{
	{"one-hour writes", messages, `{"usage":{"output_tokens":0,"cache_creation_input_tokens":10,"cache_creation":{"ephemeral_1h_input_tokens":4}}}`, 6*3750 + 4*6000, false},
	{"iterations", messages, `{"usage":{"input_tokens":1,"output_tokens":1,"iterations":[{"input_tokens":9,"output_tokens":2},{"input_tokens":1,"output_tokens":1}]}}`, 10*3000 + 3*15000, false},
	{"running totals", messages, "data: {\"message\":{\"usage\":{\"input_tokens\":1,\"output_tokens\":1}}}\n\ndata:{\"usage\":{\"output_tokens\":2}}\n\ndata: {\"usage\":\ndata: {\"input_tokens\":5,\"output_tokens\":3}}", 5*3000 + 3*15000, false},
	{"error after the start", messages, "data: {\"message\":{\"usage\":{\"input_tokens\":1,\"output_tokens\":1}}}\n\ndata: {\"type\":\"error\"}\n\n", 3000 + 1000*15000, true},
	{"usage in tool input", messages, `{"content":[{"input":{"usage":{"input_tokens":1,"output_tokens":1}}}]}`, worst, true},
	{"usage in metadata", responses, `{"metadata":{"usage":{"input_tokens":1,"output_tokens":1}}}`, worst, true},
	{"incomplete", responses, `data: {"response":{"usage":{"input_tokens":1,"output_tokens":1}},"type":"response.incomplete"}`, 18000, false},
	{"reasoning only in the total", chat, `{"usage":{"prompt_tokens":1,"completion_tokens":1,"total_tokens":4}}`, 3000 + 3*15000, false},
	{"after a broken event", chat, "data: {\"a\r\n\r\n: ping\r\ndata: {\"usage\":{\"prompt_tokens\":1,\"completion_tokens\":1}}\r\n", 18000, false},
	{"zeros", chat, `{"usage":{"prompt_tokens":0,"completion_tokens":0}}`, worst, true},
	{"negative", chat, `{"usage":{"prompt_tokens":9,"completion_tokens":-9}}`, worst, true},
	{"absurd", chat, `{"usage":{"prompt_tokens":9223372036854775807,"completion_tokens":1}}`, worst, true},
	{"out of funds in a stream", responses, "data: {\"type\":\"response.failed\",\"response\":{\"error\":{\"code\":\"insufficient_quota\"},\"usage\":null}}\n\n", 0, false},
	{"that code in metadata", responses, `{"metadata":{"code":"insufficient_quota","error":{"code":"insufficient_quota"}}}`, worst, true},
	{"empty", chat, ``, worst, true},
}

func TestOddAnswers(t *testing.T) {
	for _, c := range answers {
		call := mustPrepare(t, c.target, `{"model":"rich"}`)
		if c.want == worst {
			c.want = call.MaxCost
		}
		if got, estimated := cost(t, call, answer{200, nil, []byte(c.body), true}); got != c.want || estimated != c.estimated {
			t.Errorf("%s: got %v, %t; want %v, %t", c.name, got, estimated, c.want, c.estimated)
		}
	}
}

func TestCostReaderBuffersLittle(t *testing.T) {
	reader := mustPrepare(t, embed, `{"model":"m"}`).NewCostReader(200)
	_, _ = reader.Write([]byte(`{"data":[`))
	piece := bytes.Repeat([]byte(`{"embedding":[0.1,0.2],"text":"abc"},`), 10000)
	if n := testing.AllocsPerRun(10, func() { _, _ = reader.Write(piece) }); n > 0 {
		t.Errorf("%v allocations for each piece", n)
	}
	_, _ = reader.Write([]byte(`{}],"usage":{"prompt_tokens":2}}`))
	if got := reader.Bill(true); got != (llm.Bill{Cost: 6000, Input: 2}) {
		t.Errorf("got %+v", got)
	}
}

func FuzzCostReader(f *testing.F) {
	for _, c := range answers {
		f.Add([]byte(c.body), true)
	}
	var calls []*llm.Call
	for _, target := range []string{chat, responses, embed, messages, generate} {
		calls = append(calls, mustPrepare(f, target, `{"model":"m"}`))
	}
	f.Fuzz(func(t *testing.T, body []byte, whole bool) {
		for _, call := range calls {
			if got, _ := cost(t, call, answer{200, nil, body, whole}); got <= 0 && !bytes.Contains(body, []byte("insufficient_quota")) || got > usd.Max {
				t.Fatalf("%s costs %v", call.Target, got)
			}
		}
	})
}
