// Package ledger is the durable side of counting: one [Row] for each license and meter,
// and the [Store] that keeps rows. All arithmetic is here, so a store only has to
// replace a row's bytes atomically.
//
// Each node has a [Holder] in the row: what it has used so far, and a ceiling up to
// which it may go on without a write. No other node gets the units under a ceiling, even
// after their holder has died, so a quota is never exceeded. A holder has running
// totals, so a write that is repeated after a lost reply counts once.
package ledger

import (
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

// Periods is how many kinds of period a row counts in.
const Periods = policy.Total + 1

// An Hour counts from the Unix epoch. Every period is made of whole hours.
type Hour int64

// HourOf returns the hour that holds t.
func HourOf(t time.Time) Hour { return Hour(t.Unix() / 3600) }

// Time returns the start of the hour.
func (h Hour) Time() time.Time { return time.Unix(int64(h)*3600, 0).UTC() }

// Counts has a number of units for each kind of period.
type Counts [Periods]int64

// A Row is all that is current about one license on one meter.
type Row struct {
	// Hour is the latest that any node has seen. The counts are of the periods
	// that hold it, and it never goes back.
	Hour Hour
	Cycle
	// Hourly keeps each past hour as well as each past day.
	Hourly bool
	Used   Counts
	// Lost is what dead nodes held. It counts against quotas, but is not usage.
	Lost Counts
	// Hits are those of nodes that are no longer holders.
	Hits    Hits
	Holders []Holder
	// Imports says how much of Used and Lost came from other stores.
	Imports []Import
	// External is set only on [ExternalMeter].
	External ExternalCount
	// Pricing is nil unless the license has had credits or overage.
	Pricing *Pricing
	// Reports is empty unless the usage is billed through a payment provider.
	Reports []Report

	// Past is the usage that has left the row since it was read.
	Past []Past
}

// A Holder is one node's part in a row.
type Holder struct {
	Node uint64
	// Epoch changes when the node has evicted the license and starts again.
	Epoch  uint64
	Seen   int64 // Unix microseconds
	Slots  int64
	Hits   Hits
	Leases []Lease
	Flags  Flags
}

// Flags say how a holder's leases are meant.
type Flags uint64

const (
	// Standing lets the spare units of the last lease be used for [StandsFor] hours past its own.
	// It is for a store with one node, whose runs are on record; see [Expiry].
	Standing Flags = 1 << iota
	// NoSpare says that requests in flight have all that the holder has not used, so a recall
	// would bring nothing. Its node writes again before it answers a request that it refunds.
	NoSpare
	// Waiting says that the node has a request which needs others' spare units, so they must lease none.
	Waiting
	// hasRuns is set only in the stored form.
	hasRuns
)

// StandsFor covers a customer who calls once a month.
const StandsFor Hour = 35 * 24

// Lease returns the lease for hour, or nil.
func (h *Holder) Lease(hour Hour) *Lease {
	if i := slices.IndexFunc(h.Leases, func(l Lease) bool { return l.Hour == hour }); i >= 0 {
		return &h.Leases[i]
	}
	return nil
}

// A Lease is a node's use of one hour.
type Lease struct {
	Hour          Hour
	Used, Ceiling int64
	// Recorded is the part of Used that the node knows to be in the row. It is
	// not stored, and matters only if the holder has expired.
	Recorded int64
	// Runs say under which tariffs the units were used; any before the first had no quota.
	// Copies of a lease share them, so they are never changed in place.
	Runs []Run
}

// Past is usage in an hour or a day that is over.
type Past struct {
	Period policy.Period
	Start  Hour
	Used   int64
	// Part says which of the period's units Used is.
	Part Part
}

// Advance moves the row to the periods that hold hour, if that is later.
func (r *Row) Advance(hour Hour) {
	if hour <= r.Hour {
		return
	}
	for p := range Periods {
		if !r.SamePeriod(p, hour, r.Hour) {
			r.archive(p, r.Hour, r.Tally(p))
			r.setTally(p, Tally{})
			r.Lost[p] = 0
		}
	}
	r.Hour = hour
}

// archive adds to a period that is over.
func (r *Row) archive(p policy.Period, hour Hour, t Tally) {
	if r.Pricing != nil && t != (Tally{}) {
		r.closed(p, hour).Add(t)
	}
	if p == policy.Day || p == policy.Hour && r.Hourly {
		r.Past = appendPast(r.Past, p, hour, t)
	}
}

// Latest returns the row's current day and hour, which are not yet in its past.
func (r *Row) Latest() []Past {
	return appendPast(appendPast(nil, policy.Day, r.Hour, r.Tally(policy.Day)), policy.Hour, r.Hour, r.Tally(policy.Hour))
}

func appendPast(past []Past, p policy.Period, hour Hour, t Tally) []Past {
	if p == policy.Day {
		hour -= hour % 24
	}
	for part := range Parts {
		if units := *t.Part(part); units != 0 {
			past = append(past, Past{p, hour, units, part})
		}
	}
	return past
}

// Record adds units that were used in hour, and need no credits and no overage.
func (r *Row) Record(hour Hour, units int64) {
	r.Advance(hour)
	r.add(hour, Tally{Used: units})
}

func (r *Row) add(hour Hour, t Tally) {
	for p := range Periods {
		r.addIn(p, hour, t)
	}
}

func (r *Row) addIn(p policy.Period, hour Hour, t Tally) {
	if r.SamePeriod(p, hour, r.Hour) {
		t.Add(r.Tally(p))
		r.setTally(p, t)
	} else {
		r.archive(p, hour, t)
	}
}

// RemoveHolder records the usage in h that is new, and removes that node's stored
// holder.
func (r *Row) RemoveHolder(h Holder) {
	var old Holder
	if i := slices.IndexFunc(r.Holders, func(o Holder) bool { return o.Node == h.Node }); i >= 0 {
		old = r.Holders[i]
		r.Holders = slices.Delete(r.Holders, i, i+1)
		if old.Epoch != h.Epoch {
			r.Hits = r.Hits.Merged(old.Hits, h.Seen)
			old = Holder{}
		}
	}
	for _, l := range h.Leases {
		if stored := old.Lease(l.Hour); stored != nil {
			l.Recorded = stored.Used
		}
		r.recordLease(&l, l.Recorded)
	}
}

// Holder returns the holder of a node, or nil.
func (r *Row) Holder(node uint64) *Holder {
	if i := slices.IndexFunc(r.Holders, func(h Holder) bool { return h.Node == node }); i >= 0 {
		return &r.Holders[i]
	}
	return nil
}

// Held returns what the holders that match may still use.
func (r *Row) Held(match func(*Holder) bool) (held Counts) {
	for i := range r.Holders {
		if h := &r.Holders[i]; match(h) {
			for _, l := range h.Leases {
				r.addSpare(&held, l)
			}
		}
	}
	return held
}

func (r *Row) addSpare(to *Counts, l Lease) {
	for p := range Periods {
		if l.Ceiling > l.Used && r.SamePeriod(p, l.Hour, r.Hour) {
			to[p] += l.Ceiling - l.Used
		}
	}
}

// SlotTTL is how long a holder's slots stay taken if its node falls silent.
const SlotTTL = 8 * time.Second

// Activity returns the recent requests and the taken slots of all holders.
func (r *Row) Activity(now int64) (hits Hits, slots int64) {
	hits = r.Hits.Merged(nil, now)
	for _, h := range r.Holders {
		hits = hits.Merged(h.Hits, now)
		if now-h.Seen < SlotTTL.Microseconds() {
			slots += h.Slots
		}
	}
	return hits, slots
}
