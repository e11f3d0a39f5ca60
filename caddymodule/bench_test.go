package caddymodule

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/keysat"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

var benchIssuer = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

func benchKey(b *testing.B, entitlements ...string) string {
	key, err := keysat.Issue(benchIssuer, keysat.Terms{
		ID: uuid.New(), Product: uuid.New(), IssuedAt: time.Now(), ExpiresAt: time.Now().Add(24 * time.Hour), Entitlements: entitlements,
	})
	if err != nil {
		b.Fatal(err)
	}
	return key
}

// provisioned returns h as a running Caddy would have it.
func provisioned(b *testing.B, h *Handler) *Handler {
	h.Keysat = []Keysat{{PublicKeys: []string{hex.EncodeToString(benchIssuer.Public().(ed25519.PublicKey))}, Products: []string{"any"}}}
	app, _ := json.Marshal(App{DataDir: b.TempDir()})
	err := caddy.Load(fmt.Appendf(nil, `{"admin":{"disabled":true,"config":{"persist":false}},
		"logging":{"logs":{"default":{"level":"error"}}},"apps":{"license":%s}}`, app), true)
	if err == nil {
		err = h.Provision(caddy.ActiveContext())
	}
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _, _ = h.Cleanup(), caddy.Stop() })
	return h
}

// A benchCall is a request as Caddy hands it to a handler.
type benchCall struct {
	w *benchWriter
	r *http.Request
}

type benchWriter struct {
	header http.Header
	status int
}

func (w *benchWriter) Header() http.Header         { return w.header }
func (w *benchWriter) WriteHeader(status int)      { w.status = status }
func (w *benchWriter) Write(p []byte) (int, error) { return len(p), nil }

func newBenchCall(path, key string) benchCall {
	r := &http.Request{Method: http.MethodGet, URL: &url.URL{Path: path}, ProtoMajor: 1, ProtoMinor: 1, RemoteAddr: "127.0.0.1:1", Body: http.NoBody}
	r.Header = http.Header{"Authorization": {"Bearer " + key}, "User-Agent": {"bench"}, "Accept": {"*/*"}, "Accept-Encoding": {"gzip"}}
	w := &benchWriter{header: http.Header{"Server": {"Caddy"}, "Content-Length": {"0"}}}
	return benchCall{w, caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, benchServer)}
}

var benchServer = new(caddyhttp.Server)

var benchUpstream = caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
	w.WriteHeader(http.StatusOK)
	return nil
})

// serveAll reports the time that one request spends in the handler, with the
// given number of cores at work. Making the requests is not timed.
func serveAll(b *testing.B, h *Handler, cores int, keys ...string) {
	const path = "/api/0/items"
	serve := func(c benchCall) {
		if err := h.ServeHTTP(c.w, c.r, benchUpstream); err != nil || c.w.status != http.StatusOK {
			b.Errorf("got %d, %v", c.w.status, err)
		}
	}
	var warm sync.WaitGroup
	for part := range slices.Chunk(keys, 200) {
		warm.Go(func() {
			for _, key := range part {
				serve(newBenchCall(path, key))
			}
		})
	}
	warm.Wait()
	runtime.GC()
	b.ResetTimer()
	var served, spent atomic.Int64
	var workers sync.WaitGroup
	for range cores {
		workers.Go(func() {
			var batch [16]benchCall
			for served.Load() < int64(b.N) {
				first := int(served.Add(int64(len(batch))))
				for i := range batch {
					batch[i] = newBenchCall(path, keys[(first+i)%len(keys)])
				}
				began := time.Now()
				for _, c := range batch {
					serve(c)
				}
				spent.Add(int64(time.Since(began)))
			}
		})
	}
	workers.Wait()
	b.ReportMetric(float64(spent.Load())/float64(served.Load()), "ns/op")
}

func pathRule(pattern, entitlement string) Requirement {
	return Requirement{Match: caddyhttp.RawMatcherSets{{"path": fmt.Appendf(nil, "[%q]", pattern)}}, Entitlements: []string{entitlement}}
}

func BenchmarkLimits(b *testing.B) {
	limited := func(b *testing.B) *Handler {
		many := int64(1e12)
		return provisioned(b, &Handler{
			Require: []Requirement{pathRule("/api/*", "pro")},
			Limits:  Limits{Quota: []Quota{{&many, "month"}}, Rate: []Rate{{&many, caddy.Duration(time.Minute)}}},
		})
	}
	b.Run("licenses=1", func(b *testing.B) { serveAll(b, limited(b), runtime.GOMAXPROCS(0), benchKey(b, "pro")) })
	var keys []string
	b.Run("licenses=100000", func(b *testing.B) {
		for len(keys) < 100_000 {
			keys = append(keys, benchKey(b, "pro"))
		}
		h := limited(b)
		before := heapSize()
		serveAll(b, h, runtime.GOMAXPROCS(0), keys...)
		if err := h.app.hub.Meter().Flush(false); err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(heapSize()-before)/float64(len(keys)), "B/license")
	})
}

func heapSize() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func BenchmarkCachedKey(b *testing.B) {
	for _, n := range []int{1, 200} {
		var oneRoute, ownRoutes []Requirement
		for i := range n {
			oneRoute = append(oneRoute, Requirement{Match: pathRule("/api/*", "").Match, Entitlements: []string{fmt.Sprint("other-", i), "pro"}, Any: true})
			ownRoutes = append(ownRoutes, pathRule(fmt.Sprintf("/api/%d/*", i), "pro"))
		}
		b.Run(fmt.Sprintf("rules=%d", n), func(b *testing.B) {
			serveAll(b, provisioned(b, &Handler{Require: oneRoute}), 1, benchKey(b, "pro"))
		})
		b.Run(fmt.Sprintf("routes=%d", n), func(b *testing.B) {
			serveAll(b, provisioned(b, &Handler{Require: ownRoutes}), 1, benchKey(b, "pro"))
		})
	}
	b.Run("keygen", func(b *testing.B) {
		kg := keygentest.NewServer(b)
		h := provisioned(b, &Handler{
			Keygen:  []Keygen{{URL: kg.URL, Account: kg.Account, PublicKeys: []string{kg.PublicKey}, Products: []string{kg.Product}}},
			Require: []Requirement{pathRule("/api/*", "pro")},
		})
		serveAll(b, h, 1, kg.Add(keygentest.License{Entitlements: []string{"pro"}}).Key)
	})
}
