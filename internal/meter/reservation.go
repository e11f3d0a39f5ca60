package meter

import (
	"context"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Reservation is one request's hold on its limits. Fill in Request, and pass it to
// [Meter.Reserve]. Its methods do nothing unless that has succeeded, and are
// for one goroutine at a time.
type Reservation struct {
	Request
	// Nearest is the quota or rate that is nearest its end, if there is one.
	Nearest LimitState

	meter     *Meter
	account   *account
	hour      ledger.Hour
	committed bool
}

// Open reports whether the ticket has been reserved and not yet closed.
func (t *Reservation) Open() bool { return t.account != nil }

// Commit records the units that the request used in the end, and frees the rest
// of its cost. Only the first call counts.
func (t *Reservation) Commit(used int64) {
	a := t.account
	if a == nil || t.committed {
		return
	}
	a.shard.Lock()
	defer a.shard.Unlock()
	t.commit(used)
	if !t.Limits.Has(policy.Concurrency) {
		t.detach()
	}
}

func (t *Reservation) commit(used int64) {
	a := t.account
	t.committed = true
	if t.Nearest.Kind == policy.Quota {
		t.Nearest.Remaining = max(t.Nearest.Remaining+t.Cost-used, 0)
	}
	for i := range a.leases {
		if l := &a.leases[i]; l.Hour == t.hour {
			l.reserved -= t.Cost
			l.Used += used
			if used < t.Cost && l.spare() > a.block { // more than a crash may cost
				t.meter.flushNow(a)
			}
		}
	}
	t.meter.saveProgress(a)
}

func (t *Reservation) detach() {
	t.account.inFlight--
	t.account = nil
}

// Close frees the request's slot. If it has not settled, it is charged in full.
func (t *Reservation) Close() {
	t.Commit(t.Cost)
	a := t.account
	if a == nil {
		return
	}
	a.shard.Lock()
	a.slots--
	t.detach()
	if t.meter.config.Fleet == nil {
		a.shard.Unlock()
		return
	}
	// The client's next request may go to another node, which must find the slot
	// free. If the store fails, a later write frees it.
	a.flushSoon()
	_ = t.meter.await(context.Background(), a, nil)
}

// Cancel takes back all that was charged, for a request that was denied after all.
func (t *Reservation) Cancel() {
	if a := t.account; a != nil && !t.committed {
		a.shard.Lock()
		for _, l := range t.Limits {
			if l.Kind == policy.Rate {
				a.hits.Undo(l.Window)
			}
		}
		a.shard.Unlock()
		t.Commit(0)
		t.Close()
		t.Nearest = LimitState{}
	}
}

// YieldRates takes a refunded request off each rate that again also has, ahead of
// a second ticket for the same request under those limits.
func (t *Reservation) YieldRates(again policy.Limits) {
	shard, a, _ := t.meter.lock(t.Key)
	defer shard.Unlock()
	var kept policy.Limits
	for _, l := range t.Limits {
		sameRate := func(other policy.Limit) bool { return other.Kind == policy.Rate && other.Window == l.Window }
		if a != nil && l.Kind == policy.Rate && slices.ContainsFunc(again, sameRate) {
			a.hits.Undo(l.Window)
		} else {
			kept = append(kept, l)
		}
	}
	t.Limits = kept
}
