package gate

import (
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A passage is the way of one request with a key through one gate.
type passage struct {
	gate  *Gate
	visit *RequestState
	// outer is the passage through the gate before this one, if any.
	outer  *passage
	query  issuer.Query
	source issuer.Source
	grant  issuer.Grant // nil unless source is a warden
	terms  *policy.Terms
	// license is set once an enforcing gate has admitted the request.
	license *verify.License
	// firm is the enforced part of a charge that joins those of several gates, if it has one.
	firm *meter.Request
	// replaced holds the earlier charges that an observing gate has taken over.
	replaced []*meter.Reservation
	routes   []policy.Route
	room     [4]policy.Route
	// units is the request's cost under this gate's own rules.
	units int64
	response
}

func (v *RequestState) newPassage(g *Gate, key string) *passage {
	p := &v.first
	if v.latest != nil {
		p = &passage{outer: v.latest}
	}
	p.gate, p.visit, v.latest = g, v, p
	p.query = issuer.Query{Key: key, Digest: cache.Sum(key), Fingerprint: v.taken.Fingerprint, Client: v.Client, Now: time.Now(), Needs: p}
	return p
}

// plan returns the plan to name. A gate that has none for the license, or that
// only observes, leaves the one that an enforcing gate has named.
func (p *passage) plan(lic *verify.License, terms *policy.Terms) string {
	if v := p.visit; v.enforced != nil && v.enforced.license.ID == lic.ID && (terms.Plan == "" || p.gate.Observe) {
		return v.namedPlan()
	}
	return terms.Plan
}

// accept vouches for an admitted request and, if p enforces, settles it for the gates that only observe.
func (p *passage) accept(h http.Header) {
	p.vouch(h)
	if !p.gate.Observe {
		p.visit.enforced, p.license = p, p.visit.License
	}
}

// vouch tells the upstream whose request this is, and the vault what it may
// spend. What an enforcing gate has said is not for an observing one to change.
func (p *passage) vouch(h http.Header) {
	if p.overruled() {
		p.visit.returnToEnforced()
	} else {
		p.visit.identify(h)
	}
	if p.gate.Vault {
		p.instructVault(h)
	}
}

// Question implements [issuer.Needs].
func (p *passage) Question(held verify.Entitlements, lacks func(string) bool) ([]string, bool) {
	return p.gate.Policy.Question(held, lacks, p.routes)
}
