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

// A localView is one node's copy of a row: its own part as it is now, and the rest as of
// the last sync.
type localView struct {
	hour  ledger.Hour // never goes back
	cycle ledger.Cycle
	// syncedAt is the Unix microseconds of the latest write that is known to be stored.
	syncedAt int64
	// syncedIn is the run that made that write, in a fleet.
	syncedIn uint64
	// standing is set if the stored holder has [ledger.Standing].
	standing bool

	// The rest.
	taken      ledger.Counts // used, lost or held
	held       ledger.Counts // the part of taken that live nodes hold, and may give back
	otherHits  ledger.Hits
	otherSlots int32
	// priced is nil unless the row has pricing.
	priced *pricedView

	// The node's own. The last lease is for hour.
	slots  int32
	leases []lease
	hits   ledger.Hits
}

type lease struct {
	ledger.Lease
	// granted is the ceiling in the stored row.
	granted int64
	// sent is Used as the latest write that may have reached the store had it.
	sent int64
	// reserved is held by the open requests, which have yet to commit.
	reserved, open int64
}

func (l *lease) spare() int64 { return max(l.Ceiling-l.Used-l.reserved, 0) }

// isSettled reports whether l has no request in flight, and the row has all of its usage.
func (l *lease) isSettled() bool { return l.open == 0 && l.Used == l.Recorded }

// dropLeases counts those that match, which are settled, among the rest.
func (v *localView) dropLeases(match func(*lease) bool) {
	v.leases = slices.DeleteFunc(v.leases, func(l lease) bool {
		if !match(&l) {
			return false
		}
		for p := range ledger.Periods {
			if v.cycle.SamePeriod(p, l.Hour, v.hour) {
				v.taken[p] += l.Used
			}
		}
		return true
	})
}

func (v *localView) current() *lease { return &v.leases[len(v.leases)-1] }

// advance starts a lease for hour, if that is later. It gets what the last one had to
// spare only if that stands.
func (v *localView) advance(hour ledger.Hour) {
	if len(v.leases) > 0 && hour <= v.hour {
		return
	}
	for p := range ledger.Periods {
		if v.taken[p]|v.held[p] != 0 && !v.cycle.SamePeriod(p, hour, v.hour) {
			v.taken[p], v.held[p] = 0, 0
		}
	}
	v.priced = v.priced.advanced(v.cycle, v.hour, hour)
	next := lease{Lease: ledger.Lease{Hour: hour}}
	if v.standing && hour <= ledger.HourOf(time.UnixMicro(v.syncedAt))+ledger.StandsFor {
		last := v.current()
		next.Ceiling = last.spare()
		last.Ceiling -= next.Ceiling
	}
	v.hour = hour
	v.leases = append(v.leases, next)
}

// startCycle gives a license that has had no request the months of r.
func (v *localView) startCycle(r *Request) {
	if v.cycle.Anchor == 0 {
		v.cycle.Anchor = r.IssuedAt.UTC().Day()
	}
}

// sumOwn sums part over the leases in the current period.
func (v *localView) sumOwn(p policy.Period, part func(*lease) int64) (sum int64) {
	for i := range v.leases {
		if l := &v.leases[i]; v.cycle.SamePeriod(p, l.Hour, v.hour) {
			sum += part(l)
		}
	}
	return sum
}

func reserved(l *lease) int64   { return l.reserved }
func charged(l *lease) int64    { return l.Used + l.reserved }
func unrecorded(l *lease) int64 { return l.Used - l.Recorded }

// remaining returns what one of r's limits still allows, which is negative if it is overdrawn.
func (v *localView) remaining(r *Request, l *policy.Limit, now time.Time) int64 {
	switch l.Kind {
	case policy.Rate:
		own, _ := v.hits.Count(l.Window, now.UnixMicro())
		others, _ := v.otherHits.Count(l.Window, now.UnixMicro())
		return l.Max - own - others
	case policy.Concurrency:
		return l.Max - int64(v.slots) - int64(v.otherSlots)
	default:
		if v.isPriced(r.Limits) {
			return v.capacity(l)
		}
		return v.unleased(l.Period, l.Max)
	}
}

// unleased returns what this node could have of a quota without asking the others.
func (v *localView) unleased(p policy.Period, quota int64) int64 {
	left := quota - v.taken[p] - v.sumOwn(p, charged)
	if v.priced != nil {
		left += v.priced.used[p].FromCredit
	}
	return left
}

// isSpent reports whether a quota has nothing left on any node.
func (v *localView) isSpent(p policy.Period, quota int64) bool {
	return v.unleased(p, quota)+v.held[p] <= 0
}

// isShort reports whether r, which has no refusal, needs units that other nodes hold.
func (v *localView) isShort(r *Request, now time.Time) bool {
	return r.Cost > 0 && slices.ContainsFunc(r.Limits, func(l policy.Limit) bool {
		return l.Kind == policy.Quota && v.remaining(r, &l, now) < r.Cost
	})
}

// takesOthersLeases reports whether r would use up units of another block's quota that other
// nodes hold. They would go on admitting requests under that quota after it is spent.
func (v *localView) takesOthersLeases(r *Request) bool {
	for p := range ledger.Periods {
		if quota := r.OtherQuotas[p]; r.Cost > 0 && quota != 0 && v.held[p] > 0 && v.unleased(p, quota) < r.Cost && !v.isSpent(p, quota) {
			return true
		}
	}
	return false
}

