package ledger

import (
	"cmp"
	"slices"

	"github.com/tollgate-gateway/tollgate/policy"
)

// An Import is how much a row has taken over from its namesake in another store.
type Import struct {
	Store      uint64
	Used, Lost int64
	// Withheld is the part of Used that the other store has yet to report to the issuer.
	Withheld int64
}

// Import adds what from, a row of the given store, has gained since the last
// call for that store, and returns how much that is. past is from's past usage.
// reporting says that the store goes on telling the issuer of from's uses, so
// that the row must not.
//
// A row only grows, and at its newest end. So its two totals say both how much
// is new and in which periods that lies.
func (r *Row) Import(store uint64, from *Row, past []Past, reporting bool) (used, lost int64) {
	i := slices.IndexFunc(r.Imports, func(im Import) bool { return im.Store == store })
	if i < 0 {
		i, r.Imports = len(r.Imports), append(r.Imports, Import{Store: store})
	}
	done := &r.Imports[i]
	// A store that was restored from a backup may have less than was imported.
	used, lost = max(from.Used[policy.Total]-done.Used, 0), max(from.Lost[policy.Total]-done.Lost, 0)
	done.Used, done.Lost = done.Used+used, done.Lost+lost
	open := done.Withheld + used
	// A batch in doubt is for the store to settle, or else for the row. A row
	// has room for one, and takes a second for delivered.
	source := *from
	if doubt := min(from.External.Batch, open-from.Unreported()); doubt > 0 && (reporting || r.External.Batch == 0) {
		if source.External.Batch -= doubt; !reporting {
			r.External.Batch, r.External.Before, r.External.Sent = doubt, from.External.Before, max(from.External.Sent, r.External.Sent+1)
		}
	}
	r.External.merge(&source, open)
	if done.Withheld = 0; reporting {
		done.Withheld = min(open, source.Unreported())
	}

	r.Anchor, r.Hourly = cmp.Or(r.Anchor, from.Anchor), r.Hourly || from.Hourly
	r.Advance(from.Hour)
	days := newest(past, policy.Day, used-from.Used[policy.Day])
	r.Past = slices.Concat(r.Past, days, newest(past, policy.Hour, used-from.Used[policy.Hour]))
	for p := range Periods {
		units := min(used, from.Used[p])
		if !from.Hour.SamePeriod(p, r.Hour, r.Anchor) {
			r.archive(p, from.Hour, units)
			continue
		}
		if p == policy.LicenseMonth && from.Anchor != r.Anchor { // the other row's month has other days
			units = min(used, from.Used[policy.Day])
			for _, day := range days {
				if day.Start.SamePeriod(p, r.Hour, r.Anchor) {
					units += day.Used
				}
			}
		}
		r.Used[p] += units
		r.Lost[p] += min(lost, from.Lost[p])
	}
	return used, lost
}

// newest returns the latest units of past, in periods of kind p.
func newest(past []Past, p policy.Period, units int64) (part []Past) {
	for _, one := range slices.SortedFunc(slices.Values(past), func(a, b Past) int { return cmp.Compare(b.Start, a.Start) }) {
		if one.Period == p && units > 0 {
			one.Used = min(one.Used, units)
			part, units = append(part, one), units-one.Used
		}
	}
	return part
}
