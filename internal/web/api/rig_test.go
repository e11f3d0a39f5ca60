package api

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	token     = "the-token-that-writes"
	readToken = "the-token-that-reads"
	asReader  = "Authorization: Bearer " + readToken
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// A rig is the API of a gateway on an embedded store, with one registry block.
type rig struct {
	t      *testing.T
	api    *API
	handle *state.Handle
	now    time.Time
	// stop ends the gateway.
	stop func()
}

func newRig(t *testing.T) *rig {
	hub := must(state.Acquire(t.TempDir()))
	must(hub.Prepare(&state.Settings{Secret: []byte("the secret"), CacheSize: 1 << 20, History: 400 * 24 * time.Hour, Log: zap.NewNop()})).Apply()
	g := &rig{t: t, now: time.Now()}
	g.handle, _ = hub.Enter(t.Context())
	g.stop = func() {
		g.stop = func() {}
		g.handle.Leave()
		equal(t, "closing", hub.Release(), nil)
	}
	t.Cleanup(func() { g.stop() })
	block := &gate.Gate{
		Hub: hub, Meter: "default", Seats: &gate.Seats{}, Sources: issuer.Set{registry.NewSource(nil, hub.Records, hub.Memory)},
		Scopes:  []gate.Scope{{Source: record.Registry, Products: []string{"demo"}}},
		Account: &gate.Account{Path: "/account", URL: "https://api.example/account"},
		Policy:  policy.New(policy.Config{Limits: must(policy.ParseLimits(policy.Quota, "100 month"))}),
	}
	now := func() time.Time { return g.now }
	g.api = must(New(Config{
		Hub: hub, Gates: func() []*gate.Gate { return []*gate.Gate{block} },
		Token: token, ReadToken: readToken, Throttle: bearer.NewThrottle(now), Log: zap.NewNop(), Now: now,
	}))
	return g
}

// A reply is also the writer of a server that has read deadlines.
type reply struct {
	*httptest.ResponseRecorder
	t     *testing.T
	about string
	// onDeadline, if set, is called with each read deadline.
	onDeadline func(time.Time)
}

func (r *reply) SetReadDeadline(at time.Time) error {
	if r.onDeadline != nil {
		r.onDeadline(at)
	}
	return nil
}

// request takes a line such as "GET /v1/licenses", and headers such as "Name: value".
func request(line string, body io.Reader, headers ...string) *http.Request {
	method, target, _ := strings.Cut(line, " ")
	r := httptest.NewRequest(method, target, body)
	r.Header.Set("Authorization", "Bearer "+token)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	return r
}

func (g *rig) send(line, body string, headers ...string) *reply {
	return g.serve(request(line, strings.NewReader(body), headers...), "192.0.2.1", nil)
}

func (g *rig) serve(r *http.Request, client string, onDeadline func(time.Time)) *reply {
	w := &reply{httptest.NewRecorder(), g.t, r.Method + " " + r.RequestURI, onDeadline}
	g.api.Serve(w, r, client)
	equal(g.t, w.about+": Cache-Control", w.Header().Get("Cache-Control"), "no-store")
	return w
}

func (r *reply) is(status int) *reply {
	r.t.Helper()
	if r.Code != status {
		r.t.Errorf("%s: got %d %s, want %d", r.about, r.Code, r.Body, status)
	}
	return r
}

func (r *reply) failure() failure { return decoded[struct{ Error failure }](r).Error }

func (r *reply) fails(c code, says string) *reply {
	r.t.Helper()
	if f := r.is(statuses[c]).failure(); f.Code != c || !strings.Contains(f.Message, says) {
		r.t.Errorf("%s: got %s, want %s that says %q", r.about, r.Body, c, says)
	}
	return r
}

func (r *reply) replayed(want bool) *reply {
	r.t.Helper()
	equal(r.t, r.about+": marked as a replay", r.Header().Get(replayedHeader) == "true", want)
	return r
}

func decoded[T any](r *reply) (out T) {
	r.t.Helper()
	equal(r.t, r.about+": decoding", json.Unmarshal(r.Body.Bytes(), &out), nil)
	return out
}

func (r *reply) key() customers.NewKey {
	r.t.Helper()
	return decoded[customers.NewKey](r.is(http.StatusCreated))
}

func (r *reply) details() customers.Details {
	r.t.Helper()
	return decoded[customers.Details](r.is(http.StatusOK))
}

// ids returns those on a page, joined by spaces.
func (r *reply) ids() string {
	r.t.Helper()
	var ids []string
	for _, lic := range decoded[customers.Page](r.is(http.StatusOK)).Licenses {
		ids = append(ids, lic.ID)
	}
	return strings.Join(ids, " ")
}

func (g *rig) create(body string, headers ...string) customers.NewKey {
	g.t.Helper()
	return g.send("POST /v1/licenses", body, headers...).key()
}

func (g *rig) show(id string) customers.Details {
	g.t.Helper()
	return g.send("GET /v1/licenses/"+id, "").details()
}
