package usage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Options are a query as a person writes it. Each may be empty.
type Options struct {
	License, Meter string
	// By is the period that a line covers. The default is a month.
	By string
	// Month is a range of one calendar month, as in 2026-11.
	Month string
	// From and To are the first and the last day of a range, as in 2026-11-30.
	From, To string
}

// A Query chooses the lines of a report. [Options.Parse] makes one.
type Query struct {
	license, meter string
	by             policy.Period
	// days is the zero span if no range was given.
	days span
}

// A span is the hours from start up to end, which it leaves out.
type span struct{ start, end ledger.Hour }

// always holds every hour that a store can keep.
var always = span{0, ledger.NoPast}

func (s span) holds(hour ledger.Hour) bool { return s.start <= hour && hour < s.end }

// periodOf returns the period of kind p that holds hour.
func periodOf(p policy.Period, hour ledger.Hour, cycle ledger.Cycle) span {
	start, end := cycle.Bounds(p, hour)
	return span{start, end}
}

// Parse checks the options. Its errors quote none of them, as one may be a key.
func (o Options) Parse() (q Query, err error) {
	if o.License != "" {
		if q.license, err = revocation.ParseID(o.License); err != nil {
			return Query{}, err
		}
	}
	q.meter = o.Meter
	if q.by, err = policy.ParsePeriod(strings.ToLower(cmp.Or(o.By, "month"))); err != nil {
		return Query{}, errors.New("by: choose hour, day, month, license_month or total")
	}
	q.days, err = o.days()
	return q, err
}

func (o Options) days() (span, error) {
	switch ranged := o.From != "" || o.To != ""; {
	case o.Month != "" && ranged:
		return span{}, errors.New("give month, or from and to, but not both")
	case o.Month != "":
		return parsePeriod("month", o.Month, policy.Month, "2006-1", "2026-11")
	case !ranged:
		return span{}, nil
	}
	first, last := always, always
	var fromErr, toErr error
	if o.From != "" {
		first, fromErr = parsePeriod("from", o.From, policy.Day, "2006-1-2", "2026-11-01")
	}
	if o.To != "" {
		last, toErr = parsePeriod("to", o.To, policy.Day, "2006-1-2", "2026-11-30")
	}
	if err := cmp.Or(fromErr, toErr); err != nil {
		return span{}, err
	}
	if first.start >= last.end {
		return span{}, errors.New("from is later than to")
	}
	return span{first.start, last.end}, nil
}

func parsePeriod(option, text string, p policy.Period, layout, example string) (span, error) {
	t, err := time.Parse(layout, strings.TrimSpace(text))
	if err != nil || t.Year() < 1970 || t.Year() > 9998 {
		return span{}, fmt.Errorf("%s: want a %s that exists, written as %s", option, p, example)
	}
	return periodOf(p, ledger.HourOf(t), ledger.Cycle{}), nil
}

func (q Query) ranged() bool { return q.days != span{} }

// rangeAt returns the hours to report on. The default has no end, so that it
// shows what was counted before a clock stepped back.
func (q Query) rangeAt(now ledger.Hour, cycle ledger.Cycle) span {
	if q.ranged() {
		return q.days
	}
	current := q.by
	switch q.by {
	case policy.Hour:
		current = policy.Day
	case policy.Day:
		current = policy.Month
	default:
	}
	return span{periodOf(current, now, cycle).start, always.end}
}

// Licenses returns the ids under which the one license that q asks about may be
// counted, or nil if q is about all.
func (q Query) Licenses() []string {
	if q.license == "" {
		return nil
	}
	return slices.Compact([]string{q.license, revocation.Canonical(q.license)})
}

// Resolve returns q with a Biscuit's own revocation id replaced by the id of its
// license. A vendor's own id can have the same shape, and stays if it has usage.
func (q Query) Resolve(ctx context.Context, from Scanner) (Query, error) {
	canonical := revocation.Canonical(q.license)
	if canonical == q.license {
		return q, nil
	}
	known, err := Known(ctx, from, q.license)
	if !known {
		q.license = canonical
	}
	return q, err
}
