package console

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A termOrigin says where one of a license's terms comes from.
type termOrigin string

// The origins. Each replaces those after it.
const (
	ownTerm     termOrigin = "own"
	keyTerm     termOrigin = "key" // or the key's issuer
	stripeTerm  termOrigin = "stripe"
	planTerm    termOrigin = "plan"
	defaultTerm termOrigin = "default"
)

// origins returns that of each term, by its name in JSON. issued is nil unless
// the license is another source's.
func origins(l customers.License, issued *record.Issued, gates []*gate.Gate) map[string]termOrigin {
	fromKey := l.Source != record.Registry && l.Source != ""
	if issued == nil || !fromKey {
		issued = &record.Issued{}
	}
	inPlan := func(kind policy.Kind) bool {
		return slices.ContainsFunc(gates, func(g *gate.Gate) bool {
			return slices.ContainsFunc(g.Policy.Plans(), func(p policy.Plan) bool { return p.Entitlement == l.Plan && p.Limits.Has(kind) })
		})
	}
	ownSeats := l.Own.Seats.Given || l.Own.Entitlements.Value != nil && record.SeatsAmong(*l.Own.Entitlements.Value) != ""
	return map[string]termOrigin{
		"entitlements": originOf(l.Own.Entitlements.Given, fromKey, false),
		"expires_at":   originOf(l.Own.ExpiresAt.Given, fromKey, false),
		"quota":        originOf(l.Own.Quota.Given, issued.Quota != "", inPlan(policy.Quota)),
		"rate":         originOf(l.Own.Rate.Given, issued.Rate != "", inPlan(policy.Rate)),
		"concurrency":  originOf(l.Own.Concurrency.Given, issued.Concurrency != "", inPlan(policy.Concurrency)),
		"budget":       originOf(l.Own.Budget.Given, false, inPlan(policy.Budget)),
		"seats":        originOf(ownSeats, issued.Seats != "" || record.SeatsAmong(issued.Entitlements) != "", false),
		"cycle_day":    originOf(l.Own.CycleDay.Given, false, false),
	}
}

// addStripeOrigins is for the terms that Stripe gives a license which it has sold.
func addStripeOrigins(origins map[string]termOrigin, billing *customers.Billing) {
	for _, name := range []string{"entitlements", "expires_at"} {
		if billing != nil && origins[name] != ownTerm {
			origins[name] = stripeTerm
		}
	}
	if billing != nil && origins["seats"] != ownTerm && record.SeatsAmong(billing.Entitlements) != "" {
		origins["seats"] = stripeTerm
	}
}

func originOf(own, inKey, inPlan bool) termOrigin {
	switch {
	case own:
		return ownTerm
	case inKey:
		return keyTerm
	case inPlan:
		return planTerm
	}
	return defaultTerm
}
