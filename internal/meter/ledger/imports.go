package ledger

import (
	"cmp"
	"slices"

	"github.com/tollgate-gateway/tollgate/policy"
)

// An Import is how much a row has received from the row with its key in another store.
type Import struct {
	Store      uint64
	Used, Lost int64
	// FromCredit and Overage are parts of Used.
	FromCredit, Overage int64
	// Withheld is the part of Used that the other store has yet to report externally.
	Withheld int64
}

// Import adds what from, a row of the given store, has gained since the last call for
// that store, and returns how much that is. past is from's past usage. reporting says
// that the store goes on reporting from's uses to the external counter, so the row must not.
//
// A row only grows, and at its newest end. So its two totals say both how much
// is new and in which periods that lies.
func (r *Row) Import(store uint64, from *Row, past []Past, reporting bool) (used, lost int64) {
	i := slices.IndexFunc(r.Imports, func(im Import) bool { return im.Store == store })
	if i < 0 {
		i = len(r.Imports)
		r.Imports = append(r.Imports, Import{Store: store})
	}
	done := &r.Imports[i]
	// A store that was restored from a backup may have less than was imported.
	used, lost = max(from.Used[policy.Total]-done.Used, 0), max(from.Lost[policy.Total]-done.Lost, 0)
	done.Used += used
	done.Lost += lost
	pending := done.Withheld + used
	// A batch in doubt is resolved by the other store if that still reports, or else by the
	// row. A row has room for one batch, and assumes that a second was delivered.
	source := *from
	if doubt := min(from.External.Batch, pending-from.Unreported()); doubt > 0 && (reporting || r.External.Batch == 0) {
		source.External.Batch -= doubt
		if !reporting {
			r.External.Batch = doubt
			r.External.Before = from.External.Before
			r.External.Sent = max(from.External.Sent, r.External.Sent+1)
		}
	}
	r.External.merge(&source, pending)
	done.Withheld = 0
	if reporting {
		done.Withheld = min(pending, source.Unreported())
	}

	total := from.Tally(policy.Total)
	gained := Tally{used, max(total.FromCredit-done.FromCredit, 0), max(total.Overage-done.Overage, 0)}
	done.FromCredit += gained.FromCredit
	done.Overage += gained.Overage
	r.importCredits(from, gained.FromCredit)

	onlyImported := r.Used[policy.Total] == done.Used-used
	if r.Anchor == 0 || len(from.Moves) > len(r.Moves) && (onlyImported || from.Anchor == r.Anchor) {
		r.Cycle = from.Cycle
	}
	r.Hourly = r.Hourly || from.Hourly
	r.Advance(from.Hour)
	for part := range Parts {
		r.importPart(from, past, part, *gained.Part(part))
	}
	for p := range Periods {
		if r.SamePeriod(p, from.Hour, r.Hour) {
			r.Lost[p] += min(lost, from.Lost[p])
		}
	}
	return used, lost
}

// importPart adds the newest units of one part of from's usage.
func (r *Row) importPart(from *Row, past []Past, part Part, units int64) {
	in := func(p policy.Period) int64 { return *new(from.Tally(p)).Part(part) }
	past = slices.DeleteFunc(slices.Clone(past), func(one Past) bool { return one.Part != part })
	days := newest(past, policy.Day, units-in(policy.Day))
	r.Past = slices.Concat(r.Past, days, newest(past, policy.Hour, units-in(policy.Hour)))
	for p := range Periods {
		var gained Tally
		n := gained.Part(part)
		*n = min(units, in(p))
		if p == policy.LicenseMonth && from.Anchor != r.Anchor && r.SamePeriod(p, from.Hour, r.Hour) { // the other row's month has other days
			*n = min(units, in(policy.Day))
			for _, day := range days {
				if r.SamePeriod(p, day.Start, r.Hour) {
					*n += day.Used
				}
			}
		}
		r.addIn(p, from.Hour, gained)
	}
}

// importCredits adds the grants of from, of which spent units have been used since the last call.
func (r *Row) importCredits(from *Row, spent int64) {
	if from.Pricing == nil {
		return
	}
	c := &r.Price().Credits
	if len(c.Grants) == 0 {
		c.Earlier = from.Pricing.Earlier
		spent -= c.Earlier.Spent
	}
	c.merge(&from.Pricing.Credits)
	for _, g := range from.Pricing.Grants {
		if own := c.find(g.Ref); own != nil {
			part := max(min(spent, min(g.Spent, own.Units)-own.Spent), 0)
			own.Spent += part
			spent -= part
		}
	}
	c.spend(min(spent, c.Left(c.AsOf)), c.AsOf) // both stores have spent from the same grants
}

// newest returns the latest units of past, in periods of kind p.
func newest(past []Past, p policy.Period, units int64) (part []Past) {
	for _, one := range slices.SortedFunc(slices.Values(past), func(a, b Past) int { return cmp.Compare(b.Start, a.Start) }) {
		if one.Period == p && units > 0 {
			one.Used = min(one.Used, units)
			part = append(part, one)
			units -= one.Used
		}
	}
	return part
}
