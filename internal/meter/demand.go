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
	// tariff is nil unless credits or overage may pay for the request. It is never changed in place.
	tariff *ledger.Tariff
	// cost is 0 while no increment is wanted.
	cost int64
}

// update counts a request that v has admitted.
func (d *demand) update(r *Request, v *localView) {
	if r.Cost == 0 || !r.Limits.Has(policy.Quota) {
		return
	}
	tariff := d.tariff
	switch {
	case !v.isPriced(r.Limits):
		tariff = nil
	case !d.isFor(r):
		tariff = new(ledger.TariffOf(r.Limits, 0))
	}
	*d = demand{others: r.OtherQuotas, tariff: tariff, cost: r.Cost}
	d.own.Add(r.Limits)
}

func (d *demand) isFor(r *Request) bool {
	return d.tariff != nil && *d.tariff == ledger.TariffOf(r.Limits, 0)
}

// covers reports whether the increments were sized for l, which is one of r's, or for a stricter quota.
func (d *demand) covers(r *Request, l *policy.Limit) bool {
	if d.tariff != nil { // they may be for credits or overage, which another quota need not have
		return d.isFor(r) || l.Max > 0 && l.Overage == 0 && d.others[l.Period] == l.Max
	}
	own := d.own[l.Period]
	return own != 0 && own <= l.Max || d.others[l.Period] == l.Max
}

// A bound is something that an increment could take from, such as a quota.
type bound struct {
	period     policy.Period
	size, left int64
}

// bounds yields those of the next increment. Another block's quota that is spent is left
// out, unless the increment is to stand until it starts anew.
func (d *demand) bounds(v *localView, standing bool) func(yield func(bound) bool) {
	return func(yield func(bound) bool) {
		if d.tariff != nil && !v.pricedBounds(d.tariff, yield) {
			return
		}
		for p := range ledger.Periods {
			if own := d.own[p]; own != 0 && d.tariff == nil && !yield(bound{p, own, v.unleased(p, own)}) {
				return
			}
			other := d.others[p]
			if other != 0 && (standing && p != policy.Total || !v.isSpent(p, other)) && !yield(bound{p, other, v.unleased(p, other)}) {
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
	for b := range d.bounds(v, standing) {
		most = min(most, b.size/lossDivisor)
	}
	return most
}
