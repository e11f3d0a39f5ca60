package gate

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A fixture is a running hub on an embedded store, and an issuer.
type fixture struct {
	t      *testing.T
	hub    *state.Hub
	handle *state.Handle
	source *source
}

func newFixture(t *testing.T) *fixture {
	hub := must(state.Acquire(t.TempDir()))
	must(hub.Prepare(&state.Settings{CacheSize: 1 << 20, Log: zap.NewNop()})).Apply()
	handle, _ := hub.Enter(t.Context())
	t.Cleanup(func() {
		handle.Leave()
		if err := hub.Release(); err != nil {
			t.Error(err)
		}
	})
	return &fixture{t, hub, handle, &source{licenses: map[string]*verify.License{}, caps: map[string]int64{}}}
}

// issue returns a license whose key is its id.
func (f *fixture) issue(id string, entitlements ...string) *verify.License {
	f.source.licenses[id] = &verify.License{ID: id, Source: "test", Entitlements: verify.NewEntitlements(entitlements...)}
	return f.source.licenses[id]
}

// used returns the units that a license has used, and those that are still reserved.
func (f *fixture) used(id, meterName string) (used, held int64) {
	statuses, _, err := f.handle.Meter().Status(f.t.Context(), meter.Request{Key: ledger.Key{License: id, Meter: meterName}, Limits: limits("quota 1000000 total")})
	if err != nil {
		f.t.Fatal(err)
	}
	return statuses[0].Used, statuses[0].Held
}

// A source implements [issuer.Source] and [issuer.Counter].
type source struct {
	licenses map[string]*verify.License
	caps     map[string]int64
}

func (*source) Fit(string) issuer.Fit                     { return issuer.Maybe }
func (*source) Knows(context.Context, *issuer.Query) bool { return false }

func (s *source) Resolve(_ context.Context, q *issuer.Query) (*verify.License, error) {
	switch {
	case q.Key == "outage":
		return nil, verify.ErrUnavailable
	case s.licenses[q.Key] == nil:
		return nil, verify.ErrUnknown
	}
	return s.licenses[q.Key], nil
}

func (s *source) Count(lic *verify.License) (issuer.Count, bool) {
	most, capped := s.caps[lic.ID]
	if !capped {
		return issuer.Count{}, false
	}
	return issuer.Count{Cap: &most, CapName: "the cap"}, true
}

// A block is a short way to write a [Gate]. Paths under /pro need that entitlement,
// those under /export cost 5, and those under /free cost nothing.
type block struct {
	observe bool
	meter   string // default "default"
	limits  policy.Limits
	cost    int64 // of every other request; default 1
	require string
	public  bool
}

type underPath string

func (p underPath) MatchWithError(r *http.Request) (bool, error) {
	return strings.HasPrefix(r.URL.Path, string(p)), nil
}

func (f *fixture) gate(b block) *Gate {
	g := &Gate{
		Hub: f.hub, Sources: issuer.Set{f.source}, Carriers: []credential.Carrier{{Kind: credential.Bearer}},
		Meter: b.meter, Observe: b.observe, UsagePath: "/usage", Log: zap.NewNop(), ObserveLog: zap.NewNop(),
		StatusOf: func(error) int { return http.StatusBadGateway },
	}
	if b.meter == "" {
		g.Meter = "default"
	}
	config := policy.Config{
		Limits: b.limits,
		Rules:  []policy.Rule{{Route: g.Routes.Add(underPath("/pro"), nil), Entitlements: []string{"pro"}}},
		Costs:  []policy.Cost{{Route: g.Routes.Add(underPath("/export"), nil), Units: 5}},
	}
	everywhere := g.Routes.Add(nil, nil)
	if b.require != "" {
		config.Rules = append(config.Rules, policy.Rule{Route: everywhere, Entitlements: []string{b.require}})
	}
	if b.cost > 0 {
		config.Costs = append(config.Costs, policy.Cost{Route: everywhere, Units: b.cost})
	}
	for _, rule := range config.Rules {
		g.Rules = append(g.Rules, Rule{rule, "require " + rule.Entitlements[0]})
	}
	g.Free.Add(underPath("/free"), nil)
	if b.public {
		g.Public.Add(nil, nil)
	}
	g.Policy = policy.New(config)
	return g
}

func (f *fixture) gates(blocks ...block) (gates []*Gate) {
	for _, b := range blocks {
		gates = append(gates, f.gate(b))
	}
	return gates
}

type noOrigin struct{}

func (noOrigin) URL() *url.URL { return nil }

func newRequest(path, key string) (*http.Request, *RequestState) {
	r := httptest.NewRequest(http.MethodGet, path, nil)
	if key != "" {
		r.Header.Set("Authorization", "Bearer "+key)
	}
	return r, &RequestState{Origin: noOrigin{}}
}

type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) error { return h(w, r) }

var errNoUpstream = errors.New("the upstream is down")

// upstream answers with status, or fails if that is 0.
func upstream(status int) Next {
	return handler(func(w http.ResponseWriter, _ *http.Request) error {
		if status == 0 {
			return errNoUpstream
		}
		w.Header().Set("Content-Length", "0")
		w.WriteHeader(status)
		return nil
	})
}

// chain puts gates in front of next.
func chain(gates []*Gate, s *RequestState, next Next) Next {
	if len(gates) == 0 {
		return next
	}
	return handler(func(w http.ResponseWriter, r *http.Request) error {
		return gates[0].Serve(w, r, s, chain(gates[1:], s, next))
	})
}

// serve returns the status of one request through gates.
func serve(gates []*Gate, path, key string, next Next) int {
	r, s := newRequest(path, key)
	w := httptest.NewRecorder()
	if chain(gates, s, next).ServeHTTP(w, r) != nil {
		return http.StatusBadGateway
	}
	return w.Code
}
