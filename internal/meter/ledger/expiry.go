package ledger

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/policy"
)

// An Expiry tells dead holders from live ones.
type Expiry struct {
	// Before is the Unix microseconds before which a holder that was last seen is dead,
	// unless its node is Live.
	Before int64
	Live   uint64
	// Cut has the nodes whose runs ended with their latest usage unknown, as in a power cut,
	// each with an hour by which it had. Any other node that held [Standing] leases has
	// stored all that it used, so nothing of them is lost.
	Cut map[uint64]Hour
}

// IsDead reports whether h can spend no more.
func (e Expiry) IsDead(h *Holder) bool {
	return h.Seen < e.Before && (e.Live == 0 || h.Node != e.Live)
}

// ExpireLeases removes the dead holders. What they had to spare becomes Lost.
func (r *Row) ExpireLeases(e Expiry, now int64) {
	r.Holders = slices.DeleteFunc(r.Holders, func(h Holder) bool {
		if !e.IsDead(&h) {
			return false
		}
		r.Hits = r.Hits.Merged(h.Hits, now)
		cutAt, cut := e.Cut[h.Node]
		for _, l := range h.Leases {
			switch {
			case h.Flags&Standing == 0:
			case !cut || l.Ceiling <= l.Used:
				continue
			default: // it may have been used in any hour until the cut, and only the latest periods still matter
				l.Hour = max(l.Hour, min(cutAt, l.Hour+StandsFor))
				r.Advance(l.Hour)
			}
			r.addSpare(&r.Lost, l)
		}
		return true
	})
	r.Hits = r.Hits.Merged(nil, now)
}

// Unaccounted returns the units, of all periods, that are lost or that dead holders have to spare.
func (r *Row) Unaccounted(e Expiry) int64 {
	return r.Lost[policy.Total] + r.Held(e.IsDead)[policy.Total]
}

// GiveBack frees what [Row.Unaccounted] counts. The holders stay, so that the usage of a
// node that returns is counted once.
func (r *Row) GiveBack(e Expiry) {
	r.Lost = Counts{}
	for i := range r.Holders {
		if h := &r.Holders[i]; e.IsDead(h) {
			for j := range h.Leases {
				h.Leases[j].Ceiling = h.Leases[j].Used
			}
		}
	}
}

// Recover takes back out of Lost what a lease had to spare when it expired, now that its
// node has returned and knows what became of it.
func (r *Row) Recover(expired Lease) {
	var spare Counts
	r.addSpare(&spare, expired)
	for p := range Periods {
		r.Lost[p] = max(r.Lost[p]-spare[p], 0)
	}
}
