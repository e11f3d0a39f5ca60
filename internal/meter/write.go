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

// holderTTL is how long a silent node's holder stays in a shared row.
const holderTTL = time.Hour

// A write syncs one account with its stored row.
type write struct {
	ledger.Change
	meter   *Meter
	account *account
	now     time.Time

	// The account as the write began.
	before       localView
	epoch        uint64
	cycleDay     int
	lastWritten  []byte
	waiters      []*waiter
	demandBefore demand
	newHits      int32
	wasRowDirty  bool
	// hadNoSpare is set only in a fleet.
	hadNoSpare bool
	// assumed is the units that an earlier write is taken to have stored.
	assumed int64

	// What apply worked out.
	after  localView
	demand demand
	// results has nil for a waiter that is admitted, and errRecalling for one that goes on waiting.
	results     []error
	increment   int64
	storedFlags ledger.Flags
	// recall: a waiter needs others' units. yield: another node needs this one's. nudge: a holder that looks dead has some.
	recall, yield, nudge bool
	// gaveUp: a waiter is admitted although its recall has had no answer.
	gaveUp bool
}

var errRecalling = errors.New("waiting for a recall")

// write stores accounts, and decides for their waiters.
func (m *Meter) write(keys []ledger.Key) (err error) {
	m.writeMu.Lock()
	defer m.writeMu.Unlock()
	now := m.config.Now()
	writes := make([]write, len(keys))
	changes := make([]*ledger.Change, 0, len(keys))
	for i, key := range keys {
		m.with(key, func(a *account) {
			if w := &writes[i]; w.begin(m, a, now) {
				changes = append(changes, &w.Change)
			}
		})
	}
	if len(changes) == 0 {
		return nil
	}
	m.warnOfAssumed(writes)
	m.update(changes)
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

// update leases nothing before the run is on record.
func (m *Meter) update(changes []*ledger.Change) {
	if run := m.config.Run; run != nil && !run.open.Load() && !m.draining.Load() {
		if err := run.store(true); err != nil {
			for _, c := range changes {
				c.Err = err
			}
			return
		}
	}
	m.config.Store.Update(context.Background(), changes)
}

// worseError prefers a failure of the store to damage that harms one row.
func worseError(a, b error) error {
	if b != nil && (a == nil || errors.Is(a, ledger.ErrDamaged)) {
		return b
	}
	return a
}

// begin reports whether a needs the write. The caller holds its shard.
func (w *write) begin(m *Meter, a *account, now time.Time) bool {
	if !a.flushDue && !a.urgent && !a.rowDirty || a.writing {
		return false
	}
	wasRowDirty := a.rowDirty
	a.flushDue = false
	a.urgent = false
	a.rowDirty = false
	a.journalDirty = false
	a.writing = true
	for _, waiter := range a.waiters {
		if waiter.edit != nil && waiter.edit.begin != nil {
			waiter.edit.begin()
		}
	}
	a.advance(ledger.HourOf(now))
	// Units that the write releases must become unspendable before it is sent, for the next run too.
	for i := range a.leases {
		l := &a.leases[i]
		keep := int64(0)
		if l == a.current() && a.demand.cost > 0 {
			keep = a.increment
		}
		l.Ceiling = min(l.Ceiling, charged(l)+keep)
	}
	assumed := a.resolveDoubt(now)
	if m.config.Fleet != nil && now.UnixMicro()-a.syncedAt >= holderTTL.Microseconds() {
		// Its holder may have expired. In a new one, such leases would look like new usage to [ledger.Row.Restore].
		a.dropLeases(func(l *lease) bool { return l.Hour < a.hour && l.isSettled() && l.granted <= l.Recorded })
	}
	*w = write{
		Change: ledger.Change{Key: a.key, Hint: a.hint, Apply: w.apply}, meter: m, account: a, now: now,
		before: a.cloneOwn(now), epoch: a.epoch, cycleDay: a.cycleDay, lastWritten: a.hint, waiters: slices.Clone(a.waiters),
		demandBefore: a.demand, newHits: a.newHits, wasRowDirty: wasRowDirty, hadNoSpare: m.config.Fleet != nil && !a.hasSpare(),
		assumed: assumed,
	}
	a.noSpare = a.noSpare || w.hadNoSpare
	if fleet := m.config.Fleet; fleet == nil || fleet.Err() == nil {
		if fleet != nil {
			a.inDoubtAt = now.UnixMicro()
		}
		for i := range a.leases {
			a.leases[i].sent = a.leases[i].Used
		}
	}
	_ = m.save(a) // an account with no cell holds no spare units
	return true
}

// apply runs inside the store's atomic update, on copies alone.
func (w *write) apply(stored []byte) ([]byte, []ledger.Past, error) {
	m := w.meter
	row, err := ledger.Decode(stored)
	if err != nil {
		return nil, nil, err
	}
	if m.config.Fleet != nil {
		w.restore(row)
	}
	cycleDay := w.cycleDay
	row.Hourly = row.Hourly || w.demandBefore.own[policy.Hour] != 0
	for _, waiter := range w.waiters {
		cycleDay = cmp.Or(waiter.request.CycleDay, cycleDay)
	}
	m.addOwn(row, &w.before, w.epoch, cycleDay, w.now)
	for _, waiter := range w.waiters {
		row.External.Observe(waiter.request.Reading)
		if waiter.request.Limits.HasOverage() && !m.hasOlderNodes() {
			row.Price()
		}
	}
	expiry := m.expiry(w.now, lostAfter)
	recallable := row.Held(func(h *ledger.Holder) bool { return !expiry.IsDead(h) && mayGiveBack(h) })
	w.results = make([]error, len(w.waiters))
	w.applyEdits(row, recallable)
	v := &w.after
	*v = w.before
	if len(w.waiters) == 0 {
		v.leases = slices.Clone(v.leases) // nothing else changes
	} else {
		*v = w.before.cloneOwn(w.now)
	}
	v.syncFrom(row, w.now, recallable)
	w.decideWaiters()
	v.held = row.Held(func(h *ledger.Holder) bool { return !expiry.IsDead(h) })
	w.nudge = slices.ContainsFunc(w.results, isOverQuota) && row.Held(expiry.IsDead) != ledger.Counts{}
	w.yield = anyWaiting(row, w.now)
	w.increment = 0
	if !w.recall && !w.yield {
		w.increment = w.nextIncrement(row)
	}
	l := v.current()
	if m.hasLapsed(v, w.now) {
		l.Ceiling = charged(l)
	}
	l.Ceiling = max(l.Ceiling, charged(l)+w.increment)
	w.storedFlags = w.flags()
	holder := v.holder(m.node, w.epoch, w.now.UnixMicro(), nil)
	holder.Flags = w.storedFlags
	if row.Pricing == nil {
		holder.DropRuns()
	}
	row.Holders = append(row.Holders, holder)
	row.PruneClosed()
	row.Hourly = row.Hourly || w.demand.own[policy.Hour] != 0
	return row.Encode(), row.Past, nil
}

func isOverQuota(err error) bool {
	over, ok := errors.AsType[*Exceeded](err)
	return ok && over.Kind == policy.Quota
}

func (w *write) decideWaiters() {
	v := &w.after
	w.demand = w.demandBefore
	w.gaveUp = false
	for i, waiter := range w.waiters {
		r := &waiter.request
		waited := time.Since(waiter.began)
		unsure := v.mayPayMore(new(ledger.TariffOf(r.Limits, 0)), r.Cost)
		switch refused := v.refusal(r, w.now); {
		case waiter.reservation == nil:
		case refused != nil:
			w.results[i] = refused
		case waited < recallTimeout && (v.isShort(r, w.now) || v.takesOthersLeases(r)), waited < forecastTimeout && unsure:
			w.results[i] = errRecalling
		case v.isShort(r, w.now):
			w.results[i] = ErrHeldElsewhere
		default:
			v.charge(r, w.now)
			w.demand.update(r, v)
			w.gaveUp = w.gaveUp || unsure
		}
	}
	w.recall = slices.Contains(w.results, errRecalling)
}

// mayHaveExpired reports whether another node can have removed own's holder. That moves
// the row past this hour. Before that, a missing holder was lost by the store.
func mayHaveExpired(row *ledger.Row, own *localView, now time.Time) bool {
	return row.Hour >= ledger.HourOf(time.UnixMicro(min(own.syncedAt, now.UnixMicro())).Add(holderTTL))
}

// restore merges the row as this node last wrote it into one that has surely lost that write.
func (w *write) restore(row *ledger.Row) {
	h := row.Holder(w.meter.node)
	if w.lastWritten == nil || h != nil && h.Seen >= w.before.syncedAt {
		return
	}
	kept, err := ledger.Decode(w.lastWritten)
	switch {
	case err != nil:
	case row.Used[policy.Total] < kept.Used[policy.Total] || h == nil && !mayHaveExpired(row, &w.before, w.now):
		row.Restore(kept, holderTTL)
	case h != nil && len(kept.Reports) > 0: // the usage that the row lacks may have been reported
		row.Restore(kept, holderTTL)
	default:
		row.MergeGrants(kept)
	}
}

// addOwn puts own's usage in row, and takes own's holder and the expired ones out of it.
func (m *Meter) addOwn(row *ledger.Row, own *localView, epoch uint64, cycleDay int, now time.Time) {
	switch {
	case row.Anchor != 0:
	case len(own.cycle.Moves) > 0:
		row.Cycle = own.cycle
	default:
		row.Anchor = cmp.Or(cycleDay, own.cycle.Anchor)
	}
	holder := own.holder(m.node, epoch, now.UnixMicro(), nil)
	if row.Pricing == nil && m.hasOlderNodes() { // overage that was admitted before they were known
		holder.DropRuns()
	}
	switch stored := row.Holder(m.node); {
	case m.config.Fleet == nil:
	case stored != nil && stored.Epoch > epoch && own.syncedAt != 0 && own.syncedIn != m.runs: // own is from an old copy of the table
		for i := range holder.Leases {
			holder.Leases[i].Recorded = holder.Leases[i].Used
		}
	case !mayHaveExpired(row, own, now): // so the usage of a missing lease is lost with it
		for i := range holder.Leases {
			holder.Leases[i].Recorded = 0
		}
	case stored == nil:
		for _, l := range own.leases {
			row.Recover(ledger.Lease{Hour: l.Hour, Used: l.Recorded, Ceiling: l.granted})
		}
	}
	expiry := m.expiry(now, holderTTL)
	expiry.Live = m.node
	row.ExpireLeases(expiry, now.UnixMicro())
	row.RemoveHolder(holder)
	row.Advance(ledger.HourOf(now))
	row.MoveAnchor(cycleDay)
	row.ExpireCredits(now.UnixMicro())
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
		a.flushDue = true
	}
	w.answerWaiters(now)
	_ = m.save(a) // as in begin
}

