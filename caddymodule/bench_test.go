package caddymodule

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"runtime"
	"runtime/metrics"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

var benchIssuer = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

func benchKey(b *testing.B, entitlements ...string) string {
	key, err := keysat.Issue(benchIssuer, keysat.Terms{
		ID: uuid.New(), Product: uuid.Max, IssuedAt: time.Now(), ExpiresAt: time.Now().Add(24 * time.Hour), Entitlements: entitlements,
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

// entered returns the handle of h's hub, which stays open for the whole benchmark.
func entered(b *testing.B, h *Handler) *state.Handle {
	hub, ok := h.app.hub.Enter(b.Context())
	if !ok {
		b.Fatal(state.ErrNotRunning)
	}
	hub.Leave()
	return hub
}

// A benchCall is a request as Caddy hands it to a handler.
type benchCall struct {
	w *benchWriter
	r *http.Request

	authorization [1]string
	vars          map[string]any
	replacer      *caddy.Replacer
	fresh         caddy.Replacer
}

type benchWriter struct {
	header http.Header
	status int
}

func (w *benchWriter) Header() http.Header         { return w.header }
func (w *benchWriter) WriteHeader(status int)      { w.status = status }
func (w *benchWriter) Write(p []byte) (int, error) { return len(p), nil }

func newBenchCall(path string) *benchCall {
	r := &http.Request{Method: http.MethodGet, URL: &url.URL{Path: path}, ProtoMajor: 1, ProtoMinor: 1, RemoteAddr: "127.0.0.1:1", Body: http.NoBody, Header: http.Header{}}
	c := &benchCall{w: &benchWriter{header: http.Header{}}, replacer: caddy.NewReplacer()}
	c.r = caddyhttp.PrepareRequest(r, c.replacer, c.w, benchServer)
	c.vars, c.fresh = c.r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any), *c.replacer
	return c
}

var benchValue = []string{"0"}

// serve makes the call as new, without allocating, and passes it to h.
func (c *benchCall) serve(h *Handler, authorization string) error {
	c.authorization[0], c.w.status, *c.replacer = authorization, 0, c.fresh
	delete(c.vars, stateVar)
	clear(c.r.Header)
	clear(c.w.header)
	c.r.Header["Authorization"] = c.authorization[:]
	c.r.Header["User-Agent"], c.r.Header["Accept"], c.r.Header["Accept-Encoding"] = benchValue, benchValue, benchValue
	c.w.header["Server"], c.w.header["Content-Length"] = benchValue, benchValue
	if err := h.ServeHTTP(c.w, c.r, benchUpstream); err != nil || c.w.status != http.StatusOK {
		return errors.Join(fmt.Errorf("got status %d", c.w.status), err)
	}
	return nil
}

var benchServer = new(caddyhttp.Server)

var benchUpstream = caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
	w.WriteHeader(http.StatusOK)
	return nil
})

