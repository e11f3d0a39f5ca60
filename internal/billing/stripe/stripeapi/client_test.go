package stripeapi

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
)

func TestRepliesThatAreNoObject(t *testing.T) {
	for _, c := range []struct {
		name, shouldRetry, body string
		status                  int
		calls                   int64
		missing                 bool
	}{
		{name: "a fault", status: 500, calls: attempts},
		{name: "a fault that will stay", status: 500, shouldRetry: "false", calls: 1},
		{name: "too many calls", status: 429, calls: attempts},
		{name: "a refusal that may pass", status: 400, shouldRetry: "true", calls: attempts},
		{name: "a wrong key", status: 401, body: `{"error":{"message":"Invalid API Key provided: sk_test_****CANARY"}}`, calls: 1},
		{name: "no such object", status: 404, body: `{"error":{"code":"resource_missing","message":"No such session: 'cs_test_CANARY'"}}`, calls: 1, missing: true},
		{name: "a proxy's 404", status: 404, body: "<html>", calls: 1},
		{name: "a redirect", status: 302, calls: 1},
		{name: "an empty object", status: 200, body: "{}", calls: 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			var calls atomic.Int64
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				calls.Add(1)
				w.Header().Set("Stripe-Should-Retry", c.shouldRetry)
				w.Header().Set("Location", "/elsewhere")
				w.WriteHeader(c.status)
				fmt.Fprint(w, c.body)
			}))
			defer server.Close()
			client, err := New(server.URL, "sk_test_CANARY")
			if err != nil {
				t.Fatal(err)
			}
			_, err = client.Checkout(t.Context(), "cs_test_CANARY")
			if err == nil || strings.Contains(err.Error(), "CANARY") || IsMissing(err) != c.missing || calls.Load() != c.calls {
				t.Errorf("got %v after %d calls; want an error with no secret after %d", err, calls.Load(), c.calls)
			}
		})
	}
}
