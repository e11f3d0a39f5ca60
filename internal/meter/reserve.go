package meter

import (
	"cmp"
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
	// CycleDay, unless it is 0, moves the start of those months to that day.
	CycleDay int
	Limits   policy.Limits
	Cost     int64
	// OtherQuotas are those that the license has in other blocks on this meter. They do
	// not limit the request, but they do limit what is leased for the next.
	OtherQuotas Quotas
	// Reading is the external counter's value, if any. What it holds beyond the uses that
	// were reported to it counts against a total quota.
	Reading ledger.Reading
	// Levels is set when the request is admitted.
	Levels Levels
}

func (r *Request) need(l *policy.Limit) int64 {
	if l.Kind == policy.Rate || l.Kind == policy.Concurrency {
		return 1
	}
	return r.Cost
}

// movesCycle reports whether r has a quota whose month does not begin on anchor.
func (r *Request) movesCycle(anchor int) bool {
	return r.CycleDay != 0 && r.CycleDay != anchor &&
		slices.ContainsFunc(r.Limits, func(l policy.Limit) bool { return l.Kind == policy.Quota && l.Period == policy.LicenseMonth })
}

// Exceeded is the error for a request that is over a limit. Nothing was charged.
type Exceeded struct {
	LimitState
	// Left is what the limit allows with credits and overage. Remaining and Credits are parts of it.
	Left, Credits int64
	// HasCredits is set if the limit is a quota, and the license has ever had any. Granted is their sum.
	HasCredits bool
	Granted    int64
}

func (e *Exceeded) Error() string { return "over the " + string(e.Kind) + " of " + e.String() }

// A waiter is a request that only the store can decide. Without a reservation it only
// waits for the next write, which makes its edit if it has one.
type waiter struct {
	reservation *Reservation
	edit        *edit
	request     Request
	err         error
	done        chan struct{}
	// began is when it came, and deadline when it stops waiting for the store.
	began, deadline time.Time
}

var errSlow = errors.New("the store is slow to answer")

// Reserve charges res.Request under all of its limits or under none. After nil,
// [Reservation.Close] must follow. An error other than [*Exceeded] means that the
// request could not be counted.
func (m *Meter) Reserve(ctx context.Context, res *Reservation, now time.Time) error {
	defer crashOnPanic()
	m.dropOverage(&res.Request)
	s := m.shardOf(res.Key.License)
	s.Lock()
	a, err := m.account(ctx, s, &res.Request)
	if err != nil {
		s.Unlock()
		return err
	}
	if len(a.waiters) == 0 || len(res.Limits) == 0 {
		if decided, err := m.decide(a, res, now, false); decided {
			a.shard.Unlock()
			return err
		}
	}
	return m.await(ctx, a, &waiter{reservation: res, request: res.Request})
}

// account returns the account for r. The caller holds its shard.
func (m *Meter) account(ctx context.Context, s *shard, r *Request) (*account, error) {
	a, err := s.find(r.Key)
	if err != nil {
		return nil, err
	}
	if a == nil {
		a = m.create(s, r.Key)
		if m.config.Run != nil && len(r.Limits) > 0 {
			m.adopt(ctx, a)
		}
	}
	a.startCycle(r)
	if a.cell == noCell && r.Limits.Has(policy.Quota) { // without one, a crash would grant its lease again
		return a, m.save(a)
	}
	return a, nil
}

// fresh is how long after a sync other nodes' usage and leases count as current.
const fresh = 250 * time.Millisecond

// decide admits or refuses res from memory, if that is safe. storeFailed says that the store could not be asked.
func (m *Meter) decide(a *account, res *Reservation, now time.Time, storeFailed bool) (decided bool, err error) {
	micros := now.UnixMicro()
	a.advance(ledger.HourOf(now))
	a.expireCredits(now)
	a.lastRequest = micros
	a.leaving = false
	if len(a.leases) > 1 || a.priced != nil && a.priced.outdated {
		a.flushDue = true
	}
	if res.CycleDay != 0 && res.CycleDay != a.cycle.Anchor {
		a.cycleDay = res.CycleDay
		a.flushDue = true
	}
	if len(res.Limits) > 0 && (a.syncedAt == 0 || res.movesCycle(a.cycle.Anchor)) || a.isNewReading(res.Reading) || !storeFailed && a.needsPricing(&res.Request) {
		return false, nil
	}
	stale := m.config.Fleet != nil && max(micros-a.syncedAt, a.syncedAt-micros) >= fresh.Microseconds()
	if refused := a.refusal(&res.Request, now); refused != nil {
		return !a.mayBeTooCareful(refused, &res.Request, now) && (m.config.Fleet == nil || refused.Kind != policy.Concurrency && !stale), refused
	}
	var urgent bool
	for i := range res.Limits {
		switch l := &res.Limits[i]; {
		case l.Kind == policy.Quota:
			if m.config.Fleet != nil && res.Cost > 0 && !a.demand.covers(&res.Request, l) { // other nodes may have spent this quota since
				return false, nil
			}
			spare := a.current().spare() - res.Cost
			leaseHolds := m.maySpend() && (storeFailed || !m.hasLapsed(&a.localView, now))
			if spare < 0 || res.Cost > 0 && (!leaseHolds || a.remaining(&res.Request, l, now) < res.Cost) {
				return false, nil
			}
			urgent = urgent || spare < a.increment/2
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
			urgent = urgent || int64(a.newHits) >= slack/2
		}
	}
	m.admit(a, res, now)
	if urgent {
		m.flushNow(a)
	}
	return true, nil
}

