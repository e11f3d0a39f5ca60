package gate

import (
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A chargeSpec is what one or more blocks ask of one license's counters on one meter.
type chargeSpec struct {
	// limits all count the request.
	limits policy.Limits
	cost   int64
	// enforced is set if a block that enforces takes part. Only the limits of such
	// blocks, enforcedLimits, may deny the request.
	enforced       bool
	enforcedLimits policy.Limits
	// warnAt has the thresholds of those blocks.
	warnAt meter.Thresholds
}

func newChargeSpec(limits policy.Limits, cost int64, enforced bool) chargeSpec {
	if !enforced {
		return chargeSpec{limits: limits, cost: cost}
	}
	return chargeSpec{limits: limits, cost: cost, enforced: true, enforcedLimits: limits}
}

// merge returns one chargeSpec for both: the limits of both, at the higher cost. If
// only one is enforced its cost counts, so that observing never changes a bill.
func merge(earlier, later chargeSpec) chargeSpec {
	both := chargeSpec{limits: earlier.limits.And(later.limits), enforced: earlier.enforced || later.enforced}
	both.enforcedLimits = earlier.enforcedLimits.And(later.enforcedLimits)
	both.warnAt = earlier.warnAt.With(later.warnAt)
	switch {
	case earlier.enforced == later.enforced:
		both.cost = max(earlier.cost, later.cost)
	case earlier.enforced:
		both.cost = earlier.cost
	default:
		both.cost = later.cost
	}
	return both
}