func (w *write) answerWaiters(now time.Time) {
	m, a := w.meter, w.account
	waiting := a.waiters[:0]
	next, answered, unasked := 0, 0, false
	for _, waiter := range a.waiters {
		i := slices.Index(w.waiters[next:], waiter)
		switch {
		case w.Err != nil:
			waiter.err = m.decideOffline(a, waiter.reservation, w.Err, now)
		case i >= 0 && a.hour == w.after.hour:
			next += i + 1
			answered++
			waiter.err = w.results[next-1]
			if errors.Is(waiter.err, errRecalling) {
				waiter.err = nil
				waiter.deadline = time.Now().Add(maxPoll + m.timeout())
				waiting = append(waiting, waiter)
				continue
			}
			if waiter.err == nil && waiter.reservation != nil {
				hits, flushDue := a.newHits, a.flushDue // the row has its hit
				m.admit(a, waiter.reservation, w.now)
				a.newHits, a.flushDue = hits, flushDue
			}
		default: // it has come during this write, and may be decided from memory
			decided := false
			if len(waiting) == 0 && waiter.reservation != nil {
				decided, waiter.err = m.decide(a, waiter.reservation, now, false)
			}
			if !decided {
				waiter.err = nil
				waiting = append(waiting, waiter)
				unasked = true
				continue
			}
		}
		close(waiter.done)
	}
	a.waiters = nil
	if len(waiting) > 0 {
		a.waiters = waiting
	}
	switch {
	case w.Err != nil:
	case unasked, answered < len(w.waiters): // what was granted to a waiter that has given up is released
		m.flushNow(a)
	case w.recall:
		m.poll(a, waiting[0].began)
	}
}

