package ledger

import (
	"math"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Tally is some usage, and how it was paid for.
type Tally struct {
	Used int64
	// FromCredit and Overage are parts of Used.
	FromCredit, Overage int64
}

// A Part is one of the figures of a [Tally]. Its numbers are stored.
type Part uint8

// The parts.
const (
	All Part = iota
	FromCredit
	Overage
	// Parts is how many there are.
	Parts
)

// Part returns the address of one figure.
func (t *Tally) Part(part Part) *int64 {
	return [Parts]*int64{&t.Used, &t.FromCredit, &t.Overage}[part]
}

// Add adds other's figures to t's.
func (t *Tally) Add(other Tally) {
	t.Used += other.Used
	t.FromCredit += other.FromCredit
	t.Overage += other.Overage
}

// Allowed returns what t leaves of a quota and its overage. Units that credits have paid for take nothing from it.
func (t Tally) Allowed(quota *policy.Limit) int64 {
	return max(quota.Ceiling()-(t.Used-t.FromCredit), 0)
}

// Room returns the part of that which is not overage. Overage takes nothing from it.
func (t Tally) Room(quota *policy.Limit) int64 {
	return min(max(quota.Max-(t.Used-t.FromCredit-t.Overage), 0), t.Allowed(quota))
}

// Fields passes over the figures.
func (t *Tally) Fields(c *codec.Codec) {
	for part := range Parts {
		codec.Number(c, t.Part(part))
	}
}

// Tallies has one for each kind of period.
type Tallies [Periods]Tally

// A Tariff is the terms under which a request was admitted. The zero value has no quota.
type Tariff struct {
	// sizes has each period's quota plus 1, or 0 for none.
	sizes, overage Counts
	// overrun is 1 or 0.
	overrun int64
	// AsOf is [Credits.AsOf] at the admission, so that a grant which has ended since still pays.
	AsOf int64
}

// TariffOf returns the tariff of the quotas among limits.
func TariffOf(limits policy.Limits, asOf int64) (t Tariff) {
	for i := range limits {
		if l := &limits[i]; l.Kind == policy.Quota {
			t.sizes[l.Period], t.overage[l.Period], t.AsOf = l.Max+1, l.Overage, asOf
		}
	}
	return t
}

// Exceeded returns t for a request whose reported cost has gone past a quota. A row
// starts its pricing for that, as it does for a quota with overage.
func (t *Tariff) Exceeded() Tariff {
	exceeded := *t
	exceeded.overrun = 1
	return exceeded
}

// Quotas yields the tariff's quotas.
func (t *Tariff) Quotas(yield func(policy.Limit) bool) {
	for p := range Periods {
		if t.sizes[p] != 0 && !yield(policy.Limit{Kind: policy.Quota, Period: p, Max: t.sizes[p] - 1, Overage: t.overage[p]}) {
			return
		}
	}
}

// HasOverage reports whether one of the quotas has.
func (t *Tariff) HasOverage() bool { return t.overage != Counts{} }

// Included returns how many more units all of the quotas have room for.
func (t *Tariff) Included(used *Tallies) int64 {
	included := int64(math.MaxInt64)
	for quota := range t.Quotas {
		included = min(included, used[quota.Period].Room(&quota))
	}
	return included
}

// Pay splits units that come on top of used: the quotas pay first, then credits, and the rest is overage.
func (t *Tariff) Pay(units int64, used *Tallies, credits int64) Tally {
	owed := max(units-t.Included(used), 0)
	return Tally{Used: units, FromCredit: min(owed, credits), Overage: max(owed-credits, 0)}
}

// Fields passes over the tariff.
func (t *Tariff) Fields(c *codec.Codec) {
	codec.Sparse(c, t.sizes[:])
	codec.Sparse(c, t.overage[:])
	codec.Number(c, &t.overrun)
	codec.Number(c, &t.AsOf)
}

// A Run is the part of a lease's usage that begins at From and ends with the next run.
type Run struct {
	From int64
	Tariff
}

// RunFields passes over the lease's runs.
func (l *Lease) RunFields(c *codec.Codec) {
	for i := range codec.Len(c, &l.Runs) {
		codec.Number(c, &l.Runs[i].From)
		l.Runs[i].Fields(c)
	}
}

// DropRuns is for the holder of a row with no pricing, which the first release must be able to read.
func (h *Holder) DropRuns() {
	for i := range h.Leases {
		h.Leases[i].Runs = nil
	}
}