// serveAll also reports the time that one request takes of one core, with the given
// number of cores at work. That is the elapsed time multiplied by the cores, so it
// has the collector and the store's writer in it. The keys take turns, in an
// order unlike the one in which they came to be in memory.
func serveAll(b *testing.B, h *Handler, cores int, keys ...string) {
	const path = "/api/0/items"
	headers := make([]string, len(keys))
	for i, j := range rand.New(rand.NewPCG(1, 1)).Perm(len(keys)) {
		headers[i] = "Bearer " + keys[j]
	}
	var workers sync.WaitGroup
	for part := range slices.Chunk(keys, 200) {
		workers.Go(func() {
			c := newBenchCall(path)
			for _, key := range part {
				if err := c.serve(h, "Bearer "+key); err != nil {
					b.Error(err)
				}
			}
		})
	}
	workers.Wait()
	runtime.GC()
	b.ReportAllocs()
	b.ResetTimer()
	for core := range cores {
		workers.Go(func() {
			c := newBenchCall(path)
			for i := range b.N / cores {
				if err := c.serve(h, headers[(core*len(keys)/cores+i)%len(keys)]); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	workers.Wait()
	b.StopTimer()
	b.ReportMetric(float64(b.Elapsed())*float64(cores)/float64(b.N), "core-ns/op")
}

func pathRule(pattern, entitlement string) Requirement {
	return Requirement{Match: caddyhttp.RawMatcherSets{{"path": fmt.Appendf(nil, "[%q]", pattern)}}, Entitlements: []string{entitlement}}
}

// limited returns h with a rule, a quota and a rate.
func limited(b *testing.B, h *Handler) *Handler {
	many := int64(1e12)
	h.Require = []Requirement{pathRule("/api/*", "pro")}
	h.Limits = Limits{Quota: []Quota{{Limit: &many, Period: "month"}}, Rate: []Rate{{&many, caddy.Duration(time.Minute)}}}
	return provisioned(b, h)
}

func BenchmarkLimits(b *testing.B) {
	b.Run("licenses=1", func(b *testing.B) {
		serveAll(b, limited(b, &Handler{}), runtime.GOMAXPROCS(0), benchKey(b, "pro"))
	})
	b.Run("revoked=100000", func(b *testing.B) {
		h := limited(b, &Handler{})
		ids := make([]string, 100_000)
		for i := range ids {
			ids[i] = uuid.NewString()
		}
		if _, err := entered(b, h).RevokeAll(b.Context(), ids, true, "benchmark"); err != nil {
			b.Fatal(err)
		}
		serveAll(b, h, runtime.GOMAXPROCS(0), benchKey(b, "pro"))
	})
	var signed []string
	b.Run("licenses=100000", func(b *testing.B) {
		for len(signed) < 100_000 {
			signed = append(signed, benchKey(b, "pro"))
		}
		serveAndWeigh(b, limited(b, &Handler{}), signed)
	})
	b.Run("registry=100000", func(b *testing.B) {
		h := limited(b, &Handler{Registry: []Registry{{Products: []string{"any"}}}})
		serveAndWeigh(b, h, registryKeys(b, h, 100_000))
	})
	b.Run("keygen=10000", func(b *testing.B) {
		kg := keygentest.NewServer(b)
		source := benchKeygen(kg)
		source.Token = kg.ProductToken(kg.Product)
		keys := keygenKeys(b, kg, source.Token, 10_000)
		source.MaxCalls = []CallLimit{{Calls: 100_000, Per: caddy.Duration(time.Second)}}
		serveAndWeigh(b, limited(b, &Handler{Keygen: []Keygen{source}}), keys)
	})
}

func registryKeys(b *testing.B, h *Handler, n int) (keys []string) {
	service := customers.Service{Handle: entered(b, h), Gates: h.app.gates, Origin: "benchmark"}
	license := customers.NewLicense{
		Product: "demo", Terms: customers.Terms{Entitlements: customers.To([]string{"pro"}), ExpiresAt: customers.To("1d")},
	}
	for len(keys) < n {
		batch := slices.Repeat([]customers.NewLicense{license}, min(n-len(keys), customers.MaxBatch))
		made, err := service.CreateAll(b.Context(), customers.NewLicenses{Licenses: batch})
		benchCheck(b, err)
		for _, m := range made {
			keys = append(keys, m.Key)
		}
	}
	return keys
}

// keygenKeys also asks for each license's entitlements, since the server keeps its
// last answer for each, which must not count as the gateway's memory.
func keygenKeys(b *testing.B, kg *keygentest.Server, token string, n int) (keys []string) {
	public, err := verify.ParsePublicKey([]byte(kg.PublicKey))
	benchCheck(b, err)
	client, err := keygen.NewClient(keygen.Config{URL: kg.URL, Account: kg.Account, PublicKeys: []verify.PublicKey{public}, Token: token, Transport: kg})
	benchCheck(b, err)
	for range n {
		license := kg.Add(keygentest.License{Entitlements: []string{"pro"}})
		_, err := client.Entitlements(b.Context(), license.ID, 1)
		benchCheck(b, err)
		keys = append(keys, license.Key)
	}
	return keys
}

func benchKeygen(kg *keygentest.Server) Keygen {
	return Keygen{URL: kg.URL, Account: kg.Account, PublicKeys: []string{kg.PublicKey}, Products: []string{kg.Product}}
}

// serveAndWeigh is serveAll, and also reports what each license adds to the live
// heap and the meter's mapped file, to the part that the collector scans, and to the cache's own estimate.
func serveAndWeigh(b *testing.B, h *Handler, keys []string) {
	m := entered(b, h).Meter()
	liveBefore, scannedBefore := heapSize()
	mappedBefore := m.Bytes()
	serveAll(b, h, runtime.GOMAXPROCS(0), keys...)
	benchCheck(b, m.Flush(nil)) // so that no write is in flight
	mapped := float64(m.Bytes() - mappedBefore)
	live, scanned := heapSize()
	runtime.KeepAlive(keys)
	n := float64(len(keys))
	b.ReportMetric((live-liveBefore+mapped)/n, "B/license")
	b.ReportMetric(mapped/n, "meter-B/license")
	b.ReportMetric((scanned-scannedBefore)/n, "scanned-B/license")
	b.ReportMetric(float64(h.app.hub.Memory.Bytes())/n, "cached-B/license")
}

func heapSize() (live, scanned float64) {
	runtime.GC()
	runtime.GC() // which empties the pools
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	metrics.Read(samples)
	return float64(samples[0].Value.Uint64()), float64(samples[1].Value.Uint64())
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
	b.Run("registry", func(b *testing.B) {
		h := provisioned(b, &Handler{Registry: []Registry{{Products: []string{"any"}}}, Require: []Requirement{pathRule("/api/*", "pro")}})
		serveAll(b, h, 1, registryKeys(b, h, 1)...)
	})
	b.Run("keygen", func(b *testing.B) {
		kg := keygentest.NewServer(b)
		h := provisioned(b, &Handler{
			Keygen:  []Keygen{benchKeygen(kg)},
			Require: []Requirement{pathRule("/api/*", "pro")},
		})
		serveAll(b, h, 1, kg.Add(keygentest.License{Entitlements: []string{"pro"}}).Key)
	})
}
