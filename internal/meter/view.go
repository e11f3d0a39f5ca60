package meter

import (
	"math"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A LimitState is how much is left of one limit.
type LimitState struct {
	policy.Limit
	Remaining int64
	// Reset is when more becomes free, or zero if waiting does not help.
	Reset time.Time
}

// A localView is one node's picture of a row: its own part as it is now, and the
// rest as it was when the two last met.
type localView struct {
	hour   ledger.Hour // never goes back
	anchor int
	// syncedAt is the Unix microseconds of the latest write that is known to be stored.
	syncedAt int64

	// The rest.
	taken      ledger.Counts // used, lost or held
	otherHits  ledger.Hits
	otherSlots int32

	// The node's own. The last lease is for hour.
	slots  int32
	leases []lease
	hits   ledger.Hits
}

type lease struct {
	ledger.Lease
	// reserved is reserved by requests that have yet to settle.
	reserved int64
}

func (l *lease) spare() int64 { return max(l.Ceiling-l.Used-l.reserved, 0) }

func (b *localView) current() *lease { return &b.leases[len(b.leases)-1] }

// advance starts a lease for hour, if that is later. What the last one had to
// spare cannot be used any more.
func (b *localView) advance(hour ledger.Hour) {
	if len(b.leases) > 0 && hour <= b.hour {
		return
	}
	for p := range ledger.Periods {
		if b.taken[p] != 0 && !hour.SamePeriod(p, b.hour, b.anchor) {
			b.taken[p] = 0
		}
	}
	b.hour = hour
	b.leases = append(b.leases, lease{Lease: ledger.Lease{Hour: hour}})
}

// sumOwn sums part over the leases in the current period.
func (b *localView) sumOwn(p policy.Period, part func(*lease) int64) (sum int64) {
	for i := range b.leases {
		if l := &b.leases[i]; l.Hour.SamePeriod(p, b.hour, b.anchor) {
			sum += part(l)
		}
	}
	return sum
}

func charged(l *lease) int64 { return l.Used + l.reserved }

// remaining returns what remains of l, which is negative if it is overdrawn.
func (b *localView) remaining(l *policy.Limit, now time.Time) int64 {
	switch l.Kind {
	case policy.Rate:
		own, _ := b.hits.Count(l.Window, now.UnixMicro())
		others, _ := b.otherHits.Count(l.Window, now.UnixMicro())
		return l.Max - own - others
	case policy.Concurrency:
		return l.Max - int64(b.slots) - int64(b.otherSlots)
	default:
		return l.Max - b.taken[l.Period] - b.sumOwn(l.Period, charged)
	}
}

func (b *localView) limitState(l *policy.Limit, left int64, now time.Time) LimitState {
	s := LimitState{Limit: *l, Remaining: max(left, 0)}
	switch micros := now.UnixMicro(); {
	case l.Max == 0:
	case l.Kind == policy.Concurrency:
		s.Reset = now.Add(time.Second)
	case l.Kind != policy.Rate:
		_, s.Reset = l.Period.Bounds(b.hour.Time(), b.anchor)
	case left < 0:
		s.Reset = now.Add(b.hits.Merged(b.otherHits, micros).Wait(l.Window, 1-left, micros))
	default:
		_, own := b.hits.Count(l.Window, micros)
		_, others := b.otherHits.Count(l.Window, micros)
		s.Reset = time.UnixMicro(min(own, others)).Add(l.Window)
	}
	return s
}

// refusal returns the limit that bars r for longest, or nil if none does.
func (b *localView) refusal(r *Request, now time.Time) (worst *Exceeded) {
	for i := range r.Limits {
		l := &r.Limits[i]
		need := r.need(l)
		left := b.remaining(l, now)
		if need == 0 || left >= need {
			continue
		}
		s := b.limitState(l, left, now)
		if need > l.Max {
			s.Reset = time.Time{}
		}
		if worst == nil || !worst.Reset.IsZero() && (s.Reset.IsZero() || s.Reset.After(worst.Reset)) {
			worst = &Exceeded{s}
		}
	}
	return worst
}

// charge charges r under all of its limits.
func (b *localView) charge(r *Request, now time.Time) {
	b.current().reserved += r.Cost
	for i := range r.Limits {
		switch l := &r.Limits[i]; l.Kind {
		case policy.Rate:
			b.hits.Add(l.Window, now.UnixMicro())
		case policy.Concurrency:
			b.slots++
		default:
		}
	}
}

// nearest returns the quota or rate that allows the fewest more requests like r.
func (b *localView) nearest(r *Request, now time.Time) LimitState {
	var near *policy.Limit
	fewest, nearLeft := int64(math.MaxInt64), int64(0)
	for i := range r.Limits {
		if l := &r.Limits[i]; l.Kind != policy.Concurrency {
			left := b.remaining(l, now)
			r.Marks.observe(l, left)
			if requests := left / max(r.need(l), 1); requests < fewest {
				near, fewest, nearLeft = l, requests, left
			}
		}
	}
	if near == nil {
		return LimitState{}
	}
	return b.limitState(near, nearLeft, now)
}

// holder returns b's own part, with its leases in room. It shares memory with b.
func (b *localView) holder(node, epoch uint64, seen int64, room []ledger.Lease) ledger.Holder {
	c := ledger.Holder{Node: node, Epoch: epoch, Seen: seen, Slots: int64(b.slots), Hits: b.hits, Leases: room}
	for _, l := range b.leases {
		l.Ceiling = max(l.Ceiling, charged(&l))
		c.Leases = append(c.Leases, l.Lease)
	}
	return c
}

// syncFrom takes the rest from row, from which b's own claim has been withdrawn.
func (b *localView) syncFrom(row *ledger.Row, now time.Time) {
	b.anchor = row.Anchor
	b.advance(row.Hour)
	held := row.Held()
	for p := range ledger.Periods {
		b.taken[p] = row.Used[p] + row.Lost[p] + held[p] - b.sumOwn(p, func(l *lease) int64 { return l.Used })
	}
	b.taken[policy.Total] += row.External.Foreign
	hits, slots := row.Activity(now.UnixMicro())
	b.otherHits, b.otherSlots = hits, int32(min(slots, math.MaxInt32))
}

// cloneOwn returns a copy that shares no memory with b, without the rest.
func (b *localView) cloneOwn(now time.Time) localView {
	return localView{hour: b.hour, anchor: b.anchor, syncedAt: b.syncedAt, leases: slices.Clone(b.leases), hits: b.hits.Merged(nil, now.UnixMicro()), slots: b.slots}
}
