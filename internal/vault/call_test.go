package vault

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// silentProvider answers probes, and never a call.
type silentProvider struct{}

func (silentProvider) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Method == http.MethodGet {
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(`{"data":[{"id":"gpt-test"}]}`))}, nil
	}
	<-r.Context().Done()
	return nil, r.Context().Err()
}

func TestEndlessCallTimesOutAndIsCharged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, sponsor := funded(t, t.TempDir()+"/vault")
		defer v.Close()
		v.ring.Close()
		v.ring = keyring.New(keyring.Config{Transport: silentProvider{}})
		before := must(v.books.Show(t.Context(), sponsor))
		must(v.AddKey(t.Context(), sponsor, llm.OpenAI, "http://127.0.0.1:1", []byte("the-provider-key-of-this-test")))

		r := httptest.NewRequest(http.MethodPost, "/v1/chat/completions", strings.NewReader(`{"model":"gpt-test","messages":[{"role":"user","content":"hi"}]}`))
		r.Header = http.Header{"X-License-Id": {"l"}, "X-License-Sponsor": {sponsor}, "X-License-Budget": {"1 month"}}
		w, start := httptest.NewRecorder(), time.Now()
		v.serveCall(w, r)
		if took := time.Since(start); w.Code != http.StatusBadGateway || took.Round(time.Second) != 30*time.Minute {
			t.Errorf("got %d after %s: %s", w.Code, took, w.Body)
		}
		if after := must(v.books.Show(t.Context(), sponsor)); after.Spent <= before.Spent {
			t.Errorf("the call was not charged: %+v", after)
		}
	})
}
