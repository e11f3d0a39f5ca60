package account

import (
	"context"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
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

// scriptedBilling answers every claim alike, and notes how it was asked.
type scriptedBilling struct {
	claim stripe.Claim
	err   error
	calls int
	visit stripe.Visit
}

func (b *scriptedBilling) Claim(_ context.Context, _ *state.Handle, visit stripe.Visit) (stripe.Claim, error) {
	b.calls++
	b.visit = visit
	return b.claim, b.err
}

func (b *scriptedBilling) Portal(context.Context, string, string) (string, error) { return "", b.err }
func (b *scriptedBilling) CreditsLink(id string) string                           { return "https://buy.example/?for=" + id }

// A rig is the page of one registry block on an embedded store, with a clock that tests move.
type rig struct {
	t       *testing.T
	hub     *state.Hub
	page    *Page
	vendor  customers.Service
	billing *scriptedBilling
	now     time.Time
}

func newRig(t *testing.T) *rig {
	g := &rig{t: t, hub: must(state.Acquire(t.TempDir())), billing: new(scriptedBilling), now: time.Now()}
	g.useSecrets("the secret", nil)
	handle, _ := g.hub.Enter(t.Context())
	t.Cleanup(func() {
		handle.Leave()
		equal(t, "closing", g.hub.Release(), nil)
	})
	block := &gate.Gate{
		Hub: g.hub, Meter: "default", Sources: issuer.Set{registry.NewSource(nil, g.hub.Records, g.hub.Memory)}, Log: zap.NewNop(),
		Scopes:   []gate.Scope{{Source: record.Registry, Products: []string{"demo"}}},
		Carriers: []credential.Carrier{{Kind: credential.Bearer}},
		Account:  &gate.Account{Path: "/account", URL: "https://api.example/account", Vendor: "Demo"},
		Policy:   policy.New(policy.Config{Limits: must(policy.ParseLimits(policy.Quota, "100 month"))}),
	}
	gates := []*gate.Gate{block}
	g.vendor = customers.Service{Handle: handle, Gates: gates, Origin: "test"}
	g.page = &Page{Gate: block, Gates: func() []*gate.Gate { return gates }, Billing: g.billing, Limits: NewLimits(), Now: func() time.Time { return g.now }}
	g.page.SkipLog = func(*http.Request) {}
	return g
}

func (g *rig) useSecrets(secret string, previous []byte) {
	must(g.hub.Prepare(&state.Settings{Secret: []byte(secret), PreviousSecret: previous, CacheSize: 1 << 20, History: 400 * 24 * time.Hour, Log: zap.NewNop()})).Apply()
}

// call makes one of the vendor's calls on a license. fields are the inside of a JSON object.
func (g *rig) call(name, id string, fields ...string) {
	must(g.vendor.Do(g.t.Context(), name, []byte("{"+strings.Join(append(fields, `"license_id":"`+id+`"`), ",")+"}")))
}

func (g *rig) create() customers.NewKey {
	return must(g.vendor.Create(g.t.Context(), must(customers.Decode[customers.NewLicense]([]byte(`{"email":"ada@example.com","key_name":"production"}`)))))
}

func (g *rig) token(id string) string {
	link := must(g.vendor.Link(g.t.Context(), customers.NewLink{Ref: customers.Ref{LicenseID: id}}))
	return must(url.Parse(link.URL)).Query().Get("link")
}

func (g *rig) keys(id string) []customers.Key {
	return must(g.vendor.Show(g.t.Context(), customers.Lookup{Ref: customers.Ref{LicenseID: id}})).Keys
}

// A visitor is one browser.
type visitor struct {
	*rig
	address string
	cookies map[string]string
}

func (g *rig) visitor() *visitor { return &visitor{g, "192.0.2.1", map[string]string{}} }

func (g *rig) owner(id string) *visitor {
	g.t.Helper()
	v := g.visitor()
	v.post("action=use_link&link=" + g.token(id)).is(303)
	return v
}

// notRewritten is the origin of a request whose URL is still as it was sent.
type notRewritten struct{}

func (notRewritten) URL() *url.URL { return nil }

type reply struct {
	*httptest.ResponseRecorder
	t *testing.T
}

// send takes headers such as "Name: value".
func (v *visitor) send(method, query, form string, headers ...string) reply {
	r := httptest.NewRequest(method, "https://api.example/account"+query, strings.NewReader(form))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	for name, value := range v.cookies {
		r.AddCookie(&http.Cookie{Name: name, Value: value})
	}
	w := httptest.NewRecorder()
	v.page.Serve(w, r, &gate.RequestState{Origin: notRewritten{}, Client: v.address})
	for _, c := range w.Result().Cookies() {
		v.cookies[c.Name] = c.Value
		if c.MaxAge < 0 {
			delete(v.cookies, c.Name)
		}
	}
	equal(v.t, "Cache-Control", w.Header().Get("Cache-Control"), "no-store")
	return reply{w, v.t}
}

func (v *visitor) get(query string, headers ...string) reply {
	return v.send(http.MethodGet, query, "", headers...)
}

func (v *visitor) post(form string, headers ...string) reply {
	return v.send(http.MethodPost, "", form, headers...)
}

func (v *visitor) isOwner() bool {
	return strings.Contains(v.get("?sign_in").Body.String(), `id="keys"`)
}

func (r reply) text() string {
	_, body, _ := strings.Cut(r.Body.String(), "<body")
	return html.UnescapeString(body)
}

func (r reply) is(status int) reply {
	r.t.Helper()
	if r.Code != status {
		r.t.Errorf("got %d, want %d: %s", r.Code, status, r.text())
	}
	return r
}

func (r reply) says(texts ...string) reply {
	r.t.Helper()
	for _, text := range texts {
		if !strings.Contains(r.text(), text) {
			r.t.Errorf("the page does not say %q: %s", text, r.text())
		}
	}
	return r
}

func (r reply) lacks(texts ...string) reply {
	r.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.text(), text) {
			r.t.Errorf("the page says %q: %s", text, r.text())
		}
	}
	return r
}

func (r reply) has(header, value string) reply {
	r.t.Helper()
	equal(r.t, header, r.Header().Get(header), value)
	return r
}

var keyShape = regexp.MustCompile(`tg_\w{38}`)

func (r reply) key() string { return keyShape.FindString(r.text()) }
