package meter

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	// buryAfter is how long a silent node's claim stays in a shared row.
	buryAfter = time.Hour
	// scarceBelow is the number of requests left at which a quota is scarce.
	scarceBelow = 10_000
	// leastBlock is the number of requests that a block covers, quota permitting.
	leastBlock = 200
)

// A write is one account's meeting with the store.
type write struct {
	ledger.Change
	meter   *Meter
	account *account
	now     time.Time

	// The account as the write began.
	before   book
	epoch    uint64
	waiters  []*waiter
	demand   demand
	newHits  int32
	wasAhead bool

	// What apply worked out.
	after          book
	verdicts       []*Exceeded
	block          int64
	scarce, recall bool
}

// write stores accounts, which are all different, and decides for their waiters.
func (m *Meter) write(accounts []*account) (err error) {
	m.turn.Lock()
	defer m.turn.Unlock()
	now := m.config.Now()
	writes := make([]write, len(accounts))
	changes := make([]*ledger.Change, 0, len(accounts))
	for i, a := range accounts {
		if w := &writes[i]; w.begin(m, a, now) {
			changes = append(changes, &w.Change)
		}
	}
	if len(changes) == 0 {
		return nil
	}
	m.config.Store.Update(context.Background(), changes)
	now = m.config.Now()
	for i := range writes {
		if w := &writes[i]; w.account != nil {
			w.finish(now)
			err = graver(err, w.Err)
		}
	}
	m.report(err)
	return err
}

// graver prefers a failure of the store to damage that harms one row.
func graver(a, b error) error {
	if b != nil && (a == nil || errors.Is(a, ledger.ErrDamaged)) {
		return b
	}
	return a
}

func (w *write) begin(m *Meter, a *account, now time.Time) bool {
	a.shard.Lock()
	defer a.shard.Unlock()
	if !a.changed && !a.hurried && !a.ahead || a.writing { // as is any that has left memory
		return false
	}
	wasAhead := a.ahead
	a.changed, a.hurried, a.ahead, a.moved, a.writing = false, false, false, false, true
	a.advance(ledger.HourOf(now))
	// What the write gives back must be out of reach before it is sent.
	for i := range a.leases {
		l := &a.leases[i]
		keep := int64(0)
		if l == a.current() && a.demand.cost > 0 {
			keep = a.block
		}
		l.Ceiling = min(l.Ceiling, committed(l)+keep)
	}
	*w = write{
		Change: ledger.Change{Key: a.key, Hint: a.hint, Apply: w.apply}, meter: m, account: a, now: now,
		before: a.ownPart(now), epoch: a.epoch, waiters: slices.Clone(a.waiters), demand: a.demand, newHits: a.newHits,
		wasAhead: wasAhead,
	}
	return true
}

// apply runs within the store's step, on copies alone.
func (w *write) apply(stored []byte) ([]byte, []ledger.Past, error) {
	row, err := w.meter.open(stored, &w.before, w.epoch, w.now)
	if err != nil {
		return nil, nil, err
	}
	for _, waiter := range w.waiters {
		row.External.Observe(waiter.request.Reading)
	}
	b := &w.after
	if *b = w.before; len(w.waiters) == 0 {
		b.leases = slices.Clone(b.leases) // nothing else changes
	} else {
		*b = w.before.ownPart(w.now)
	}
	b.meet(row, w.now)
	w.verdicts = make([]*Exceeded, len(w.waiters))
	for i, waiter := range w.waiters {
		r := &waiter.request
		if w.verdicts[i] = b.refusal(r, w.now); w.verdicts[i] == nil {
			b.take(r, w.now)
		}
		if r.Limits.Has(policy.Quota) {
			w.demand.note(r, w.meter.config.Fleet != nil, w.now)
		}
	}
	w.topUp(row)
	row.Holders = append(row.Holders, b.claim(w.meter.node, w.epoch, w.now.UnixMicro(), nil))
	return row.Encode(), row.Past, nil
}

// open returns the stored row with own's usage in it, and without own's claim.
func (m *Meter) open(stored []byte, own *book, epoch uint64, now time.Time) (*ledger.Row, error) {
	row, err := ledger.Decode(stored)
	if err != nil {
		return nil, err
	}
	if row.Anchor == 0 {
		row.Anchor = own.anchor
	}
	claim := own.claim(m.node, epoch, now.UnixMicro(), nil)
	// Whoever buries a claim moves the row past this hour. Short of that, a lease
	// that is missing was lost by the store, and its usage with it.
	if m.config.Fleet != nil && row.Hour < ledger.HourOf(time.UnixMicro(min(own.met, now.UnixMicro())).Add(buryAfter)) {
		for i := range claim.Leases {
			claim.Leases[i].Recorded = 0
		}
	}
	row.Withdraw(claim)
	deadBefore := int64(math.MaxInt64) // an earlier run of this process
	if m.config.Fleet != nil {
		deadBefore = now.Add(-buryAfter).UnixMicro()
	}
	row.ExpireLeases(deadBefore, now.UnixMicro())
	row.Advance(ledger.HourOf(now))
	return row, nil
}

