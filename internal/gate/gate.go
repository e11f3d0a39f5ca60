// Package gate is the request path of one license block. It reads from top to
// bottom in this file:
//
//	clean -> extract key -> resolve -> revoked? -> policy -> reserve -> forward -> settle
package gate

import (
	"context"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/carrier"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/hub"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/route"
	"github.com/tollgate-gateway/tollgate/internal/source"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A Gate is one license block. It must not be changed once it serves.
type Gate struct {
	Hub      *hub.Hub
	Sources  source.Set
	Carriers []carrier.Carrier
	// Warded is set if one of Sources is a [source.Warden].
	Warded bool
	// Public holds the requests that need no key, and Free those that cost nothing.
	Public, Free route.Table
	// Routes numbers the requests that Policy has rules or costs for.
	Routes route.Table
	Policy *policy.Policy
	// Reporters hear of the uses of Keygen licenses.
	Reporters Reporters
	// Meter names the counters.
	Meter string
	// Vault is set if the block or one of its plans has a sponsor or a budget.
	Vault bool
	// UsagePath is where a license's holder can read its usage, or "".
	UsagePath string
	// Webhooks answer their paths, with no key.
	Webhooks map[string]http.Handler
	// Preflight lets CORS preflights through without a key.
	Preflight bool
	// Statuses replaces the usual status of a code.
	Statuses map[denial.Code]int
	// Show, if set, may answer a denial with a page, and reports whether it did.
	Show func(http.ResponseWriter, *http.Request, *Visit, *denial.Denial) bool
	// Rules are the policy's rules, for [Gate.Explain].
	Rules []Rule
	// Observe forwards what would be denied, and tells ObserveLog of it.
	Observe    bool
	ObserveLog *zap.Logger
	// HandOver returns a denial as the error instead of writing it.
	HandOver bool
	// StatusOf returns the status with which the server answers an error from [Next].
	StatusOf func(error) int
	Log      *zap.Logger
}

// Next is what stands behind the gate.
type Next interface {
	ServeHTTP(http.ResponseWriter, *http.Request) error
}

// Serve denies r or passes it to next. All gates on one request share v.
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, v *Visit, next Next) error {
	if g.Warded {
		v.takeVAC(r)
		guarded := &receiptWriter{ResponseWriter: w, exchange: v.exchange}
		defer guarded.stamp()
		w = guarded
	}
	v.taken.Clean(r)
	carrier.CleanTrailers(r, g.Carriers)
	key, keyErr := v.taken.Key(r, v.Origin.URL, g.Carriers)

	if hook := g.Webhooks[r.URL.Path]; hook != nil {
		g.pass(v, Public)
		v.refund()
		hook.ServeHTTP(w, r)
		return nil
	}
	if g.Observe && v.Observed != nil && !g.asksUsage(r) { // it would not have come this far
		return next.ServeHTTP(w, r)
	}
	if d := g.locked(r.Context(), r.Method); d != nil {
		return g.refuse(w, r, v, d, next)
	}
	readings, err := route.Readings(r.URL)
	if err != nil {
		return g.refuse(w, r, v, unmatchable(err), next)
	}
	asksUsage := g.asksUsage(r)
	switch public, err := g.Public.Every(r, readings); {
	case err != nil:
		return g.refuse(w, r, v, unmatchable(err), next)
	case public && !asksUsage:
		g.pass(v, Public)
		return next.ServeHTTP(w, r)
	case g.Preflight && isPreflight(r):
		g.pass(v, Preflight)
		return forwardPreflight(w, r, next)
	case keyErr != nil:
		return g.refuse(w, r, v, denial.New(denial.BadRequest, keyErr.Error()), next)
	case key == "":
		return g.refuse(w, r, v, g.missingKey(), next)
	}

	if !g.Hub.Enter(r.Context()) {
		return g.refuse(w, r, v, denial.Unavailable("the gateway is starting or stopping", nil), next)
	}
	defer g.Hub.Leave()
	p := v.newPassage(g, key)
	if v.spending != nil && v.spending.asking {
		return p.relayQuery(w, r, readings, next)
	}
	if asksUsage {
		return p.serveUsage(w, r, readings, next)
	}
	if d := p.admit(r, readings); d != nil {
		return g.refuse(w, r, v, d, next)
	}
	g.pass(v, Allowed)
	if !g.Observe {
		v.enforced, p.license = p, v.License
	}
	v.identify(r.Header)
	if g.Vault {
		p.instructVault(r.Header)
	}
	return p.forward(w, r, next)
}

