package meter

import (
	"math"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// minIncrement is the number of requests that an increment covers, quota permitting.
const minIncrement = 200

// losesNothing reports whether the caller recovers all that a dead run held, so that increments may be large.
func (m *Meter) losesNothing() bool { return m.config.Reclaims && m.config.Fleet == nil }

func (m *Meter) maxSpare(d *demand, v *localView, standing bool) int64 {
	if m.losesNothing() {
		return math.MaxInt64
	}
	return d.maxSpare(v, standing)
}

// nextIncrement returns one that is large enough for the pace of use, and small enough to lose.
func (w *write) nextIncrement(row *ledger.Row) int64 {
	v, cost := &w.after, w.demand.cost
	if cost == 0 || w.meter.draining.Load() {
		return 0
	}
	if t := w.demand.tariff; t != nil && !w.gaveUp && v.mayPayMore(t, cost) { // so that the next request recalls
		return 0
	}
	l := v.current()
	flushes := max((w.now.UnixMicro()-w.before.syncedAt)/flushEvery.Microseconds(), 1) // since the row was written
	increment := max(4*min((charged(l)-l.Recorded)/flushes, math.MaxInt64/4), minIncrement*min(cost, math.MaxInt64/minIncrement))
	held := row.Held(everyHolder)
	for b := range w.demand.bounds(v, false) {
		// All losses and nodes together approach 1% of the quota. Past that, a minimum share
		// keeps a request from needing a write of its own.
		share := max((2*(b.size/lossDivisor)-row.Lost[b.period]-held[b.period])/2, b.size/(10*lossDivisor))
		if w.meter.losesNothing() {
			share = b.size
		}
		increment = min(increment, share, max(b.left, 0)/4)
	}
	return increment
}

// flags returns those of the holder that the write stores.
func (w *write) flags() (flags ledger.Flags) {
	m, v := w.meter, &w.after
	if m.config.Run != nil && v.current().spare() <= m.maxSpare(&w.demand, v, true) {
		flags |= ledger.Standing
	}
	// Units that this write grants are not yet in flight, and never will be if its reply is lost.
	if inFlight := v.sumOwn(policy.Total, reserved); w.yield && w.hadNoSpare && inFlight > 0 && inFlight == w.before.sumOwn(policy.Total, reserved) {
		flags |= ledger.NoSpare
	}
	if w.recall {
		flags |= ledger.Waiting
	}
	return flags
}
