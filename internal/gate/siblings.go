package gate

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Link tells each of a configuration's gates of the others on its meter. Blocks that set the
// same limits count as one, so sites that share a snippet add no work to a request.
func Link(gates []*Gate) {
	distinct := map[string][]*policy.Policy{}
	for _, g := range gates {
		if !g.Observe && !slices.ContainsFunc(distinct[g.Meter], g.Policy.SameLimits) {
			distinct[g.Meter] = append(distinct[g.Meter], g.Policy)
		}
	}
	for _, g := range gates {
		g.Siblings = slices.DeleteFunc(slices.Clone(distinct[g.Meter]), g.Policy.SameLimits)
	}
}

// otherQuotas returns the quotas that the license would have in the other blocks on the meter.
func (d *Decision) otherQuotas() (quotas meter.Quotas) {
	for _, sibling := range d.gate.Siblings {
		if terms, err := sibling.Terms(d.License); err == nil { // or that block denies the license
			quotas.Add(terms.Limits)
		}
	}
	return quotas
}
