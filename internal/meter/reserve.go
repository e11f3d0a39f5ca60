package meter

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Request asks to use Cost units of each quota, and one of each other limit.
// With no limits it is only counted, and never waits or fails.
type Request struct {
	Key ledger.Key
	// IssuedAt sets where the license's own months begin, when it is first seen.
	IssuedAt time.Time
	Limits   policy.Limits
	Cost     int64
	// Reading is the issuer's own count, if any. What it holds beyond the uses
	// that were reported to it counts against a total quota.
	Reading ledger.Reading
	// Expires is the license's expiry in Unix seconds, if above zero. It is only
	// kept for [Meter.Snapshots].
	Expires int64
	// Marks is set when the request is admitted.
	Marks Marks
}

func (r *Request) need(l *policy.Limit) int64 {
	if l.Kind == policy.Rate || l.Kind == policy.Concurrency {
		return 1
	}
	return r.Cost
}

// Exceeded is the error for a request that a limit bars. Nothing was charged.
type Exceeded struct{ LimitState }

func (e *Exceeded) Error() string { return "over the " + string(e.Kind) + " of " + e.String() }

// A waiter is a request that only the store can decide. Without a ticket it
// only waits for the next write.
type waiter struct {
	reservation *Reservation
	request     Request
	err         error
	done        chan struct{}
}

var errSlow = errors.New("the store is slow to answer")

// Reserve charges t.Request under all of its limits or under none. After nil,
// [Reservation.Close] must follow. An error other than [*Exceeded] means that the
// request could not be counted.
func (m *Meter) Reserve(ctx context.Context, t *Reservation, now time.Time) error {
	a := m.account(&t.Request)
	a.limits, a.expires = t.Limits, t.Expires
	if len(a.waiters) == 0 || len(t.Limits) == 0 {
		if decided, err := m.decide(a, t, now); decided {
			a.shard.Unlock()
			return err
		}
	}
	return m.await(ctx, a, t)
}

// decide settles t from memory, if that is safe.
func (m *Meter) decide(a *account, t *Reservation, now time.Time) (decided bool, err error) {
	// What other nodes had used and held this long ago is still taken for true.
	const fresh = 250 * time.Millisecond

	micros := now.UnixMicro()
	a.advance(ledger.HourOf(now))
	if a.lastRequest = micros; len(a.leases) > 1 {
		a.flushSoon()
	}
	if len(t.Limits) > 0 && a.syncedAt == 0 || a.isNewReading(t.Reading) {
		return false, nil
	}
	stale := m.config.Fleet != nil && max(micros-a.syncedAt, a.syncedAt-micros) >= fresh.Microseconds()
	if refused := a.refusal(&t.Request, now); refused != nil {
		return m.config.Fleet == nil || refused.Kind != policy.Concurrency && !stale, refused
	}
	var hurry bool
	for i := range t.Limits {
		switch l := &t.Limits[i]; {
		case l.Kind == policy.Quota:
			spare := a.current().spare() - t.Cost
			if m.config.Fleet != nil && t.Cost > 0 && !covers(a.demand.quotas, t.Limits) { // the block is for looser quotas
				if !stale { // the store is in reach, so the write can give it back at once
					a.block = 0
				}
				return false, nil
			}
			if spare < 0 {
				return false, nil
			}
			hurry = hurry || spare < a.block/2
		case m.config.Fleet == nil:
		case l.Kind == policy.Concurrency:
			return false, nil
		default:
			// Each node may get this far ahead of what the others know, which
			// keeps the fleet within a twelfth of the rate.
			slack := l.Max / int64(12*m.config.Fleet.Size())
			if int64(a.newHits) >= slack {
				return false, nil
			}
			hurry = hurry || int64(a.newHits) >= slack/2
		}
	}
	m.admit(a, t, now)
	if hurry {
		m.flushNow(a)
	}
	return true, nil
}

// isNewReading reports whether the row has yet to hear of r.
func (a *account) isNewReading(r ledger.Reading) bool {
	return r.At > a.reading.At || r.At == a.reading.At && r.Uses > a.reading.Uses
}

func (m *Meter) admit(a *account, t *Reservation, now time.Time) {
	a.charge(&t.Request, now)
	a.inFlight++
	if t.Cost > 0 && t.Limits.Has(policy.Quota) {
		a.demand.observe(&t.Request, m.config.Fleet != nil, now)
	}
	if t.Limits.Has(policy.Rate) {
		a.newHits++
		m.saveProgress(a)
	}
	t.meter, t.account, t.hour, t.committed = m, a, a.hour, false
	t.Nearest = a.nearest(&t.Request, now)
}

// await queues t, and unlocks the shard that the caller holds.
func (m *Meter) await(ctx context.Context, a *account, t *Reservation) error {
	w := &waiter{reservation: t, done: make(chan struct{})}
	if t != nil {
		w.request = t.Request
	}
	a.waiters = append(a.waiters, w)
	m.flushNow(a)
	a.shard.Unlock()

	timeout := diskTimeout
	if m.config.Fleet != nil {
		timeout = m.config.Fleet.Timeout()
	}
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-w.done:
		return w.err
	case <-timer.C:
	case <-ctx.Done():
	}
	a.shard.Lock()
	defer a.shard.Unlock()
	i := slices.Index(a.waiters, w)
	if i < 0 {
		return w.err
	}
	a.waiters = slices.Delete(a.waiters, i, i+1)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return m.decideOffline(a, t, errSlow, m.config.Now())
}

// decideOffline decides on a request that the store has failed.
func (m *Meter) decideOffline(a *account, t *Reservation, cause error, now time.Time) error {
	if t == nil {
		return cause
	}
	a.advance(ledger.HourOf(now))
	allow := !t.Limits.Has(policy.Quota) // the others are kept in memory anyway
	if m.config.Fleet != nil {
		allow = m.config.Fleet.AllowOnError()
	}
	// The other nodes' slots may long be free. They are no reason to give the
	// client for a request that is denied anyway, and they lapse as in the store.
	if !allow || now.UnixMicro()-a.syncedAt >= ledger.SlotTTL.Microseconds() {
		a.otherSlots = 0
	}
	if refused := a.refusal(&t.Request, now); refused != nil {
		return refused
	}
	if !allow || errors.Is(cause, ledger.ErrDamaged) {
		return cause
	}
	m.admit(a, t, now)
	return nil
}
