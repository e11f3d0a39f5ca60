package policy

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Period is a span of the calendar in UTC. Its numbers are stored, so they
// never change.
type Period int

// The periods.
const (
	Hour Period = iota
	Day
	Month
	// LicenseMonth starts at midnight on the day of the month on which the
	// license was issued, or on the last day of a month that is too short.
	LicenseMonth
	Total
)

var periodNames = []string{"hour", "day", "month", "license_month", "total"}

// ParsePeriod is the reverse of [Period.String].
func ParsePeriod(name string) (Period, error) {
	i := slices.Index(periodNames, name)
	if i < 0 {
		return 0, fmt.Errorf("%q is not a period; use %s", name, strings.Join(periodNames, ", "))
	}
	return Period(i), nil
}

// String returns the period's name in a configuration, such as "month".
func (p Period) String() string {
	if p < 0 || int(p) >= len(periodNames) {
		return fmt.Sprintf("Period(%d)", int(p))
	}
	return periodNames[p]
}

// Bounds returns the start and the end of the period that holds t. anchor is
// the day of issue, which only [LicenseMonth] uses. [Total] gives zero times.
func (p Period) Bounds(t time.Time, anchor int) (start, end time.Time) {
	switch t = t.UTC(); p {
	case Hour:
		start = t.Truncate(time.Hour)
		return start, start.Add(time.Hour)
	case Day:
		start = t.Truncate(24 * time.Hour)
		return start, start.Add(24 * time.Hour)
	case Month:
		anchor = 1
	case LicenseMonth:
	default:
		return time.Time{}, time.Time{}
	}
	year, month, _ := t.Date()
	if start = dayOf(year, month, anchor); t.Before(start) {
		return dayOf(year, month-1, anchor), start
	}
	return start, dayOf(year, month+1, anchor)
}

func dayOf(year int, month time.Month, day int) time.Time {
	if day > 28 {
		day = min(day, time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day())
	}
	return time.Date(year, month, max(day, 1), 0, 0, 0, 0, time.UTC)
}
