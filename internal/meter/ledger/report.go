package ledger

import (
	"cmp"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Measure is the part of a row's usage that is billed. Its numbers are stored.
type Measure int

// The measures. Neither has the units that credits have paid for.
const (
	MeasureUsage Measure = iota
	MeasureOverage
)

// String returns the name that a configuration uses.
func (m Measure) String() string {
	if m == MeasureOverage {
		return "overage"
	}
	return "usage"
}

// Of returns the units of t that m bills.
func (m Measure) Of(t Tally) int64 {
	if m == MeasureOverage {
		return t.Overage
	}
	return t.Used - t.FromCredit
}

// A Report says how much of a row's usage has gone to one meter of a payment provider. It is
// in the row, so a store can lose, keep or restore it only together with that usage.
type Report struct {
	// Event names the provider's meter. No two reports of a row have the same.
	Event   string
	Measure Measure
	// Since is when the configuration that has made it took effect, in Unix microseconds.
	Since int64
	// Series is random. With Offset, it gives each batch an id that all copies of the row agree on.
	Series uint64
	// Offset is the part of [Row.Billable] that has been put in batches, or is not to be billed.
	Offset int64
	// Paused is set while the license is not billed.
	Paused bool
	// Revision counts the changes.
	Revision int64
	// Batches have yet to be confirmed. They are oldest first.
	Batches []Batch
}

// A Batch is one meter event. Its times are in Unix seconds.
type Batch struct {
	ID, Customer string
	Units        int64
	// Timestamp is the event's. First is the one that it had at Armed, before which it had surely not arrived.
	Timestamp, First, Armed int64
	// Closes is the end of the billing period that holds Timestamp, or 0 if that is unknown.
	Closes int64
	// Open is set while it takes more units. It is not sent until then.
	Open bool
}

// Report returns the row's report for an event, or nil.
func (r *Row) Report(event string) *Report {
	if i := slices.IndexFunc(r.Reports, func(report Report) bool { return report.Event == event }); i >= 0 {
		return &r.Reports[i]
	}
	return nil
}

// Billable returns the units of all time. It leaves out those from other stores, which report their own.
func (r *Row) Billable(m Measure) int64 {
	units := m.Of(r.Tally(policy.Total))
	for _, im := range r.Imports {
		units -= m.Of(Tally{im.Used, im.FromCredit, im.Overage})
	}
	return units
}

// Unbatched returns the units that lie past a report's offset.
func (r *Row) Unbatched(report *Report) int64 {
	return max(r.Billable(report.Measure)-report.Offset, 0)
}

// A mergedReport is the further of two copies, and the most units that can lie past its offset.
type mergedReport struct {
	Report
	unbatched int64
}

// mergeReports is called before two copies of a row are merged, and [Row.setReports] after.
func mergeReports(a, b *Row) (merged []mergedReport) {
	all := slices.Concat(a.Reports, b.Reports)
	slices.SortStableFunc(all, func(x, y Report) int {
		return cmp.Or(cmp.Compare(x.Event, y.Event), cmp.Compare(y.Since, x.Since), cmp.Compare(y.Offset, x.Offset), cmp.Compare(y.Revision, x.Revision))
	})
	for _, further := range slices.CompactFunc(all, func(x, y Report) bool { return x.Event == y.Event }) {
		m := mergedReport{Report: further}
		for _, row := range []*Row{a, b} {
			switch own := row.Report(further.Event); {
			case own == nil:
				m.unbatched += row.Billable(further.Measure)
			case own.Measure == further.Measure:
				m.unbatched += row.Unbatched(own)
			}
		}
		merged = append(merged, m)
	}
	return merged
}

// setReports takes any units past that most to be reported, since one of the copies had done so.
func (r *Row) setReports(merged []mergedReport) {
	r.Reports = nil
	for _, m := range merged {
		m.Offset = max(m.Offset, r.Billable(m.Measure)-m.unbatched)
		r.Reports = append(r.Reports, m.Report)
	}
}

func (r *Report) fields(c *codec.Codec) {
	codec.Text(c, &r.Event)
	codec.Number(c, &r.Measure)
	codec.Number(c, &r.Since)
	codec.Number(c, &r.Series)
	codec.Number(c, &r.Offset)
	boolField(c, &r.Paused)
	codec.Number(c, &r.Revision)
	for i := range codec.Len(c, &r.Batches) {
		b := &r.Batches[i]
		codec.Text(c, &b.ID)
		codec.Text(c, &b.Customer)
		for _, field := range [...]*int64{&b.Units, &b.Timestamp, &b.First, &b.Armed, &b.Closes} {
			codec.Number(c, field)
		}
		boolField(c, &b.Open)
	}
}

func boolField(c *codec.Codec, field *bool) {
	number := 0
	if *field {
		number = 1
	}
	codec.Number(c, &number)
	*field = number != 0
}