// applyResult updates the account from the row that was stored.
func (w *write) applyResult() {
	m, a, after := w.meter, w.account, &w.after
	a.cycle, a.syncedAt = after.cycle, w.now.UnixMicro()
	a.syncedIn, a.inDoubtAt = m.runs, 0
	if a.cycleDay == w.cycleDay {
		a.cycleDay = 0
	}
	a.advance(after.hour)
	a.standing = w.storedFlags&ledger.Standing != 0
	a.noSpare = w.storedFlags&ledger.NoSpare != 0
	if l := a.current(); l.Hour > after.hour && !a.standing { // the hour has ended during the write
		l.Ceiling = min(l.Ceiling, charged(l))
	}
	for p := range ledger.Periods {
		a.taken[p], a.held[p] = 0, 0
		if a.cycle.SamePeriod(p, after.hour, a.hour) {
			a.taken[p], a.held[p] = after.taken[p], after.held[p]
		}
	}
	a.priced = after.priced.advanced(a.cycle, after.hour, a.hour)
	a.otherHits, a.otherSlots = after.otherHits, after.otherSlots
	for _, waiter := range w.waiters {
		if r := waiter.request.Reading; a.isNewReading(r) {
			a.reading = r
		}
	}
	a.newHits -= w.newHits
	a.increment = w.increment
	for _, stored := range after.leases {
		i := slices.IndexFunc(a.leases, func(l lease) bool { return l.Hour == stored.Hour })
		if i < 0 {
			continue
		}
		l := &a.leases[i]
		l.Ceiling, l.Recorded = stored.Ceiling, stored.Used
		l.granted = max(stored.Ceiling, charged(&stored))
		if l.Hour < after.hour && stored.open == 0 && l.isSettled() {
			a.dropLeases(func(l *lease) bool { return l.Hour == stored.Hour })
		}
	}
	if w.yield && after.current().spare() > 0 {
		m.flushNow(a)
	}
	if w.recall || w.nudge {
		m.recall(a)
	}
}
