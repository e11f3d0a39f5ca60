package meter

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	// holderTTL is how long a silent node's holder stays in a shared row.
	holderTTL = time.Hour
	// scarceBelow is the number of requests left at which a quota is scarce.
	scarceBelow = 10_000
	// minIncrement is the number of requests that an increment covers, quota permitting.
	minIncrement = 200
)

// A write syncs one account with its stored row.
type write struct {
	ledger.Change
	meter   *Meter
	account *account
	now     time.Time

	// The account as the write began.
	before      localView
	epoch       uint64
	waiters     []*waiter
	demand      demand
	newHits     int32
	wasRowDirty bool

	// What apply worked out.
	after          localView
	refusals       []*Exceeded
	increment      int64
	scarce, recall bool
}

// write stores accounts, which are all different, and decides for their waiters.
func (m *Meter) write(accounts []*account) (err error) {
	m.writeMu.Lock()
	defer m.writeMu.Unlock()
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
			err = worseError(err, w.Err)
		}
	}
	m.reportHealth(err)
	return err
}

// worseError prefers a failure of the store to damage that harms one row.
func worseError(a, b error) error {
	if b != nil && (a == nil || errors.Is(a, ledger.ErrDamaged)) {
		return b
	}
	return a
}

func (w *write) begin(m *Meter, a *account, now time.Time) bool {
	a.shard.Lock()
	defer a.shard.Unlock()
	if !a.flushDue && !a.urgent && !a.rowDirty || a.writing { // an evicted account has none of these set
		return false
	}
	wasRowDirty := a.rowDirty
	a.flushDue = false
	a.urgent = false
	a.rowDirty = false
	a.journalDirty = false
	a.writing = true
	a.advance(ledger.HourOf(now))
	// Units that the write releases must become unspendable before it is sent.
	for i := range a.leases {
		l := &a.leases[i]
		keep := int64(0)
		if l == a.current() && a.demand.cost > 0 {
			keep = a.increment
		}
		l.Ceiling = min(l.Ceiling, charged(l)+keep)
	}
	*w = write{
		Change: ledger.Change{Key: a.key, Hint: a.hint, Apply: w.apply}, meter: m, account: a, now: now,
		before: a.cloneOwn(now), epoch: a.epoch, waiters: slices.Clone(a.waiters), demand: a.demand, newHits: a.newHits,
		wasRowDirty: wasRowDirty,
	}
	return true
}

// apply runs inside the store's atomic update, on copies alone.
func (w *write) apply(stored []byte) ([]byte, []ledger.Past, error) {
	cycleDay := 0
	for _, waiter := range w.waiters {
		cycleDay = cmp.Or(waiter.request.CycleDay, cycleDay)
	}
	row, err := w.meter.loadRow(stored, &w.before, w.epoch, cycleDay, w.now)
	if err != nil {
		return nil, nil, err
	}
	for _, waiter := range w.waiters {
		row.External.Observe(waiter.request.Reading)
	}
	v := &w.after
	*v = w.before
	if len(w.waiters) == 0 {
		v.leases = slices.Clone(v.leases) // nothing else changes
	} else {
		*v = w.before.cloneOwn(w.now)
	}
	v.syncFrom(row, w.now)
	w.refusals = make([]*Exceeded, len(w.waiters))
	for i, waiter := range w.waiters {
		r := &waiter.request
		w.refusals[i] = v.refusal(r, w.now)
		if w.refusals[i] == nil {
			v.charge(r, w.now)
		}
		if r.Limits.Has(policy.Quota) {
			w.demand.update(r, w.meter.config.Fleet != nil, w.now)
		}
	}
	w.extendLease(row)
	row.Holders = append(row.Holders, v.holder(w.meter.node, w.epoch, w.now.UnixMicro(), nil))
	return row.Encode(), row.Past, nil
}

// loadRow returns the stored row with own's usage in it, and without own's holder.
func (m *Meter) loadRow(stored []byte, own *localView, epoch uint64, cycleDay int, now time.Time) (*ledger.Row, error) {
	row, err := ledger.Decode(stored)
	if err != nil {
		return nil, err
	}
	if row.Anchor == 0 {
		row.Anchor = own.anchor
	}
	holder := own.holder(m.node, epoch, now.UnixMicro(), nil)
	// A node that expires a holder moves the row past this hour. Before that, a missing
	// lease was lost by the store, and its usage with it.
	if m.config.Fleet != nil && row.Hour < ledger.HourOf(time.UnixMicro(min(own.syncedAt, now.UnixMicro())).Add(holderTTL)) {
		for i := range holder.Leases {
			holder.Leases[i].Recorded = 0
		}
	}
	row.RemoveHolder(holder)
	expiredBefore := int64(math.MaxInt64) // an earlier run of this process
	if m.config.Fleet != nil {
		expiredBefore = now.Add(-holderTTL).UnixMicro()
	}
	row.ExpireLeases(expiredBefore, now.UnixMicro())
	row.AdvanceWithAnchor(ledger.HourOf(now), cmp.Or(cycleDay, row.Anchor))
	return row, nil
}

