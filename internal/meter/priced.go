package meter

import (
	"cmp"
	"math"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A pricedView is a row's [ledger.Pricing] as of the last sync. Views share it, so it is never changed.
//
// What the row has not recorded is not yet paid for. Admission takes each such unit from all
// that could pay for it, which is exact under one tariff, and too careful under several.
type pricedView struct {
	used ledger.Tallies
	lost ledger.Counts
	// credits is what is left. The others are as in [ledger.Credits] and [ledger.Balance].
	credits, granted, peak, asOf int64
	// expiries has the soonest, and then the next with all others that expire at all.
	expiries [2]expiry
	// outdated is set once the first has passed, and the row is to be read again.
	outdated bool
}

// An expiry is when some credits end, in Unix microseconds. It is zero if none do.
type expiry struct{ at, units int64 }

// unpriced stands in while a row that is to have overage cannot be read.
var unpriced pricedView

func newPricedView(row *ledger.Row) *pricedView {
	if row.Pricing == nil {
		return nil
	}
	c := &row.Pricing.Credits
	balance := c.Balance()
	p := &pricedView{lost: row.Lost, credits: balance.Left, granted: balance.Granted, peak: c.Peak, asOf: c.AsOf}
	for period := range ledger.Periods {
		p.used[period] = row.Tally(period)
	}
	if first := c.Next(c.AsOf); first != nil && first.Expires != 0 {
		after := c.Left(first.Expires)
		p.expiries[0] = expiry{first.Expires, p.credits - after}
		if second := c.Next(first.Expires); second != nil {
			p.expiries[1] = expiry{second.Expires, after - c.Left(math.MaxInt64-1)}
		}
	}
	return p
}

// advanced returns p, which is for the periods that hold from, for those that hold to. p may be nil.
func (p *pricedView) advanced(cycle ledger.Cycle, from, to ledger.Hour) *pricedView {
	if p == nil || from == to {
		return p
	}
	next := *p
	for period := range ledger.Periods {
		if !cycle.SamePeriod(period, from, to) {
			next.used[period], next.lost[period] = ledger.Tally{}, 0
		}
	}
	return &next
}

func (p *pricedView) fields(c *codec.Codec) {
	for period := range p.used {
		p.used[period].Fields(c)
	}
	codec.Sparse(c, p.lost[:])
	outdated := int64(flagIf(1, p.outdated))
	for _, field := range [...]*int64{&p.credits, &p.granted, &p.peak, &p.asOf, &outdated} {
		codec.Number(c, field)
	}
	for i := range p.expiries {
		codec.Number(c, &p.expiries[i].at)
		codec.Number(c, &p.expiries[i].units)
	}
	if c.Reading {
		p.outdated = outdated != 0
	}
}

// expireCredits takes out those whose time has come.
func (v *localView) expireCredits(now time.Time) {
	for p := v.priced; p != nil && p.expiries[0].at != 0 && now.UnixMicro() >= p.expiries[0].at; p = v.priced {
		next := *p
		next.credits -= p.expiries[0].units
		next.asOf = now.UnixMicro()
		next.expiries = [2]expiry{p.expiries[1]}
		next.outdated = true
		v.priced = &next
	}
}

// isPriced reports whether more than their quotas may pay for requests under limits.
func (v *localView) isPriced(limits policy.Limits) bool {
	return v.priced != nil || limits.HasOverage()
}

// needsPricing reports whether only the row can tell how r would be paid for.
func (v *localView) needsPricing(r *Request) bool {
	if v.priced == nil {
		return r.Limits.HasOverage()
	}
	return v.priced.outdated && r.Cost > 0 && v.includedLeft(new(ledger.TariffOf(r.Limits, 0))) < r.Cost
}

func (v *localView) pricing() *pricedView { return cmp.Or(v.priced, &unpriced) }

// unpaid returns the units of a period that are lost, held, or used and not yet recorded.
func (v *localView) unpaid(p policy.Period) int64 {
	return v.taken[p] + v.sumOwn(p, charged) - v.pricing().used[p].Used
}

// quotaLeft returns what is left of the quota itself. It is negative by what needs credits or overage.
func (v *localView) quotaLeft(quota *policy.Limit) int64 {
	return v.pricing().used[quota.Period].Room(quota) - v.unpaid(quota.Period)
}

// includedLeft returns the least [localView.quotaLeft] of t's quotas.
func (v *localView) includedLeft(t *ledger.Tariff) int64 {
	left := int64(math.MaxInt64)
	for quota := range t.Quotas {
		left = min(left, v.quotaLeft(&quota))
	}
	return left
}

// boundless stands for overage with no cap, and leaves room to add to it.
const boundless = math.MaxInt64 / 2

// capacity returns how many more units a quota allows, with credits and overage.
func (v *localView) capacity(quota *policy.Limit) int64 {
	p := v.pricing()
	room := min(p.used[quota.Period].Allowed(quota), boundless)
	unpaid := v.unpaid(quota.Period)
	// What is held from an earlier period may yet need credits. What was lost in one does not.
	earlier := v.unpaid(policy.Total) - p.lost[policy.Total] - (unpaid - p.lost[quota.Period])
	return room + max(p.credits-max(earlier, 0), 0) - unpaid
}

// recallable returns what other nodes may give back of a quota's capacity.
func (v *localView) recallable(p policy.Period) int64 {
	return v.held[p] + min(v.held[policy.Total]-v.held[p], v.pricing().credits)
}

// mayPayMore reports whether cost seems to need credits, or overage, only because of what other nodes hold.
func (v *localView) mayPayMore(t *ledger.Tariff, cost int64) bool {
	if v.priced == nil || cost == 0 || *t == (ledger.Tariff{}) {
		return false
	}
	held := v.held[shortestPeriod(t)]
	endsNear := func(left int64) bool { return held > 0 && left < cost && left+held > 0 }
	included := v.includedLeft(t)
	return endsNear(included) || t.HasOverage() && endsNear(included+v.priced.credits)
}

func shortestPeriod(t *ledger.Tariff) policy.Period {
	for quota := range t.Quotas {
		return quota.Period
	}
	return policy.Total
}

// payment returns how units would be paid for if they were committed now, and the credits left
// then. What other nodes hold counts as used, and what this one holds does not.
func (v *localView) payment(limits policy.Limits, units int64) (paid ledger.Tally, credits int64) {
	p, t := v.pricing(), ledger.TariffOf(limits, 0)
	period := shortestPeriod(&t)
	ahead := max(v.unpaid(period)-p.lost[period]-v.sumOwn(period, reserved), 0)
	before, after := t.Pay(ahead, &p.used, p.credits), t.Pay(ahead+units, &p.used, p.credits)
	return ledger.Tally{Used: units, FromCredit: after.FromCredit - before.FromCredit, Overage: after.Overage - before.Overage}, p.credits - after.FromCredit
}

// pricedBounds yields those of whichever pays now: the quotas, the credits or the overage. So
// increments shrink toward the end of each, and none reaches into the next.
func (v *localView) pricedBounds(t *ledger.Tariff, yield func(bound) bool) bool {
	p, included := v.pricing(), v.includedLeft(t)
	if included <= 0 && included+p.credits > 0 {
		return yield(bound{shortestPeriod(t), p.peak, included + p.credits})
	}
	for quota := range t.Quotas {
		b := bound{quota.Period, quota.Max, v.quotaLeft(&quota)}
		switch {
		case included > 0 || quota.Overage == 0:
		case quota.Overage == policy.Unlimited:
			continue
		default:
			b.size, b.left = quota.Overage, v.capacity(&quota)
		}
		if !yield(b) {
			return false
		}
	}
	return true
}
