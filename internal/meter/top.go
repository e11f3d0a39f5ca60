package meter

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Snapshot is the state of a license on one meter after its latest request.
type Snapshot struct {
	ledger.Key
	// Quota is the one with the largest share used. Its Kind is "" if there is none.
	Quota LimitState
	// Expires is in Unix seconds, and not above zero if the license does not expire.
	Expires int64
	// Seen is the Unix microseconds of the latest request.
	Seen int64
}

// Share returns the part of the quota that is consumed, from 0 to 1.
func (snap *Snapshot) Share() float64 {
	if snap.Quota.Max == 0 {
		return 1
	}
	return 1 - float64(snap.Quota.Remaining)/float64(snap.Quota.Max)
}

// Snapshots yields each account in memory, and changes none. It holds one shard
// at a time, and none while it yields.
func (m *Meter) Snapshots(yield func(Snapshot) bool) {
	var batch []Snapshot
	now := m.config.Now()
	for i := range m.shards {
		s := &m.shards[i]
		batch = batch[:0]
		s.Lock()
		for a := range s.all {
			if a.syncedAt != 0 || len(a.limits) == 0 { // otherwise its row is still unread
				batch = append(batch, a.snapshot(now))
			}
		}
		s.Unlock()
		for _, snap := range batch {
			if !yield(snap) {
				return
			}
		}
	}
}

func (a *account) snapshot(now time.Time) Snapshot {
	snap := Snapshot{Key: a.key, Expires: a.expires, Seen: a.lastRequest}
	for i := range a.limits {
		if l := &a.limits[i]; l.Kind == policy.Quota {
			next := Snapshot{Quota: a.limitState(l, a.remaining(l, now), now)}
			if !next.periodEnded(now) && (snap.Quota.Kind == "" || next.Share() > snap.Share()) {
				snap.Quota = next.Quota
			}
		}
	}
	return snap
}

// periodEnded reports whether the quota's period has ended.
func (snap *Snapshot) periodEnded(now time.Time) bool {
	return !snap.Quota.Reset.IsZero() && !now.Before(snap.Quota.Reset)
}

const (
	// topKept bounds each list of [TopLicenses].
	topKept = 100
	// expiredKept is how long a license stays listed after its expiry.
	expiredKept = 7 * 24 * time.Hour
)

// TopLicenses are the licenses nearest the end of a quota and nearest their expiry.
// They stay listed after they are evicted from the meter. The zero value is
// ready, and is safe for concurrent use.
type TopLicenses struct {
	mu               sync.Mutex
	fullest, soonest []Snapshot
}

// Top returns the first n of each list.
func (l *TopLicenses) Top(n int) (fullest, soonest []Snapshot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.fullest[:min(n, len(l.fullest))]), slices.Clone(l.soonest[:min(n, len(l.soonest))])
}

// Update ranks the accounts that m has in memory. Calls must not overlap.
func (l *TopLicenses) Update(m *Meter) {
	now := m.config.Now()
	fullest := ranking{
		name:     func(snap Snapshot) ledger.Key { return snap.Key },
		eligible: func(snap Snapshot) bool { return snap.Quota.Kind != "" && !snap.periodEnded(now) },
		rank:     func(snap Snapshot) float64 { return -snap.Share() },
	}
	soonest := ranking{
		name:     func(snap Snapshot) ledger.Key { return ledger.Key{License: snap.License} },
		eligible: func(snap Snapshot) bool { return snap.Expires > now.Add(-expiredKept).Unix() },
		rank:     func(snap Snapshot) float64 { return float64(snap.Expires) },
	}
	wereFullest, wereSoonest := l.Top(topKept)
	fullest.resume(wereFullest)
	soonest.resume(wereSoonest)
	for snap := range m.Snapshots {
		fullest.offer(snap)
		if snap.Meter != ledger.ExternalMeter { // its requests carry no expiry
			soonest.offer(snap)
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fullest, l.soonest = fullest.finish(), soonest.finish()
}

// A ranking keeps the snapshots of lowest rank, one for each name.
type ranking struct {
	name     func(Snapshot) ledger.Key
	eligible func(Snapshot) bool
	rank     func(Snapshot) float64
	// previous is the last round's list. A newer snapshot replaces an entry, eligible or not.
	previous map[ledger.Key]Snapshot
	top      []Snapshot
}

func (r *ranking) resume(list []Snapshot) {
	r.previous = make(map[ledger.Key]Snapshot, len(list))
	for _, snap := range list {
		r.previous[r.name(snap)] = snap
	}
}

func (r *ranking) offer(snap Snapshot) {
	if old, listed := r.previous[r.name(snap)]; !listed {
		r.insert(snap)
	} else if snap.Seen >= old.Seen {
		r.previous[r.name(snap)] = snap
	}
}

func (r *ranking) order(a, b Snapshot) int {
	if c := cmp.Compare(r.rank(a), r.rank(b)); c != 0 {
		return c
	}
	return cmp.Or(cmp.Compare(a.License, b.License), cmp.Compare(a.Meter, b.Meter))
}

func (r *ranking) insert(snap Snapshot) {
	if !r.eligible(snap) || len(r.top) == topKept && r.order(snap, r.top[topKept-1]) >= 0 {
		return
	}
	if i := slices.IndexFunc(r.top, func(t Snapshot) bool { return r.name(t) == r.name(snap) }); i >= 0 {
		if r.top[i].Seen > snap.Seen {
			return
		}
		r.top = slices.Delete(r.top, i, i+1)
	}
	i, _ := slices.BinarySearchFunc(r.top, snap, r.order)
	r.top = slices.Insert(r.top, i, snap)
	r.top = r.top[:min(len(r.top), topKept)]
}

func (r *ranking) finish() []Snapshot {
	for _, snap := range r.previous {
		r.insert(snap)
	}
	return r.top
}