// mayBeTooCareful reports whether r might pass once the row has said how this node's usage is paid for.
func (a *account) mayBeTooCareful(refused *Exceeded, r *Request, now time.Time) bool {
	return a.priced != nil && refused.Kind == policy.Quota &&
		a.remaining(r, &refused.Limit, now)+a.recallable(refused.Period)+a.sumOwn(policy.Total, unrecorded) >= r.Cost
}

// maySpend reports whether spare units can be used with no write.
func (m *Meter) maySpend() bool {
	return !m.draining.Load() && (m.config.Run == nil || m.config.Run.open.Load())
}

// hasLapsed reports whether v's spare units may be gone: other nodes may have taken its node for
// dead and released them, or the table may be an old copy.
func (m *Meter) hasLapsed(v *localView, now time.Time) bool {
	return m.config.Fleet != nil && (now.UnixMicro()-v.syncedAt >= lostAfter.Microseconds() || v.syncedIn != m.runs)
}

// isNewReading reports whether the row lacks r.
func (a *account) isNewReading(r ledger.Reading) bool {
	return r.At > a.reading.At || r.At == a.reading.At && r.Uses > a.reading.Uses
}

func (m *Meter) admit(a *account, res *Reservation, now time.Time) {
	res.setPayment(a, res.Cost)
	switch {
	case a.syncedAt == 0: // it cannot know, and each new value would begin a run
		a.firstAdmitted = cmp.Or(a.firstAdmitted, now.UnixMicro())
		res.asOf = a.firstAdmitted
	case a.priced != nil:
		res.asOf = a.priced.asOf
	}
	a.charge(&res.Request, now)
	a.inFlight++
	a.demand.update(&res.Request, &a.localView)
	if most := m.maxSpare(&a.demand, &a.localView, a.standing); a.current().spare() > most { // it was leased for a larger quota
		a.increment = min(a.increment, most)
		m.flushNow(a)
	}
	if res.Limits.Has(policy.Rate) && m.config.Fleet != nil {
		a.newHits++
		a.flushDue = true
	}
	res.meter, res.account, res.hour = m, a, a.hour
	res.committed = false
	res.Nearest = a.nearest(&res.Request, now)
}

// await queues w, and unlocks the shard that the caller holds.
func (m *Meter) await(ctx context.Context, a *account, w *waiter) error {
	w.done, w.began = make(chan struct{}), time.Now()
	w.deadline = w.began.Add(m.timeout())
	a.waiters = append(a.waiters, w)
	m.flushNow(a)
	for ctx.Err() == nil && time.Now().Before(w.deadline) { // which a recall puts off
		timer := time.NewTimer(time.Until(w.deadline))
		a.shard.Unlock()
		select {
		case <-w.done:
			timer.Stop()
			return w.err
		case <-timer.C:
		case <-ctx.Done():
		}
		a.shard.Lock()
	}
	defer a.shard.Unlock()
	i := slices.Index(a.waiters, w)
	if i < 0 {
		return w.err
	}
	a.waiters = slices.Delete(a.waiters, i, i+1)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return m.decideOffline(a, w.reservation, errSlow, m.config.Now())
}

// timeout returns how long a request may wait for one write.
func (m *Meter) timeout() time.Duration {
	if m.config.Fleet != nil {
		return m.config.Fleet.Timeout()
	}
	return diskTimeout
}

// decideOffline decides on a request for which the store has failed.
func (m *Meter) decideOffline(a *account, res *Reservation, cause error, now time.Time) error {
	if res == nil {
		return cause
	}
	a.advance(ledger.HourOf(now))
	a.expireCredits(now)
	// Neither a long outage nor a grant's expiry ends a lease. One from an earlier run may have been released since.
	if (m.hasLapsed(&a.localView, now) || a.needsPricing(&res.Request)) && a.syncedIn == m.runs && !errors.Is(cause, ledger.ErrDamaged) {
		if decided, err := m.decide(a, res, now, true); decided {
			return err
		}
	}
	allow := !res.Limits.Has(policy.Quota) // the others are kept in memory anyway
	if m.config.Fleet != nil {
		allow = m.config.Fleet.AllowOnError()
	}
	// The other nodes' slots may long be free. They expire as in the store, and must not be
	// the reason given for a request that is denied anyway.
	if !allow || now.UnixMicro()-a.syncedAt >= ledger.SlotTTL.Microseconds() {
		a.otherSlots = 0
	}
	if refused := a.refusal(&res.Request, now); refused != nil {
		if m.mayHaveOtherCredits(a, refused, now) {
			return cause
		}
		return refused
	}
	if !allow || errors.Is(cause, ledger.ErrDamaged) {
		return cause
	}
	m.admit(a, res, now)
	return nil
}

// mayHaveOtherCredits reports whether a refusal rests on a count of credits that a cannot vouch for.
func (m *Meter) mayHaveOtherCredits(a *account, refused *Exceeded, now time.Time) bool {
	switch {
	case refused.Kind != policy.Quota:
		return false
	case a.priced == nil:
		return a.syncedAt == 0 && refused.Max == 0 // as a prepaid plan has
	default:
		return a.priced.outdated || m.hasLapsed(&a.localView, now)
	}
}