// extendLease raises the ceiling by an increment that is large enough for the pace of use,
// and small enough to lose.
func (w *write) extendLease(row *ledger.Row) {
	l := w.after.current()
	cost, quotas := w.demand.cost, policy.Limits(nil)
	w.increment = 0
	w.scarce = false
	if cost > 0 && !w.meter.draining.Load() {
		quotas = w.demand.quotas
		flushes := max((w.now.UnixMicro()-w.before.syncedAt)/flushEvery.Microseconds(), 1) // since the row was written
		w.increment = max(4*min((charged(l)-l.Recorded)/flushes, math.MaxInt64/4), minIncrement*min(cost, math.MaxInt64/minIncrement))
	}
	held := row.Held()
	for i := range quotas {
		if q := &quotas[i]; q.Kind == policy.Quota {
			// All crashes and nodes together approach 1% of the quota. Past that, a minimum share
			// keeps a request from needing a write of its own.
			share := max((q.Max/100-row.Lost[q.Period]-held[q.Period])/2, q.Max/2000)
			if w.meter.config.Reclaims && w.meter.config.Fleet == nil {
				share = q.Max
			}
			left := max(w.after.remaining(q, w.now), 0)
			w.increment = min(w.increment, share, left/4)
			w.scarce = w.scarce || left/cost < scarceBelow
			row.Hourly = row.Hourly || q.Period == policy.Hour
		}
	}
	l.Ceiling = max(l.Ceiling, charged(l)+w.increment)
	w.recall = w.scarce && slices.ContainsFunc(row.Holders, func(h ledger.Holder) bool {
		return w.now.UnixMicro()-h.Seen > scarceIdleTTL.Microseconds() &&
			slices.ContainsFunc(h.Leases, func(l ledger.Lease) bool { return l.Ceiling > l.Used })
	})
}

func (w *write) finish(now time.Time) {
	m, a := w.meter, w.account
	a.shard.Lock()
	defer a.shard.Unlock()
	a.hint = w.Hint
	a.writing = false
	if w.Err == nil {
		w.applyResult()
	} else {
		a.rowDirty = a.rowDirty || w.wasRowDirty
		a.journalDirty = a.journalDirty || w.wasRowDirty
		a.flushSoon()
	}
	// Waiters that arrived during this write may be decided from memory.
	waiting := a.waiters[:0]
	next, answered := 0, 0
	for _, waiter := range a.waiters {
		i := slices.Index(w.waiters[next:], waiter)
		switch {
		case w.Err != nil:
			waiter.err = m.decideOffline(a, waiter.reservation, w.Err, now)
		case i >= 0 && a.hour == w.after.hour:
			next += i + 1
			answered++
			if refused := w.refusals[next-1]; refused != nil {
				waiter.err = refused
			} else if waiter.reservation != nil {
				hits := a.newHits
				m.admit(a, waiter.reservation, w.now)
				a.newHits = hits
			}
		default:
			decided := false
			if len(waiting) == 0 && waiter.reservation != nil {
				decided, waiter.err = m.decide(a, waiter.reservation, now)
			}
			if !decided {
				waiter.err = nil
				waiting = append(waiting, waiter)
				continue
			}
		}
		close(waiter.done)
	}
	a.waiters = nil
	if len(waiting) > 0 {
		a.waiters = waiting
		m.flushNow(a)
	}
	if answered < len(w.waiters) { // what was granted to a waiter that has given up is released
		a.flushSoon()
	}
}

// applyResult updates the account from the row that was stored.
func (w *write) applyResult() {
	a, after := w.account, &w.after
	a.anchor, a.syncedAt = after.anchor, w.now.UnixMicro()
	a.advance(after.hour)
	for p := range ledger.Periods {
		a.taken[p] = 0
		if after.hour.SamePeriod(p, a.hour, a.anchor) {
			a.taken[p] = after.taken[p]
		}
	}
	a.otherHits, a.otherSlots = after.otherHits, after.otherSlots
	for _, waiter := range w.waiters {
		if r := waiter.request.Reading; a.isNewReading(r) {
			a.reading = r
		}
	}
	a.newHits -= w.newHits
	a.increment = w.increment
	a.scarce = w.scarce
	for _, stored := range after.leases {
		i := slices.IndexFunc(a.leases, func(l lease) bool { return l.Hour == stored.Hour })
		if i < 0 {
			continue
		}
		l := &a.leases[i]
		l.Ceiling, l.Recorded = stored.Ceiling, stored.Used
		if l.Hour < after.hour && l.reserved == 0 && stored.reserved == 0 && l.Used == l.Recorded { // it is all in the row
			for p := range ledger.Periods {
				if l.Hour.SamePeriod(p, a.hour, a.anchor) {
					a.taken[p] += l.Used
				}
			}
			a.leases = slices.Delete(a.leases, i, i+1)
		}
	}
	if w.recall && a.syncedAt-a.lastRecall > time.Second.Microseconds() {
		a.lastRecall = a.syncedAt
		w.meter.config.Fleet.Recall(a.key)
	}
}
