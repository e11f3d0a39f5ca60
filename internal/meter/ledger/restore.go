package ledger

import (
	"cmp"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

// Restore merges into r, a row from a store that has lost writes, a copy that a node has
// kept. The result has at least the usage of the fuller one, and counts nothing twice.
// holderTTL is how long a silent holder stays in a row.
func (r *Row) Restore(kept *Row, holderTTL time.Duration) {
	other, unreported := kept, r.Unreported()+kept.Unreported()
	reports := mergeReports(r, kept)
	if cmp.Or(cmp.Compare(kept.settled(), r.settled()), cmp.Compare(kept.Used[policy.Total], r.Used[policy.Total])) > 0 {
		other = new(*r)
		*r = *kept
		// The store has the past of the periods that its own row has left.
		r.Advance(other.Hour)
		other.Advance(r.Hour)
		r.Past = other.Past
	}
	if r.Anchor == 0 || len(other.Moves) > len(r.Moves) {
		r.Cycle = other.Cycle
	}
	r.MergeGrants(other) // its holders' usage spends them again
	r.Hourly = r.Hourly || other.Hourly
	if other.External.Sent > r.External.Sent || other.External.Sent == r.External.Sent && other.External.Reported > r.External.Reported {
		r.External = other.External
	}
	gap := r.settled() - other.settled()
	for _, h := range other.Holders {
		switch own := r.Holder(h.Node); {
		case own == nil && r.Hour >= HourOf(time.UnixMicro(h.Seen).Add(holderTTL)) && gap >= h.used():
			gap -= h.used() // it has expired, and is part of what r has settled
		case own == nil || h.follows(own):
			r.RemoveHolder(h)
			r.Holders = append(r.Holders, h)
		}
	}
	if excess := r.Unreported() - unreported; excess > 0 && r.External != (ExternalCount{}) { // the other copy has reported these
		r.External.Reported += excess
		r.External.Foreign -= excess
	}
	r.setReports(reports)
}

// settled returns the usage that is in no holder's running totals. It grows, unless a node returns
// after its holder has expired.
func (r *Row) settled() int64 {
	units := r.Used[policy.Total]
	for i := range r.Holders {
		units -= r.Holders[i].used()
	}
	return units
}

func (h *Holder) used() (units int64) {
	for _, l := range h.Leases {
		units += l.Used
	}
	return units
}

// follows reports whether h is a later state of the same node than other. The clock
// decides only where the leases cannot.
func (h *Holder) follows(other *Holder) bool {
	if h.Epoch != other.Epoch || len(h.Leases) == 0 || len(other.Leases) == 0 {
		return h.Epoch > other.Epoch
	}
	order := cmp.Or(
		cmp.Compare(h.Leases[0].Hour, other.Leases[0].Hour),
		cmp.Compare(h.Leases[len(h.Leases)-1].Hour, other.Leases[len(other.Leases)-1].Hour),
	)
	for _, l := range h.Leases {
		if o := other.Lease(l.Hour); o != nil {
			order = cmp.Or(order, cmp.Compare(l.Used, o.Used))
		}
	}
	return cmp.Or(order, cmp.Compare(h.Seen, other.Seen)) > 0
}
