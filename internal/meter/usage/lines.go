package usage

import (
	"cmp"
	"maps"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A rowReport is one row and its past, as a query sees them.
type rowReport struct {
	key    ledger.Key
	row    *ledger.Row
	past   []ledger.Past
	query  Query
	within span
	oldest ledger.Hour
}

// A lineKey identifies one line of a row.
type lineKey struct {
	period policy.Period
	span
}

func (r *rowReport) lines(now ledger.Hour) []Line {
	by := r.query.by
	used := map[lineKey]ledger.Tally{}
	add := func(p policy.Period, hour ledger.Hour, part ledger.Part, units int64) {
		if s, ok := r.keyOf(p, hour); ok {
			sum := used[s]
			*sum.Part(part) += units
			used[s] = sum
		}
	}
	for _, p := range slices.Concat(r.past, r.row.Past, r.row.Latest()) {
		switch {
		case p.Period == policy.Day:
			add(max(by, policy.Day), p.Start, p.Part, p.Used)
		case by == policy.Hour: // the day's line keeps what no hour accounts for
			add(policy.Hour, p.Start, p.Part, p.Used)
			add(policy.Day, p.Start, p.Part, -p.Used)
		}
	}
	if s, ok := r.keyOf(by, r.row.Hour); ok && r.inRow(s) {
		used[s] = r.row.Tally(by)
	}
	var current lineKey // has a line even if the license is idle
	if !r.query.ranged() && by > policy.Day {
		current, _ = r.keyOf(by, now)
		add(by, now, ledger.All, 0)
	}

	var lines []Line
	for _, s := range slices.SortedFunc(maps.Keys(used), inOrder) {
		lost := r.lost(s)
		if used[s].Used > 0 || s == current || s.period == by && lost != nil && *lost > 0 {
			lines = append(lines, r.line(s, used[s], lost))
		}
	}
	return lines
}

func inOrder(x, y lineKey) int {
	return cmp.Or(cmp.Compare(x.start, y.start), cmp.Compare(y.period, x.period))
}

// keyOf returns the line of kind p on which usage at hour belongs, if any. The
// range cuts a period short, but a license month belongs whole to the range in
// which it starts, so that ranges which follow each other bill it once.
func (r *rowReport) keyOf(p policy.Period, hour ledger.Hour) (lineKey, bool) {
	whole := periodOf(p, hour, r.row.Cycle)
	if p == policy.LicenseMonth {
		return lineKey{p, whole}, r.within.holds(whole.start)
	}
	return lineKey{p, span{max(whole.start, r.within.start), min(whole.end, r.within.end)}}, r.within.holds(hour)
}

// inRow reports whether the row's own counts are those of s. They are exact
// however little history is kept.
func (r *rowReport) inRow(s lineKey) bool {
	return s.holds(r.row.Hour) && s.start == periodOf(s.period, r.row.Hour, r.row.Cycle).start
}

// lost returns what dead nodes left unaccounted in s, or nil if that is unknown. A
// row has the figure only for its latest periods, but those can rule out others.
func (r *rowReport) lost(s lineKey) *int64 {
	row := r.row
	if s.period == r.query.by && r.inRow(s) {
		return new(row.Lost[s.period])
	}
	if s.start > row.Hour || row.Lost[policy.Total] == 0 {
		return new(int64(0))
	}
	for p := range policy.Total {
		if row.Lost[p] != row.Lost[policy.Total] {
			continue
		}
		switch start := periodOf(p, row.Hour, row.Cycle).start; { // all losses lie from start to row.Hour
		case s.end <= start:
			return new(int64(0))
		case s.period == r.query.by && s.start <= start && s.holds(row.Hour):
			return new(row.Lost[p])
		}
	}
	return nil
}

func (r *rowReport) line(s lineKey, used ledger.Tally, lost *int64) Line {
	line := Line{
		License: r.key.License, Meter: r.key.Meter, Period: s.period.String(), Unaccounted: lost,
		Used: used.Used, FromCredit: used.FromCredit, Overage: used.Overage,
		Complete: s.start >= r.oldest || s.start > r.row.Hour || r.inRow(s),
	}
	if s.start != always.start {
		line.Start = new(s.start.Time())
	}
	if s.end != always.end {
		line.End = new(s.end.Time())
	}
	return line
}
