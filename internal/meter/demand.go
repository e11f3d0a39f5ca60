package meter

import (
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

// A demand is what an account's increments are sized for.
type demand struct {
	quotas policy.Limits
	// cost is that of the latest request. It is 0 while no increment is wanted.
	cost int64
	// at is the Unix microseconds of the latest request that was under all of quotas.
	at int64
}

// update counts a request that has a quota.
//
// Gates with different quotas can share an account, and in a fleet an increment for
// a large quota would keep all of a small one from the other nodes. So there
// the strictest count, until no request has been under them for [idleTTL].
func (d *demand) update(r *Request, shared bool, now time.Time) {
	d.cost = max(r.Cost, 1)
	switch micros := now.UnixMicro(); {
	case !shared || covers(r.Limits, d.quotas) || max(micros-d.at, d.at-micros) >= idleTTL.Microseconds():
		d.quotas, d.at = r.Limits, micros
	case !covers(d.quotas, r.Limits):
		d.quotas = d.quotas.And(r.Limits)
	}
}

// covers reports whether each quota of limits is as strict, or stricter, in others.
func covers(others, limits policy.Limits) bool {
	for _, l := range limits {
		if l.Kind == policy.Quota && !slices.ContainsFunc(others, func(o policy.Limit) bool {
			return o.Kind == policy.Quota && o.Period == l.Period && o.Max <= l.Max
		}) {
			return false
		}
	}
	return true
}
