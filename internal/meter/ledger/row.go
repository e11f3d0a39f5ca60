// Package ledger is the durable side of counting: one [Row] for each license
// and meter, and the [Store] that keeps rows. All arithmetic is here, so a
// store only has to replace a row's bytes in one step.
//
// A node reports a [Holder]: what it has used so far, and a ceiling up to which
// it may go on without asking. What lies under a ceiling is barred to all
// others, also after the node has died, so a quota is never exceeded. Claims
// are running totals, so one that is repeated after a lost reply counts once.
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

// SamePeriod reports whether h and other lie in one period of kind p.
func (h Hour) SamePeriod(p policy.Period, other Hour, anchor int) bool {
	if h == other {
		return true
	}
	start, _ := p.Bounds(h.Time(), anchor)
	otherStart, _ := p.Bounds(other.Time(), anchor)
	return start.Equal(otherStart)
}

// Counts has a number of units for each kind of period.
type Counts [Periods]int64

// A Row is all that is current about one license on one meter.
type Row struct {
	// Hour is the latest that any node has seen. The counts are of the periods
	// that hold it, and it never goes back.
	Hour Hour
	// Anchor is the day of the month on which the license was first issued.
	Anchor int
	// Hourly keeps each past hour as well as each past day.
	Hourly bool
	Used   Counts
	// Lost is what dead nodes held. It counts against quotas, but is not usage.
	Lost Counts
	// Hits are those of nodes that no longer have a claim.
	Hits    Hits
	Holders []Holder
	// Imports says how much of Used and Lost came from other stores.
	Imports []Import
	// External is set only on [ExternalMeter].
	External ExternalCount

	// Past is the usage that has left the row since it was read.
	Past []Past
}

// A Holder is one node's part in a row.
type Holder struct {
	Node uint64
	// Epoch changes when the node has forgotten the license and starts anew.
	Epoch  uint64
	Seen   int64 // Unix microseconds
	Slots  int64
	Hits   Hits
	Leases []Lease
}

// A Lease is a node's use of one hour.
type Lease struct {
	Hour          Hour
	Used, Ceiling int64
	// Recorded is the part of Used that the node knows to be in the row. It is
	// not stored, and matters only if the claim was given up for dead.
	Recorded int64
}

// Past is usage in an hour or a day that is over.
type Past struct {
	Period policy.Period
	Start  Hour
	Used   int64
}

// Advance moves the row to the periods that hold hour, if that is later.
func (r *Row) Advance(hour Hour) {
	if hour <= r.Hour {
		return
	}
	for p := range Periods {
		if !hour.SamePeriod(p, r.Hour, r.Anchor) {
			r.archive(p, r.Hour, r.Used[p])
			r.Used[p], r.Lost[p] = 0, 0
		}
	}
	r.Hour = hour
}

func (r *Row) archive(p policy.Period, hour Hour, used int64) {
	switch {
	case used == 0:
	case p == policy.Day:
		r.Past = append(r.Past, Past{p, hour - hour%24, used})
	case p == policy.Hour && r.Hourly:
		r.Past = append(r.Past, Past{p, hour, used})
	}
}

// Record adds units that were used in hour.
func (r *Row) Record(hour Hour, units int64) {
	r.Advance(hour)
	for p := range Periods {
		if hour.SamePeriod(p, r.Hour, r.Anchor) {
			r.Used[p] += units
		} else {
			r.archive(p, hour, units)
		}
	}
}

// RemoveHolder records the usage in c that is new, and removes the node's claim.
func (r *Row) RemoveHolder(c Holder) {
	var old Holder
	if i := slices.IndexFunc(r.Holders, func(o Holder) bool { return o.Node == c.Node }); i >= 0 {
		old = r.Holders[i]
		r.Holders = slices.Delete(r.Holders, i, i+1)
		if old.Epoch != c.Epoch {
			r.Hits, old = r.Hits.Merged(old.Hits, c.Seen), Holder{}
		}
	}
	for _, l := range c.Leases {
		if i := slices.IndexFunc(old.Leases, func(o Lease) bool { return o.Hour == l.Hour }); i >= 0 {
			l.Recorded = old.Leases[i].Used
		}
		r.Record(l.Hour, max(l.Used-l.Recorded, 0))
	}
}

// ExpireLeases gives up the claims that were last seen before the given time.
func (r *Row) ExpireLeases(before, now int64) {
	r.Holders = slices.DeleteFunc(r.Holders, func(c Holder) bool {
		if c.Seen >= before {
			return false
		}
		r.Hits = r.Hits.Merged(c.Hits, now)
		r.addHeld(&r.Lost, c)
		return true
	})
	r.Hits = r.Hits.Merged(nil, now)
}

func (r *Row) addHeld(to *Counts, c Holder) {
	for _, l := range c.Leases {
		for p := range Periods {
			if l.Ceiling > l.Used && l.Hour.SamePeriod(p, r.Hour, r.Anchor) {
				to[p] += l.Ceiling - l.Used
			}
		}
	}
}

// Held returns what the claims may still use.
func (r *Row) Held() (held Counts) {
	for _, c := range r.Holders {
		r.addHeld(&held, c)
	}
	return held
}

// SlotTTL is how long a claim's slots stay taken if its node falls silent.
const SlotTTL = 8 * time.Second

// Activity returns the recent requests and the taken slots of all claims.
func (r *Row) Activity(now int64) (hits Hits, slots int64) {
	hits = r.Hits.Merged(nil, now)
	for _, c := range r.Holders {
		hits = hits.Merged(c.Hits, now)
		if now-c.Seen < SlotTTL.Microseconds() {
			slots += c.Slots
		}
	}
	return hits, slots
}
