package gate

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A chargeSpec is what one or more blocks ask of one license's counters on one meter.
type chargeSpec struct {
	// limits all count the request.
	limits policy.Limits
	price
	// enforced is set if a block that enforces takes part. Only the limits of such
	// blocks, enforcedLimits, may deny the request.
	enforced       bool
	enforcedLimits policy.Limits
	// warnAt has the thresholds of those blocks.
	warnAt meter.Thresholds
}

func newChargeSpec(limits policy.Limits, p price, enforced bool) chargeSpec {
	if !enforced {
		return chargeSpec{limits: limits, price: p}
	}
	return chargeSpec{limits: limits, price: p, enforced: true, enforcedLimits: limits}
}

// hasObservedQuota reports whether an observer's quota has joined, or lowered, those that are enforced.
func (s *chargeSpec) hasObservedQuota() bool {
	return s.enforced && slices.ContainsFunc(s.limits, func(l policy.Limit) bool { return isQuota(l) && !slices.Contains(s.enforcedLimits, l) })
}

// billedLimits returns the limits with the enforced quotas alone. The quotas
// decide what credits pay and what is overage, so an observer's must not count.
func (s *chargeSpec) billedLimits() policy.Limits {
	limits := slices.DeleteFunc(slices.Clone(s.limits), isQuota)
	return append(limits, quotasOf(s.enforcedLimits)...)
}

func isQuota(l policy.Limit) bool { return l.Kind == policy.Quota }

func quotasOf(limits policy.Limits) policy.Limits {
	return slices.DeleteFunc(slices.Clone(limits), func(l policy.Limit) bool { return !isQuota(l) })
}

// merge returns one chargeSpec for both: the limits of both, and the cost lines and
// refunds of both. If only one is enforced its price counts, so that observing never changes a bill.
func merge(earlier, later chargeSpec) chargeSpec {
	both := chargeSpec{limits: earlier.limits.And(later.limits), enforced: earlier.enforced || later.enforced}
	both.enforcedLimits = earlier.enforcedLimits.And(later.enforcedLimits)
	both.warnAt = earlier.warnAt.With(later.warnAt)
	switch {
	case earlier.enforced == later.enforced:
		both.price = earlier.with(later.price)
	case earlier.enforced:
		both.price = earlier.price
	default:
		both.price = later.price
	}
	return both
}