// topUp raises the ceiling by a block that is large enough for the pace of use,
// and small enough to lose.
func (w *write) topUp(row *ledger.Row) {
	l := w.after.current()
	cost, quotas := w.demand.cost, policy.Limits(nil)
	w.block, w.scarce, w.recall = 0, false, false
	if cost > 0 && !w.meter.draining.Load() {
		quotas = w.demand.quotas
		flushes := max((w.now.UnixMicro()-w.before.met)/flushEvery.Microseconds(), 1) // since the row was written
		w.block = max(4*min((committed(l)-l.Recorded)/flushes, math.MaxInt64/4), leastBlock*min(cost, math.MaxInt64/leastBlock))
	}
	held := row.Held()
	for i := range quotas {
		if q := &quotas[i]; q.Kind == policy.Quota {
			// All crashes and nodes together approach 1% of the quota. Past that,
			// a least share keeps a request from needing a write of its own.
			share := max((q.Max/100-row.Lost[q.Period]-held[q.Period])/2, q.Max/2000)
			if w.meter.config.Reclaims && w.meter.config.Fleet == nil {
				share = q.Max
			}
			left := max(w.after.left(q, w.now), 0)
			w.block = min(w.block, share, left/4)
			w.scarce = w.scarce || left/cost < scarceBelow
			row.Hourly = row.Hourly || q.Period == policy.Hour
		}
	}
	l.Ceiling = max(l.Ceiling, committed(l)+w.block)
	w.recall = w.scarce && slices.ContainsFunc(row.Holders, func(c ledger.Holder) bool {
		return w.now.UnixMicro()-c.Seen > idleHold.Microseconds() &&
			slices.ContainsFunc(c.Leases, func(l ledger.Lease) bool { return l.Ceiling > l.Used })
	})
}

func (w *write) finish(now time.Time) {
	m, a := w.meter, w.account
	a.shard.Lock()
	defer a.shard.Unlock()
	a.hint, a.writing = w.Hint, false
	if w.Err == nil {
		w.adopt()
	} else {
		a.ahead, a.moved = a.ahead || w.wasAhead, a.moved || w.wasAhead
		a.touch()
	}
	// Those who came too late for this write may be decided from memory.
	waiting := a.waiters[:0]
	next, answered := 0, 0
	for _, waiter := range a.waiters {
		i := slices.Index(w.waiters[next:], waiter)
		switch {
		case w.Err != nil:
			waiter.err = m.withoutStore(a, waiter.ticket, w.Err, now)
		case i >= 0 && a.hour == w.after.hour:
			next, answered = next+i+1, answered+1
			if refused := w.verdicts[next-1]; refused != nil {
				waiter.err = refused
			} else if waiter.ticket != nil {
				hits := a.newHits
				m.admit(a, waiter.ticket, w.now)
				a.newHits = hits
			}
		default:
			decided := false
			if len(waiting) == 0 && waiter.ticket != nil {
				decided, waiter.err = m.decide(a, waiter.ticket, now)
			}
			if !decided {
				waiter.err, waiting = nil, append(waiting, waiter)
				continue
			}
		}
		close(waiter.done)
	}
	if a.waiters = nil; len(waiting) > 0 {
		a.waiters = waiting
		m.hurry(a)
	}
	if answered < len(w.waiters) { // what was granted to a waiter that has left goes back
		a.touch()
	}
}

// adopt brings the account up to the row that was stored.
func (w *write) adopt() {
	a, after := w.account, &w.after
	a.anchor, a.met = after.anchor, w.now.UnixMicro()
	a.advance(after.hour)
	for p := range ledger.Periods {
		if a.taken[p] = 0; after.hour.Shares(p, a.hour, a.anchor) {
			a.taken[p] = after.taken[p]
		}
	}
	a.otherHits, a.otherSlots = after.otherHits, after.otherSlots
	for _, waiter := range w.waiters {
		if r := waiter.request.Reading; a.isNews(r) {
			a.reading = r
		}
	}
	a.newHits -= w.newHits
	a.block, a.scarce = w.block, w.scarce
	for _, stored := range after.leases {
		i := slices.IndexFunc(a.leases, func(l lease) bool { return l.Hour == stored.Hour })
		if i < 0 {
			continue
		}
		l := &a.leases[i]
		l.Ceiling, l.Recorded = stored.Ceiling, stored.Used
		if l.Hour < after.hour && l.open == 0 && stored.open == 0 && l.Used == l.Recorded { // it is all in the row
			for p := range ledger.Periods {
				if l.Hour.Shares(p, a.hour, a.anchor) {
					a.taken[p] += l.Used
				}
			}
			a.leases = slices.Delete(a.leases, i, i+1)
		}
	}
	if w.recall && a.met-a.recalled > time.Second.Microseconds() {
		a.recalled = a.met
		w.meter.config.Fleet.Recall(a.key)
	}
}
