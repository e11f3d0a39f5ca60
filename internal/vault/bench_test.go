package vault

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// funded opens a vault that prices gpt-test, and has one sponsor.
func funded(t testing.TB, dir string) (v *Vault, sponsor string) {
	prices, _, err := llm.ParsePrices([]byte(`{"gpt-test":{"input":3,"output":15,"max_output":100}}`))
	if err != nil {
		t.Fatal(err)
	}
	v = must(Open(Config{Dir: dir, Prices: prices, ProbeEvery: time.Hour, Log: zap.NewNop()}))
	sponsor = must(v.books.Create(t.Context(), "")).ID
	must(v.books.Fund(t.Context(), sponsor, 10_000*usd.Dollar))
	return v, sponsor
}

// BenchmarkAddedTime makes each call both to the provider and through the vault,
// and reports the difference, to the first byte and to the last.
func BenchmarkAddedTime(b *testing.B) {
	const key = "the-provider-key-of-the-benchmark"
	dir := must(os.MkdirTemp("", "vault")) //nolint:usetesting // b.TempDir is too long for a socket
	defer os.RemoveAll(dir)
	provider := llmtest.New(b, key)
	v, sponsor := funded(b, dir)
	defer v.Close()
	must(v.AddKey(b.Context(), sponsor, llm.OpenAI, provider.URL, []byte(key)))
	server := &http.Server{Handler: http.HandlerFunc(v.serveCall), ReadHeaderTimeout: time.Minute}
	listener := must(v.listen(ProxySocket, nil))
	go func() { _ = server.Serve(listener) }() // until Close
	defer server.Close()
	through := &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", filepath.Join(dir, ProxySocket))
	}}}

	for name, stream := range map[string]string{"plain": "false", "streamed": "true"} {
		b.Run(name, func(b *testing.B) {
			timed := func(client *http.Client) (first, last time.Duration) {
				body := `{"model":"gpt-test","stream":` + stream + `,"messages":[{"role":"user","content":"hi"}]}`
				req := must(http.NewRequest(http.MethodPost, provider.URL+"/v1/chat/completions", strings.NewReader(body)))
				req.Header = http.Header{"Authorization": {"Bearer " + key}, "X-License-Id": {"l"}, "X-License-Sponsor": {sponsor}, "X-License-Budget": {"10000 month"}}
				start := time.Now()
				resp := must(client.Do(req)) //nolint:bodyclose // on the next line
				defer resp.Body.Close()
				must(io.CopyN(io.Discard, resp.Body, 1))
				first = time.Since(start)
				must(io.Copy(io.Discard, resp.Body))
				if resp.StatusCode != http.StatusOK {
					b.Fatal(resp.Status)
				}
				return first, time.Since(start)
			}
			var first, last time.Duration
			for b.Loop() {
				directFirst, directLast := timed(provider.Client())
				vaultFirst, vaultLast := timed(through)
				first, last = first+vaultFirst-directFirst, last+vaultLast-directLast
			}
			b.ReportMetric(float64(first.Microseconds())/float64(b.N), "µs-added-to-first-byte")
			b.ReportMetric(float64(last.Microseconds())/float64(b.N), "µs-added")
		})
	}
}