func (v *localView) limitState(l *policy.Limit, left int64, now time.Time) LimitState {
	s := LimitState{Limit: *l, Remaining: max(left, 0)}
	switch micros := now.UnixMicro(); {
	case l.Ceiling() == 0 || l.Kind == policy.Quota && l.Period == policy.Total:
	case l.Kind == policy.Concurrency:
		s.Reset = now.Add(time.Second)
	case l.Kind != policy.Rate:
		_, end := v.cycle.Bounds(l.Period, v.hour)
		s.Reset = end.Time()
	case left < 0:
		s.Reset = now.Add(v.hits.Merged(v.otherHits, micros).Wait(l.Window, 1-left, micros))
	default:
		_, own := v.hits.Count(l.Window, micros)
		_, others := v.otherHits.Count(l.Window, micros)
		s.Reset = time.UnixMicro(min(own, others)).Add(l.Window)
	}
	return s
}

// refusal returns the limit that blocks r for longest, or nil if none does. What other
// nodes may give back counts as left.
func (v *localView) refusal(r *Request, now time.Time) (worst *Exceeded) {
	for i := range r.Limits {
		l := &r.Limits[i]
		need := r.need(l)
		left := v.remaining(r, l, now)
		if l.Kind == policy.Quota && left < need {
			left += v.recallable(l.Period)
		}
		if need == 0 || left >= need {
			continue
		}
		s := &Exceeded{LimitState: v.limitState(l, left, now), Left: max(left, 0)}
		if p := v.pricing(); l.Kind == policy.Quota && v.isPriced(r.Limits) {
			own := v.quotaLeft(l) + v.held[l.Period]
			s.Remaining = min(max(own, 0), s.Left)
			s.Credits = max(p.credits+min(own, 0), 0)
			s.HasCredits, s.Granted = p.granted > 0, p.granted
		}
		if need-s.Credits > l.Ceiling() {
			s.Reset = time.Time{}
		}
		if worst == nil || !worst.Reset.IsZero() && (s.Reset.IsZero() || s.Reset.After(worst.Reset)) {
			worst = s
		}
	}
	return worst
}

// charge counts r under all of its limits.
func (v *localView) charge(r *Request, now time.Time) {
	v.current().reserved += r.Cost
	v.current().open++
	for i := range r.Limits {
		switch l := &r.Limits[i]; l.Kind {
		case policy.Rate:
			v.hits.Add(l.Window, now.UnixMicro())
		case policy.Concurrency:
			v.slots++
		default:
		}
	}
}

// nearest returns the quota or rate that allows the fewest more requests like r.
func (v *localView) nearest(r *Request, now time.Time) LimitState {
	var near *policy.Limit
	fewest, nearLeft := int64(math.MaxInt64), int64(0)
	for i := range r.Limits {
		if l := &r.Limits[i]; l.Kind != policy.Concurrency {
			left := v.remaining(r, l, now)
			requests := left / max(r.need(l), 1)
			if l.Kind == policy.Quota && v.isPriced(r.Limits) {
				left = v.quotaLeft(l)
			}
			r.Levels.update(l, left)
			if requests < fewest {
				near, fewest, nearLeft = l, requests, left
			}
		}
	}
	if near == nil {
		return LimitState{}
	}
	return v.limitState(near, nearLeft, now)
}

// holder returns v's own part, with its leases appended to buf. It shares memory with v.
func (v *localView) holder(node, epoch uint64, seen int64, buf []ledger.Lease) ledger.Holder {
	h := ledger.Holder{Node: node, Epoch: epoch, Seen: seen, Slots: int64(v.slots), Hits: v.hits, Leases: buf}
	for _, l := range v.leases {
		l.Ceiling = max(l.Ceiling, charged(&l))
		h.Leases = append(h.Leases, l.Lease)
	}
	return h
}

// syncFrom takes the rest from row, from which v's own holder has been removed. held
// is what the other holders may give back.
func (v *localView) syncFrom(row *ledger.Row, now time.Time, held ledger.Counts) {
	v.cycle = row.Cycle.Latest()
	v.advance(row.Hour)
	v.held, v.priced = held, newPricedView(row)
	leased := row.Held(everyHolder)
	for p := range ledger.Periods {
		v.taken[p] = row.Used[p] + row.Lost[p] + leased[p] - v.sumOwn(p, func(l *lease) int64 { return l.Used })
	}
	v.taken[policy.Total] += row.External.Foreign
	hits, slots := row.Activity(now.UnixMicro())
	v.otherHits, v.otherSlots = hits, int32(min(slots, math.MaxInt32))
}

func everyHolder(*ledger.Holder) bool { return true }

// cloneOwn returns a deep copy of v's own part.
func (v *localView) cloneOwn(now time.Time) localView {
	return localView{
		hour: v.hour, cycle: v.cycle, syncedAt: v.syncedAt, syncedIn: v.syncedIn, standing: v.standing,
		leases: slices.Clone(v.leases), hits: v.hits.Merged(nil, now.UnixMicro()), slots: v.slots,
	}
}
