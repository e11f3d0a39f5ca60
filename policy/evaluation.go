package policy

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tollgate-gateway/tollgate/verify"
)

// maxEvaluations bounds the memory spent on what has been worked out once.
const maxEvaluations = 4096

// An evaluation is how one set of entitlements fares under every rule.
type evaluation struct {
	unmet [][]Rule // by route
	terms *Terms
}

func (s *evaluation) on(route Route) []Rule {
	if int(route) < len(s.unmet) {
		return s.unmet[route]
	}
	return nil
}

// evaluations is what a policy has worked out so far.
type evaluations struct {
	// named has each entitlement that a rule or a plan names, as [verify.Entitlements.String] spells it.
	named map[string]bool
	// bySet has the first sets that were seen. A vendor may give each license an entitlement
	// of its own, so the others are found in byNamed, by their named entitlements alone.
	bySet, byNamed  sync.Map
	sets, namedSets atomic.Int32
}

func (e *evaluations) name(codes ...string) {
	if e.named == nil {
		e.named = map[string]bool{}
	}
	for _, code := range codes {
		e.named[verify.NewEntitlements(code).String()] = true
	}
}

func (e *evaluations) namedIn(entitlements verify.Entitlements) string {
	text := make([]byte, 0, 128)
	for code := range strings.SplitSeq(entitlements.String(), ",") {
		if e.named[code] {
			text = append(append(text, code...), ',')
		}
	}
	return string(text)
}

func (p *Policy) evaluated(entitlements verify.Entitlements) *evaluation {
	e := &p.evaluations
	if known, ok := e.bySet.Load(entitlements); ok {
		return known.(*evaluation)
	}
	named := e.namedIn(entitlements)
	known, ok := e.byNamed.Load(named)
	if !ok {
		if e.namedSets.Add(1) > maxEvaluations {
			e.byNamed.Clear()
			e.namedSets.Store(1)
		}
		known = p.evaluate(entitlements)
		e.byNamed.Store(named, known)
	}
	if e.sets.Load() < maxEvaluations {
		e.sets.Add(1)
		e.bySet.Store(entitlements, known)
	}
	return known.(*evaluation)
}

func (p *Policy) evaluate(entitlements verify.Entitlements) *evaluation {
	held := map[string]bool{}
	for _, code := range entitlements.List() {
		held[code] = true
	}
	s := &evaluation{unmet: make([][]Rule, p.routes)}
	for _, rule := range p.config.Rules {
		missing := slices.DeleteFunc(slices.Clone(rule.Entitlements), func(code string) bool { return held[code] })
		if rule.Any && len(missing) == len(rule.Entitlements) || !rule.Any && len(missing) > 0 {
			rule.Entitlements = missing
			s.unmet[rule.Route] = append(s.unmet[rule.Route], rule)
		}
	}
	var plan Plan
	if i := slices.IndexFunc(p.config.Plans, func(plan Plan) bool { return held[plan.Entitlement] }); i >= 0 {
		plan = p.config.Plans[i]
	}
	s.terms = p.config.terms(plan)
	return s
}
