package policy

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A Plan gives other limits to the licenses that hold an entitlement.
type Plan struct {
	Entitlement string
	Limits      Limits
	// Sponsor replaces the usual one, unless it is "".
	Sponsor string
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
}

func (c *Config) terms(plan Plan) *Terms {
	t := &Terms{Plan: plan.Entitlement, Sponsor: cmp.Or(plan.Sponsor, c.Sponsor)}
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
	own := p.ownTerms.get(ownLimits{terms, *lic.Limits}, readOwn)
	return own.terms, own.err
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

type ownLimits struct {
	plan *Terms
	text verify.Limits
}

type ownTerms struct {
	terms *Terms
	err   error
}

func readOwn(o ownLimits) *ownTerms {
	terms := *o.plan
	for i, text := range []string{o.text.Quota, o.text.Rate, o.text.Concurrency, o.text.Budget} {
		if text == "" {
			continue
		}
		kind := []Kind{Quota, Rate, Concurrency, Budget}[i]
		own, err := ParseLimits(kind, text)
		if err != nil {
			return &ownTerms{err: fmt.Errorf("the %s set on this license cannot be read: %w", kind, err)}
		}
		if kind == Budget {
			terms.Budgets = slices.Clip(terms.Budgets.With(own))
		} else {
			terms.Limits = slices.Clip(terms.Limits.With(own))
		}
	}
	return &ownTerms{terms: &terms}
}

// maxMemos bounds the memory spent on what has been worked out once.
const maxMemos = 4096

type memo[K comparable, V any] struct {
	values sync.Map
	count  atomic.Int32
}

func (m *memo[K, V]) get(key K, work func(K) *V) *V {
	if v, ok := m.values.Load(key); ok {
		return v.(*V)
	}
	if m.count.Add(1) > maxMemos {
		m.values.Clear()
		m.count.Store(1)
	}
	v := work(key)
	m.values.Store(key, v)
	return v
}
