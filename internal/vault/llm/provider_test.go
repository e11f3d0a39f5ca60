package llm_test

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

func TestProbeAnswers(t *testing.T) {
	fake := llmtest.NewTLS(t, "key")
	fake.SetModels("b", "a", "bad\x1bname")
	for _, p := range []llm.Provider{llm.OpenAI, llm.Anthropic, llm.Google} {
		list := &llm.Call{Provider: p, Method: http.MethodGet, Target: p.ModelsPath(), Header: http.Header{}}
		good, bad := send(t, fake, list, "key"), send(t, fake, list, "other")
		if got := p.ParseModels(good.body); !slices.Equal(got, []string{"a", "b"}) {
			t.Errorf("%s: models %q", p, got)
		}
		if got := p.RateLimits(good.header); p != llm.Google && len(got) != 2 {
			t.Errorf("%s: limits %v", p, got)
		}
		if !p.RefusesKey(bad.status, bad.body) || p.RefusesKey(400, []byte(`{"error":{"message":"API_KEY_INVALID"}}`)) || p.RefusesKey(403, nil) {
			t.Errorf("%s: a bad key is not told from a bad request", p)
		}
	}
}

func TestRetryAfter(t *testing.T) {
	for want, h := range map[time.Duration]http.Header{
		250 * time.Millisecond: {"Retry-After-Ms": {"250"}, "Retry-After": {"9"}},
		24 * time.Hour:         {"Retry-After": {"1e30"}},
		time.Minute:            {"Retry-After": {"Mon, 21 Dec 2026 10:01:00 GMT"}, "Date": {"Mon, 21 Dec 2026 10:00:00 GMT"}},
		53 * time.Second:       {"Retry-After": {"NaN"}},
	} {
		if got := llm.Google.RetryAfter(h, []byte(`{"error":{"details":[{"retryDelay":"53s"}]}}`)); got != want {
			t.Errorf("%v: got %v, want %v", h, got, want)
		}
	}
}

func TestWriteError(t *testing.T) {
	for p, want := range map[llm.Provider]string{
		llm.OpenAI:    `{"error":{"code":"X","message":"X: spent","param":null,"type":"insufficient_quota"}}`,
		llm.Anthropic: `{"error":{"code":"X","message":"X: spent","type":"billing_error"},"request_id":null,"type":"error"}`,
		llm.Google:    `"message":"X: spent","status":"RESOURCE_EXHAUSTED"`,
	} {
		w := httptest.NewRecorder()
		p.WriteError(w, &llm.Refusal{Status: 402, Code: "X", Message: "spent", Final: true, RetryAfter: 1001 * time.Millisecond})
		if w.Code != 402 || !strings.Contains(w.Body.String(), want) || w.Header().Get("X-Should-Retry") != "false" || w.Header().Get("Retry-After") != "2" {
			t.Errorf("%s: %d %v %s", p, w.Code, w.Header(), w.Body)
		}
	}
}
