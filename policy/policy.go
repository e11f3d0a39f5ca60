// Package policy answers one question about a genuine license: is this
// allowed, and within which limits? It is plain set membership, with no I/O and
// no knowledge of HTTP. Start from [New], [Policy.Decide] and [Policy.Terms].
package policy

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A Route is the caller's number, from 0 up, for a class of requests. A
// request can be on several routes at once.
type Route int

// A Rule names entitlements that requests on a route need.
type Rule struct {
	Route        Route
	Entitlements []string
	// Any makes one of the entitlements enough. Otherwise all are needed.
	Any bool
}

// Config is everything that a [Policy] decides by.
type Config struct {
	Rules []Rule
	Costs []Cost
	// Limits apply to a license unless its plan replaces them.
	Limits Limits
	// Sponsor pays for a license's LLM calls, unless its plan names another.
	Sponsor string
	// Models and Markup are as in [Terms], unless a license's plan has its own.
	Models []string
	Markup Markup
	// Plans are tried in order.
	Plans []Plan
}

// A Decision is the outcome for one request. The zero value refuses.
type Decision struct {
	Allowed bool
	// Unmet is the first rule that the license fails, cut down to the
	// entitlements that it lacks.
	Unmet *Rule
}

// A Policy is safe for concurrent use. Its cost per request does not depend on
// the number of rules, because it works out each set of entitlements once.
type Policy struct {
	config      Config
	routes      int
	costs       []int64 // by route; negative where there is none
	evaluations evaluations
}

// Plans returns the plans in the order in which they are tried. They must not be changed.
func (p *Policy) Plans() []Plan { return p.config.Plans }

// SameLimits reports whether other gives every license the limits that p does.
func (p *Policy) SameLimits(other *Policy) bool {
	return slices.Equal(p.config.Limits, other.config.Limits) && slices.EqualFunc(p.config.Plans, other.config.Plans, func(a, b Plan) bool {
		return a.Entitlement == b.Entitlement && slices.Equal(a.Limits, b.Limits)
	})
}

// New returns the policy for config, which must not be changed afterwards.
func New(config Config) *Policy {
	p := &Policy{config: config}
	for _, rule := range config.Rules {
		p.routes = max(p.routes, int(rule.Route)+1)
		p.evaluations.name(rule.Entitlements...)
	}
	for _, plan := range config.Plans {
		p.evaluations.name(plan.Entitlement)
	}
	for _, cost := range config.Costs {
		for len(p.costs) <= int(cost.Route) {
			p.costs = append(p.costs, -1)
		}
		p.costs[cost.Route] = max(p.costs[cost.Route], cost.Units)
	}
	return p
}

// Decide says whether lic may make a request that is on all of routes.
func (p *Policy) Decide(lic *verify.License, routes []Route) Decision {
	if lic == nil {
		return Decision{}
	}
	s := p.evaluated(lic.Entitlements)
	for _, route := range routes {
		if unmet := s.on(route); len(unmet) > 0 {
			return Decision{Unmet: &unmet[0]}
		}
	}
	return Decision{Allowed: true}
}

// Question serves issuers that only answer yes or no about an entitlement. It
// returns the codes to ask about next, given those known to be held and those
// known to be lacking, or nil if the decision is settled. required tells
// whether the request is denied without them.
func (p *Policy) Question(held verify.Entitlements, lacks func(code string) bool, routes []Route) (codes []string, required bool) {
	s := p.evaluated(held)
	var choice []string
	for _, route := range routes {
		for _, rule := range s.on(route) {
			open := slices.DeleteFunc(slices.Clone(rule.Entitlements), lacks)
			switch {
			case len(open) == 0, !rule.Any && len(open) < len(rule.Entitlements):
				return nil, false // denied, whatever else it holds
			case !rule.Any:
				codes = append(codes, open...)
			case choice == nil:
				choice = open[:1]
			}
		}
	}
	if codes == nil {
		codes = choice
	}
	if codes != nil {
		slices.Sort(codes)
		return slices.Compact(codes), true
	}
	for _, plan := range p.config.Plans {
		if plan.Entitlement == s.terms.Plan {
			break
		}
		if !lacks(plan.Entitlement) {
			return []string{plan.Entitlement}, false
		}
	}
	return nil, false
}
