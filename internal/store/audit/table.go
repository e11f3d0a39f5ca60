package audit

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Columns names the cells of [Entry.Cells].
var Columns = []string{"seq", "time", "kind", "sponsor", "license_id", "key", "model", "cost_usd", "origin", "detail"}

// Cells returns e as a row of a table.
func (e Entry) Cells() []string {
	return []string{
		strconv.FormatUint(e.Seq, 10), e.Time.UTC().Format(time.RFC3339), e.Kind,
		e.Sponsor, e.License, e.Key, e.Model, e.Cost.String(), e.Origin, e.Detail,
	}
}

// The help for the flags that [ParseFilter] reads.
const (
	SinceHelp = "a date in UTC, an RFC 3339 time, or a span ago such as 24h or 7d"
	UntilHelp = "likewise; a date includes that day"
	KindHelp  = "only entries of this `kind`; repeatable"
)

// ParseFilter reads the values of --since, --until and --kind, which may be
// empty. Each of kinds must be known.
func ParseFilter(since, until string, kinds, known []string) (f Filter, err error) {
	for _, kind := range kinds {
		kind = strings.ToLower(strings.TrimSpace(kind))
		if !slices.Contains(known, kind) {
			return f, errors.New("--kind: choose from " + strings.Join(known, ", "))
		}
		f.Kinds = append(f.Kinds, kind)
	}
	if f.Since, err = pastTime("--since", since); err == nil {
		f.Until, err = pastTime("--until", until)
	}
	if day, notDate := time.Parse(time.DateOnly, until); notDate == nil {
		f.Until = day.AddDate(0, 0, 1).Add(-time.Nanosecond)
	}
	if err == nil && !f.Until.IsZero() && f.Until.Before(f.Since) {
		err = errors.New("--until is before --since")
	}
	return f, err
}

func pastTime(flag, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		return time.Now().Add(-ago), nil
	}
	if count, inDays := strings.CutSuffix(text, "d"); inDays {
		if days, err := strconv.ParseUint(count, 10, 16); err == nil {
			return time.Now().UTC().AddDate(0, 0, -int(days)), nil
		}
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%s: want 2027-01-31, 2027-01-31T12:00:00Z, or a span such as 24h or 7d", flag)
}
