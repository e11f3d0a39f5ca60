package meter

import (
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// A request that needs units which other nodes hold waits for them. Its node marks its holder
// as [ledger.Waiting], so that nobody leases more, sends a recall, and writes the row again
// and again. Each of the others then releases its units, or says [ledger.NoSpare].
const (
	// recallTimeout is how long the request waits for that.
	recallTimeout = time.Second
	// forecastTimeout is how long it waits if it is served anyway, and only its [Reservation.Payment] is in doubt.
	forecastTimeout = recallTimeout / 4
	// recallEvery is how often a recall is repeated.
	recallEvery = 100 * time.Millisecond
	// The row is read again after half of the time waited so far, within these bounds.
	minPoll, maxPoll = time.Millisecond, 50 * time.Millisecond
	// waitingTTL is how long the mark of a node that has fallen silent is heeded.
	waitingTTL = 10 * time.Second
)

// ErrHeldElsewhere is the error for a request that the quota may have room for.
var ErrHeldElsewhere = errors.New("the quota's last units are with a node that does not answer")

// Recall releases this node's spare units of one row, and tells the others how many are in flight.
func (m *Meter) Recall(key ledger.Key) {
	m.with(key, func(a *account) {
		holds := slices.ContainsFunc(a.leases, func(l lease) bool { return l.granted > l.Recorded })
		if a.writing || a.flushDue || a.hasSpare() || holds && !a.noSpare {
			a.releaseSpare()
			m.flushNow(a)
		}
	})
}

// mayGiveBack reports whether a live holder's units could come back by a recall.
func mayGiveBack(h *ledger.Holder) bool { return h.Flags&ledger.NoSpare == 0 }

// anyWaiting reports whether another node needs the units that this one would lease.
func anyWaiting(row *ledger.Row, now time.Time) bool {
	return slices.ContainsFunc(row.Holders, func(h ledger.Holder) bool {
		return h.Flags&ledger.Waiting != 0 && now.UnixMicro()-h.Seen < waitingTTL.Microseconds()
	})
}

// recall asks the other nodes for their spare units, unless it has just done so. The caller holds the shard.
func (m *Meter) recall(a *account) {
	if now := time.Now().UnixMicro(); max(now-a.lastRecall, a.lastRecall-now) >= recallEvery.Microseconds() {
		a.lastRecall = now
		m.config.Fleet.Recall(a.key)
	}
}

// poll writes the row again shortly, for a request that has waited since began. The caller holds the shard.
func (m *Meter) poll(a *account, began time.Time) {
	a.flushDue = true // which clears the mark, should the request give up
	if a.polling {
		return
	}
	a.polling = true
	time.AfterFunc(min(max(time.Since(began)/2, minPoll), maxPoll), func() {
		m.with(a.key, func(a *account) {
			a.polling = false
			m.flushNow(a)
		})
	})
}