// A passage is the way of one request with a key through one gate.
type passage struct {
	gate  *Gate
	visit *Visit
	// outer is the passage through the gate before this one, if any.
	outer  *passage
	query  source.Query
	source source.Source
	grant  source.Grant // nil unless source is a warden
	terms  *policy.Terms
	// license is set once an enforcing gate has admitted the request.
	license *verify.License
	// replaced holds the earlier charges that an observing gate has taken over.
	replaced []*meter.Ticket
	routes   []policy.Route
	room     [4]policy.Route
	response
}

func (v *Visit) newPassage(g *Gate, key string) *passage {
	p := &v.first
	if v.latest != nil {
		p = &passage{outer: v.latest}
	}
	p.gate, p.visit, v.latest = g, v, p
	p.query = source.Query{Key: key, Digest: cache.Sum(key), Fingerprint: v.taken.Fingerprint, Client: v.Client, Now: time.Now(), Needs: p}
	return p
}

// admit decides on the request, and charges it if it may pass.
func (p *passage) admit(r *http.Request, readings []string) *denial.Denial {
	var err error
	if p.routes, err = p.gate.Routes.Any(r, readings, p.room[:0]); err != nil {
		return unmatchable(err)
	}
	terms, d := p.entitle(r.Context())
	if d != nil {
		return d
	}
	if d := p.authorize(source.Call{Request: r, Readings: readings}); d != nil {
		return d
	}
	cost, err := p.cost(r, readings)
	if err != nil {
		return unmatchable(err)
	}
	if d := p.reserve(r.Context(), terms.Limits, cost); d != nil || p.grant == nil {
		return d
	}
	// This comes last, so that the limits bound its writes to the store.
	if err := p.grant.Hold(r.Context()); err != nil {
		return denial.ForKey(err)
	}
	return nil
}

func (p *passage) cost(r *http.Request, readings []string) (int64, error) {
	if cost, priced := p.gate.Policy.Cost(p.routes); priced {
		return cost, nil
	}
	if free, err := p.gate.Free.Every(r, readings); free || err != nil {
		return 0, err
	}
	return 1, nil
}

// entitle finds the license and its terms.
func (p *passage) entitle(ctx context.Context) (*policy.Terms, *denial.Denial) {
	lic, src, d := p.judge(ctx, &p.query)
	p.source = src
	if lic != nil {
		p.visit.License, p.visit.Plan = lic, ""
	}
	if d != nil {
		return nil, d
	}
	terms, err := p.gate.Policy.Terms(lic)
	if err != nil {
		return nil, denial.New(denial.ValidationError, err.Error()+"; ask the vendor to correct it")
	}
	p.terms, p.visit.Plan = terms, terms.Plan
	return terms, nil
}

// judge says whether the key allows the request at q.Now. It changes nothing,
// so that an open stream can be judged again.
func (p *passage) judge(ctx context.Context, q *source.Query) (*verify.License, source.Source, *denial.Denial) {
	g := p.gate
	if d := g.locked(ctx, http.MethodGet); d != nil { // only a kill ends what is under way
		return nil, nil, d
	}
	lic, src, err := g.Sources.Resolve(ctx, q)
	if err != nil {
		return nil, nil, denial.ForKey(err)
	}
	if d := g.lapsed(lic, q); d != nil {
		return lic, src, d
	}
	if decision := g.Policy.Decide(lic, p.routes); !decision.Allowed {
		return lic, src, featureDisabled(decision.Unmet)
	}
	return lic, src, nil
}

// lapsed makes the checks that never rest on a source's cache.
func (g *Gate) lapsed(lic *verify.License, q *source.Query) *denial.Denial {
	switch g.Hub.Revoked.Standing(lic.ID) {
	case revocation.Good:
	case revocation.Suspended:
		return denial.ForKey(verify.ErrSuspended)
	case revocation.Revoked:
		return denial.ForKey(verify.ErrRevoked)
	}
	for _, id := range lic.Aliases {
		if g.Hub.Revoked.Has(id) {
			return denial.ForKey(verify.ErrRevoked)
		}
	}
	if err := lic.Check(q.Now, q.Fingerprint); err != nil {
		return denial.ForKey(err)
	}
	return nil
}

// Question implements [source.Needs].
func (p *passage) Question(held verify.Entitlements, lacks func(string) bool) ([]string, bool) {
	return p.gate.Policy.Question(held, lacks, p.routes)
}
