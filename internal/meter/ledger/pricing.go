package ledger

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Pricing is the part of a row that only a license with credits or overage has.
//
// Leases hold plain units. How those are paid for is decided when they are recorded, by the
// [Run] that they are in. So what was only held never pushes other usage into credits or overage.
type Pricing struct {
	// FromCredit and Overage are parts of the row's Used.
	FromCredit, Overage Counts
	// Closed has periods that are over, and may still get usage. They are oldest first.
	Closed []ClosedPeriod
	Credits
}

// A ClosedPeriod is the usage in the period that holds Hour.
type ClosedPeriod struct {
	Period policy.Period
	Hour   Hour
	Tally
}

// Price returns the row's pricing, which it starts if there is none. The first release cannot read such a row.
func (r *Row) Price() *Pricing {
	if r.Pricing == nil {
		r.Pricing = new(Pricing)
	}
	return r.Pricing
}

// Tally returns the usage in the row's current period of kind p.
func (r *Row) Tally(p policy.Period) Tally {
	if r.Pricing == nil {
		return Tally{Used: r.Used[p]}
	}
	return Tally{r.Used[p], r.Pricing.FromCredit[p], r.Pricing.Overage[p]}
}

func (r *Row) setTally(p policy.Period, t Tally) {
	r.Used[p] = t.Used
	if r.Pricing != nil {
		r.Pricing.FromCredit[p], r.Pricing.Overage[p] = t.FromCredit, t.Overage
	}
}

// closed returns the tally of a period that is over, in a row with pricing.
func (r *Row) closed(p policy.Period, hour Hour) *Tally {
	all := &r.Pricing.Closed
	i := slices.IndexFunc(*all, func(c ClosedPeriod) bool { return c.Period == p && r.SamePeriod(p, c.Hour, hour) })
	if i < 0 {
		i = len(*all)
		*all = append(*all, ClosedPeriod{Period: p, Hour: hour})
	}
	return &(*all)[i].Tally
}

// PruneClosed keeps the closed periods in which some holder has a lease. For a node whose holder has
// expired it keeps the latest of each kind, and under an hourly quota those of a day. Usage in
// any other finds its quota unspent. The row must have all of its holders.
func (r *Row) PruneClosed() {
	if r.Pricing == nil {
		return
	}
	var latest [Periods]Hour
	for _, c := range r.Pricing.Closed {
		latest[c.Period] = max(latest[c.Period], c.Hour)
	}
	r.Pricing.Closed = slices.DeleteFunc(r.Pricing.Closed, func(c ClosedPeriod) bool {
		recent := c.Hour == latest[c.Period] || r.Hourly && c.Hour >= r.Hour-24
		return !recent && !slices.ContainsFunc(r.Holders, func(h Holder) bool {
			return slices.ContainsFunc(h.Leases, func(l Lease) bool { return r.SamePeriod(c.Period, c.Hour, l.Hour) })
		})
	})
}

// recordLease records the usage of l past from.
func (r *Row) recordLease(l *Lease, from int64) {
	r.Advance(l.Hour)
	tariff := new(Tariff)
	for i := range l.Runs {
		if end := min(l.Runs[i].From, l.Used); from < end {
			r.add(l.Hour, r.pay(l.Hour, end-from, tariff))
			from = end
		}
		tariff = &l.Runs[i].Tariff
	}
	if from < l.Used {
		r.add(l.Hour, r.pay(l.Hour, l.Used-from, tariff))
	}
}

// pay spends the credits that units need.
func (r *Row) pay(hour Hour, units int64, tariff *Tariff) Tally {
	if r.Pricing == nil && !tariff.HasOverage() && tariff.overrun == 0 {
		return Tally{Used: units}
	}
	pricing := r.Price()
	var used Tallies
	for p := range Periods {
		if r.SamePeriod(p, hour, r.Hour) {
			used[p] = r.Tally(p)
		} else {
			used[p] = *r.closed(p, hour)
		}
	}
	paid := tariff.Pay(units, &used, pricing.Left(tariff.AsOf))
	pricing.spend(paid.FromCredit, tariff.AsOf)
	return paid
}

// MergeGrants takes in the grants and the withdrawals of another copy of the row.
func (r *Row) MergeGrants(other *Row) {
	if other.Pricing != nil {
		r.Price().merge(&other.Pricing.Credits)
	}
}

func (p *Pricing) fields(c *codec.Codec) {
	codec.Sparse(c, p.FromCredit[:])
	codec.Sparse(c, p.Overage[:])
	for i := range codec.Len(c, &p.Closed) {
		closed := &p.Closed[i]
		codec.Number(c, &closed.Period)
		codec.Number(c, &closed.Hour)
		closed.Fields(c)
		c.Failed = c.Failed || closed.Period < 0 || closed.Period >= Periods
	}
	p.Credits.fields(c)
}
