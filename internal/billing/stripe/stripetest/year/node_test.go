package year_test

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/report"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest/year"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/policy"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A node is a gateway without Caddy, on real stores. It implements [year.ClockedNode].
type node struct {
	t        *testing.T
	fake     *stripetest.Server
	dir      string
	redisURL string

	hub      *state.Hub
	handle   *state.Handle
	gate     *gate.Gate
	service  *stripe.Service
	reporter *report.Reporter
}

var _ year.ClockedNode = (*node)(nil)

const product, meter = "demo", "default"

func startNode(t *testing.T, fake *stripetest.Server, redisURL string) *node {
	n := &node{t: t, fake: fake, dir: t.TempDir(), redisURL: redisURL}
	n.start()
	t.Cleanup(n.stop)
	return n
}

func (n *node) start() {
	n.hub = must(state.Acquire(n.dir))
	n.gate = newGate(n.hub)
	client := must(stripeapi.New(n.fake.URL, n.fake.Key))
	n.service = stripe.New(stripe.Config{
		Client: client, WebhookSecrets: []string{stripetest.Secret}, Product: product, Meter: meter,
		Catalog: stripe.Catalog{Entitlements: year.Entitlements, Credits: year.Credits}, Grace: year.Grace,
		Hub: n.hub, Gates: func() []*gate.Gate { return []*gate.Gate{n.gate} }, Log: zap.NewNop(), Now: n.fake.Now,
	})
	n.reporter = report.New(report.Config{
		Client: client, Product: product, Meter: meter, Measure: ledger.MeasureUsage, Event: year.Event, Now: n.fake.Now,
	})
	settings := &state.Settings{
		Secret: []byte("the secret"), CacheSize: 8 << 20, History: year.Length, Reports: []string{n.reporter.Name()}, Log: zap.NewNop(),
	}
	if n.redisURL != "" {
		settings.Redis = &state.Redis{Config: redis.Config{Address: must(redis.ParseAddress(n.redisURL)), Timeout: 10 * time.Second}}
	}
	must(n.hub.Prepare(settings)).Apply()
	n.handle, _ = n.hub.Enter(n.t.Context())
	n.Tick()
}

func (n *node) stop() {
	n.reporter.Stop(context.WithoutCancel(n.t.Context()), n.handle)
	n.handle.Leave()
	if err := n.hub.Release(); err != nil {
		n.t.Error(err)
	}
}

func (n *node) Restart() {
	n.stop()
	n.start()
}

// Reconcile and Tick leave their errors, which Stripe's faults cause, for the checkpoints to find.
func (n *node) Reconcile() { _ = n.service.Reconcile(n.t.Context(), n.handle) }

func (n *node) Tick() {
	ctx := n.t.Context()
	n.service.RunDue(ctx, n.handle)
	due, _ := n.reporter.Pass(ctx, n.handle)
	for _, d := range due {
		_ = n.reporter.Deliver(ctx, n.handle, d)
	}
}

func (n *node) Claim(checkoutID string, waited bool) (stripe.Claim, error) {
	return n.service.Claim(n.t.Context(), n.handle, stripe.Visit{CheckoutID: checkoutID, Waited: waited})
}

func (n *node) Call(name string, body []byte) ([]byte, error) {
	return customers.Service{Handle: n.handle, Gates: []*gate.Gate{n.gate}, Origin: "support"}.Do(n.t.Context(), name, body)
}

func (n *node) Get(path, key string) string {
	r := httptest.NewRequest(http.MethodGet, path, nil)
	r.Header.Set("Authorization", "Bearer "+key)
	w := httptest.NewRecorder()
	if err := n.gate.Serve(w, r, &gate.RequestState{Origin: noOrigin{}}, upstream{}); err != nil {
		n.t.Fatal(err)
	}
	if w.Code == http.StatusNoContent {
		return ""
	}
	var denial struct{ Error struct{ Code string } }
	if err := json.Unmarshal(w.Body.Bytes(), &denial); err != nil || denial.Error.Code == "" {
		n.t.Fatalf("%s: got %d %s", path, w.Code, w.Body)
	}
	return denial.Error.Code
}

func newGate(hub *state.Hub) *gate.Gate {
	g := &gate.Gate{
		Hub: hub, Meter: meter, Sources: issuer.Set{registry.NewSource(nil, hub.Records, hub.Memory)},
		Scopes:   []gate.Scope{{Source: record.Registry, Products: []string{product}}},
		Carriers: []credential.Carrier{{Kind: credential.Bearer}},
		Log:      zap.NewNop(), ObserveLog: zap.NewNop(),
	}
	config := policy.Config{Limits: must(policy.ParseLimits(policy.Quota, year.Quota))}
	for _, feature := range year.Features {
		rule := policy.Rule{Route: g.Routes.Add(underPath("/free/"+feature), nil), Entitlements: []string{feature}}
		config.Rules = append(config.Rules, rule)
		g.Rules = append(g.Rules, gate.Rule{Rule: rule, Text: "require " + feature})
	}
	g.Free.Add(underPath("/free"), nil)
	g.Policy = policy.New(config)
	return g
}

type underPath string

func (p underPath) MatchWithError(r *http.Request) (bool, error) {
	return strings.HasPrefix(r.URL.Path, string(p)), nil
}

type noOrigin struct{}

func (noOrigin) URL() *url.URL { return nil }

type upstream struct{}

func (upstream) ServeHTTP(w http.ResponseWriter, _ *http.Request) error {
	w.WriteHeader(http.StatusNoContent)
	return nil
}
