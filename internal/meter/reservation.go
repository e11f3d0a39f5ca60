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
	// Payment is how its cost would be paid, and once it has committed how its usage is. In a
	// fleet it is a forecast: units that other nodes hold count as used. The row has the bill.
	Payment ledger.Tally
	// Credits is what is left after that, if the license has ever had any.
	Credits    int64
	HasCredits bool

	committed bool
	meter     *Meter
	account   *account
	hour      ledger.Hour
	// asOf is for its [ledger.Tariff].
	asOf int64
}

// Open reports whether res has been reserved and not yet closed.
func (res *Reservation) Open() bool { return res.account != nil }

// Commit records the units that the request used in the end, and frees the rest
// of its cost. More than its cost is recorded in full, past any quota. Only the first call counts.
//
// If other nodes have been told that those units are in flight, it waits until the store has
// them free: the client's next request may go to one of those nodes.
func (res *Reservation) Commit(used int64) {
	a := res.account
	if !res.commitOnce(used) {
		return
	}
	if used < res.Cost && a.noSpare {
		_ = res.meter.await(context.Background(), a, new(waiter)) // if the store fails, a later write frees them
	} else {
		a.shard.Unlock()
	}
}

// CommitAtOnce is [Reservation.Commit] for a caller that must not wait.
func (res *Reservation) CommitAtOnce(used int64) {
	a := res.account
	if !res.commitOnce(used) {
		return
	}
	defer a.shard.Unlock()
	if used < res.Cost && a.noSpare {
		res.meter.flushNow(a)
	}
}

// commitOnce reports whether res was open to a commit. If so, it returns with the shard locked.
func (res *Reservation) commitOnce(used int64) bool {
	a := res.account
	if a == nil || res.committed {
		return false
	}
	defer crashOnPanic()
	a.shard.Lock()
	if !res.Limits.Has(policy.Concurrency) {
		res.detach()
	}
	res.commit(a, used)
	return true
}

func (res *Reservation) commit(a *account, used int64) {
	res.committed = true
	res.setPayment(a, used)
	for i := range a.leases {
		if l := &a.leases[i]; l.Hour == res.hour {
			l.reserved -= res.Cost
			l.open--
			a.addUsage(l, res, used)
			// A power cut must neither hold more than an increment, nor forget usage that no lease covers.
			if used < res.Cost && l.spare() > a.increment || used > res.Cost && charged(l) > l.Ceiling && res.Limits.Has(policy.Quota) {
				res.meter.flushNow(a)
			}
		}
	}
	if used != res.Cost {
		res.updateQuotas(a)
	}
	for _, w := range a.shard.watches {
		w.add(a.key, Use{res.Payment, a.lastRequest, a.lastRequest})
	}
	res.meter.saveProgress(a)
}

// setPayment is called before a has the units.
func (res *Reservation) setPayment(a *account, units int64) {
	res.Payment = ledger.Tally{Used: units}
	if !a.isPriced(res.Limits) && !res.mayOverrun(units) {
		return
	}
	p := a.pricing()
	res.Payment, res.Credits = a.payment(res.Limits, units)
	res.HasCredits = p.granted > 0
	res.Levels.updatePayment(res, p)
}

// mayOverrun reports whether units are above the hold, and could so be overage under any
// quota. An external counter is on no bill, and the vault's budgets have no overage.
func (res *Reservation) mayOverrun(units int64) bool {
	return units > res.Cost && res.Key.Meter != ledger.ExternalMeter && !res.meter.config.Reclaims
}

// updateQuotas brings Nearest and Levels up to date.
func (res *Reservation) updateQuotas(a *account) {
	for i := range res.Limits {
		if l := &res.Limits[i]; l.Kind == policy.Quota {
			left := a.quotaLeft(l)
			res.Levels.update(l, left)
			if *l == res.Nearest.Limit {
				res.Nearest.Remaining = max(left, 0)
			}
		}
	}
}

func (res *Reservation) detach() {
	res.account.inFlight--
	res.account = nil
}

// Close frees the request's slot. If it has not committed, it is charged in full.
func (res *Reservation) Close() {
	res.Commit(res.Cost)
	a := res.account
	if a == nil {
		return
	}
	a.shard.Lock()
	a.slots--
	res.detach()
	if res.meter.config.Fleet == nil {
		a.shard.Unlock()
		return
	}
	// The client's next request may go to another node, which must find the slot
	// free. If the store fails, a later write frees it.
	a.flushDue = true
	_ = res.meter.await(context.Background(), a, new(waiter))
}

// Cancel takes back all that was charged, for a request that was denied after all.
func (res *Reservation) Cancel() {
	if a := res.account; a != nil && !res.committed {
		a.shard.Lock()
		for _, l := range res.Limits {
			if l.Kind == policy.Rate {
				a.hits.Undo(l.Window)
			}
		}
		a.shard.Unlock()
		res.Commit(0)
		res.Close()
		res.Nearest = LimitState{}
	}
}

// UndoSharedRates takes a refunded request off each rate that again also has, before
// a second reservation for the same request under those limits.
func (res *Reservation) UndoSharedRates(again policy.Limits) {
	var kept policy.Limits
	for _, l := range res.Limits {
		sameRate := func(other policy.Limit) bool { return other.Kind == policy.Rate && other.Window == l.Window }
		if l.Kind != policy.Rate || !slices.ContainsFunc(again, sameRate) {
			kept = append(kept, l)
			continue
		}
		res.meter.with(res.Key, func(a *account) {
			a.hits.Undo(l.Window)
			res.meter.saveProgress(a)
		})
	}
	res.Limits = kept
}
