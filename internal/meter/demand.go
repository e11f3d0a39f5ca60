package meter

import (
	"math"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Quotas has the smallest quota of each period, or 0 for none. A quota of 0 is left
// out, since it has nothing to lose.
type Quotas ledger.Counts

// Add takes in the quotas among limits.
func (q *Quotas) Add(limits policy.Limits) {
	for i := range limits {
		if l := &limits[i]; l.Kind == policy.Quota && l.Max > 0 && (q[l.Period] == 0 || l.Max < q[l.Period]) {
			q[l.Period] = l.Max
		}
	}
}

// A demand is what an account's increments are sized for: its latest request under a quota.
type demand struct {
	// own are the request's quotas, and others those of the other blocks on its meter.
	own, others Quotas
	// cost is 0 while no increment is wanted.
	cost int64
}

// update counts a request that was admitted.
func (d *demand) update(r *Request) {
	if r.Cost > 0 && r.Limits.Has(policy.Quota) {
		*d = demand{others: r.OtherQuotas, cost: r.Cost}
		d.own.Add(r.Limits)
	}
}

// covers reports whether the increments were sized for l, or for a stricter quota.
func (d *demand) covers(l *policy.Limit) bool {
	own := d.own[l.Period]
	return own != 0 && own <= l.Max || d.others[l.Period] == l.Max
}

// quotas yields the period and the size of each quota that an increment could take from. Another
// block's quota that is spent is left out, unless the increment is to stand until it starts anew.
func (d *demand) quotas(v *localView, standing bool) func(yield func(policy.Period, int64) bool) {
	return func(yield func(policy.Period, int64) bool) {
		for p := range ledger.Periods {
			if d.own[p] != 0 && !yield(p, d.own[p]) {
				return
			}
			other := d.others[p]
			if other != 0 && (standing && p != policy.Total || !v.isSpent(p, other)) && !yield(p, other) {
				return
			}
		}
	}
}

// lossDivisor says that a node holds at most half a percent of a quota.
const lossDivisor = 200

// maxSpare returns the most that the account may hold, and so lose.
func (d *demand) maxSpare(v *localView, standing bool) int64 {
	most := int64(math.MaxInt64)
	for _, quota := range d.quotas(v, standing) {
		most = min(most, quota/lossDivisor)
	}
	return most
}
