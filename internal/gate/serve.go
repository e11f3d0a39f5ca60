// Package gate is the request path of one license block. It reads from top to
// bottom in this file:
//
//	clean -> extract key -> resolve -> revoked? -> policy -> reserve -> forward -> settle
package gate

import (
	"context"
	"errors"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Serve denies r or passes it to next. All gates on one request share v.
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, v *RequestState, next Next) error {
	if g.HasTokenSource {
		v.takeVAC(r)
		guarded := &receiptWriter{ResponseWriter: w, exchange: v.exchange}
		defer guarded.stamp()
		w = guarded
	}
	v.taken.Clean(r)
	credential.CleanTrailers(r, g.Carriers)
	key, keyErr := v.taken.Key(r, v.Origin.URL, g.Carriers)
	w = v.answerSubprotocol(w, r)

	if hook, delivery := g.webhookFor(r, v); hook != nil {
		g.pass(v, Public)
		v.refund()
		denial.SkipBody(w, r)
		hook.ServeHTTP(w, delivery)
		return nil
	}
	asksUsage := g.asksUsage(r, v)
	if g.Observe && v.Observed != nil && !asksUsage { // it would not have come this far
		return next.ServeHTTP(w, r)
	}
	if d := g.locked(r.Context(), r.Method); d != nil {
		return g.refuse(w, r, v, d, next)
	}
	readings, public, err := g.readPath(r, v)
	switch {
	case err != nil:
		return g.refuse(w, r, v, unmatchable(err), next)
	case public && !asksUsage:
		g.pass(v, Public)
		g.exempt(v)
		return next.ServeHTTP(w, r)
	case g.Preflight && isPreflight(r):
		g.pass(v, Preflight)
		g.exempt(v)
		v.preflight = true
		return forwardPreflight(w, r, next)
	case keyErr != nil:
		return g.refuse(w, r, v, denial.New(denial.BadRequest, keyErr.Error()), next)
	case key == "":
		return g.refuse(w, r, v, g.missingKey(), next)
	}

	if !g.Hub.Enter(r.Context()) {
		return g.refuse(w, r, v, notRunning(), next)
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
	p.accept(r.Header)
	return p.forward(w, r, next)
}

// admit decides on the request, and charges it if it may pass.
func (p *passage) admit(r *http.Request, readings []string) *denial.Denial {
	defer p.gate.useMatchedURL(r, p.visit).restore()
	var err error
	if p.routes, err = p.gate.Routes.Any(r, readings, p.room[:0]); err != nil {
		return unmatchable(err)
	}
	terms, d := p.entitle(r.Context())
	if d != nil {
		return d
	}
	if d := p.authorize(issuer.AuthRequest{Request: r, PathVariants: readings}); d != nil {
		return d
	}
	if p.units, err = p.cost(r, readings); err != nil {
		return unmatchable(err)
	}
	if d := p.reserve(r.Context(), terms.Limits, p.units); d != nil || p.grant == nil {
		return d
	}
	// This comes last, so that the limits bound its writes to the store.
	if err := p.grant.Reserve(r.Context()); err != nil {
		return denial.ForKey(err)
	}
	return nil
}

// admitOwn checks the key of a request that the gateway answers itself.
func (p *passage) admitOwn(r *http.Request, readings []string) *denial.Denial {
	defer p.gate.useMatchedURL(r, p.visit).restore()
	if _, d := p.entitle(r.Context()); d != nil {
		return d
	}
	return p.authorize(issuer.AuthRequest{Request: r, PathVariants: readings, Internal: true})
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
	p.terms, p.visit.Plan = terms, p.plan(lic, terms)
	return terms, nil
}

// judge says whether the key allows the request at q.Now. It changes nothing,
// so that an open stream can be judged again.
func (p *passage) judge(ctx context.Context, q *issuer.Query) (*verify.License, issuer.Source, *denial.Denial) {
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
func (g *Gate) lapsed(lic *verify.License, q *issuer.Query) *denial.Denial {
	switch g.Hub.Revoked.Status(lic.ID) {
	case revocation.Active:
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
	if err := g.Hub.RevocationsUnknown(); err != nil {
		return denial.Unavailable("the list of revoked licenses has not been read yet", errors.Join(ErrStore, err))
	}
	return nil
}
