package policy

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A Plan gives other limits to the licenses that hold an entitlement.
type Plan struct {
	Entitlement string
	Limits      Limits
	// Sponsor replaces the usual one, unless it is "". So do Models and Markup, unless they are empty.
	Sponsor string
	Models  []string
	Markup  Markup
}

// A Cost is the units that a request on a route takes from a quota.
type Cost struct {
	Route Route
	Units int64
}

// Terms are the limits that apply to a license. They must not be changed.
type Terms struct {
	// Plan is the entitlement of the plan that the license is on, or "".
	Plan string
	// Limits count requests. They hold no [Budget].
	Limits Limits
	// Budgets cap what the license spends of Sponsor's money.
	Budgets Limits
	Sponsor string
	// Models are patterns for the LLMs that it may use. None means all.
	Models []string
	Markup Markup
}

func (c *Config) terms(plan Plan) *Terms {
	t := &Terms{Plan: plan.Entitlement, Sponsor: cmp.Or(plan.Sponsor, c.Sponsor), Models: c.Models, Markup: cmp.Or(plan.Markup, c.Markup)}
	if len(plan.Models) > 0 {
		t.Models = plan.Models
	}
	all := c.Limits.With(plan.Limits)
	for _, l := range all {
		if l.Kind == Budget {
			t.Budgets = append(t.Budgets, l)
		}
	}
	t.Limits = slices.Clip(slices.DeleteFunc(all, func(l Limit) bool { return l.Kind == Budget }))
	return t
}

// Terms returns the limits for lic: the usual ones, then its plan's, then its
// own. It fails if the license's own cannot be read.
func (p *Policy) Terms(lic *verify.License) (*Terms, error) {
	terms := p.evaluated(lic.Entitlements).terms
	if lic.Limits == nil {
		return terms, nil
	}
	return terms.withOwn(lic.Limits)
}

// Cost returns the units of the most expensive of routes, and whether any has a cost.
func (p *Policy) Cost(routes []Route) (units int64, priced bool) {
	for _, route := range routes {
		if int(route) < len(p.costs) && p.costs[route] >= 0 {
			units, priced = max(units, p.costs[route]), true
		}
	}
	return units, priced
}

// withOwn reads a license's limits anew on each call. With many licenses that is
// quicker than a search among them all, and it keeps nothing in memory.
func (t *Terms) withOwn(text *verify.Limits) (*Terms, error) {
	own := make(Limits, 0, 8)
	var budgets Limits
	for _, field := range [...]struct {
		kind Kind
		text string
	}{{Quota, text.Quota}, {Rate, text.Rate}, {Concurrency, text.Concurrency}, {Budget, text.Budget}} {
		var err error
		switch {
		case field.text == "":
		case field.kind == Budget:
			budgets, err = ParseLimits(Budget, field.text)
		default:
			own, err = appendLimits(own, field.kind, field.text)
		}
		if err != nil {
			return nil, fmt.Errorf("the %s set on this license cannot be read: %w", field.kind, err)
		}
	}
	result := &struct { // one allocation
		Terms
		limits [3]Limit
	}{Terms: *t}
	result.Limits = slices.Clip(t.Limits.appendWith(result.limits[:0], own))
	if budgets != nil {
		result.Budgets = slices.Clip(t.Budgets.With(budgets))
	}
	return &result.Terms, nil
}
