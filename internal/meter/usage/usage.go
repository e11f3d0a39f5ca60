// Package usage turns the ledger into the lines of a bill. Start from
// [Options.Parse] and [Source.Report]. It holds one row at a time, and needs
// no order among rows.
package usage

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Line is what one license used on one meter in one period.
type Line struct {
	License string `json:"license_id"`
	Meter   string `json:"meter"`
	Period  string `json:"period"`
	// Start and End bound the part of the period that the line covers, End
	// itself left out. They are nil where a total has no bound.
	Start *time.Time `json:"start"`
	End   *time.Time `json:"end"`
	Used  int64      `json:"used"`
	// Unaccounted is what a node had in reserve when it was lost. It is no part of
	// Used, and is nil if it is not known for the period.
	Unaccounted *int64 `json:"unaccounted"`
	// Complete is false if Used may lack days that are no longer kept.
	Complete bool `json:"complete"`
	// FromCredit and Overage are the parts of Used that credits paid for, and that went past the quota.
	FromCredit int64 `json:"from_credit"`
	Overage    int64 `json:"overage"`
	// These three are as the license's record has them now. [Source.Report] leaves them empty.
	Plan  string `json:"plan"`
	Email string `json:"email"`
	Name  string `json:"name"`
}

// A Scanner is the part of [ledger.Store] that a report reads.
type Scanner interface {
	Scan(ctx context.Context, license string, from ledger.Hour, visit func(key ledger.Key, row []byte, past []ledger.Past) error) error
}

// A Source is a ledger at one moment.
type Source struct {
	Ledger Scanner
	Now    time.Time
	// Oldest is the start of the first day whose usage is still kept.
	Oldest ledger.Hour
	// Expiry tells the dead holders, whose spare units are unaccounted.
	Expiry ledger.Expiry
}

// Report calls emit with each line that q asks for, and returns what a reader
// of those lines must be told. The lines of one license and meter come together,
// oldest first. After an error, lines are missing: after a [*DamageError], only
// those of the rows that it names.
func (s Source) Report(ctx context.Context, q Query, emit func(Line) error) (warnings []string, err error) {
	now := ledger.HourOf(s.Now)
	from := q.rangeAt(now, ledger.Cycle{}).start
	// With no range, these periods are read from the rows alone.
	fromRows := !q.ranged() && q.by > policy.Day
	short := !fromRows && from < s.Oldest
	switch {
	case !q.ranged() && q.by == policy.LicenseMonth:
		from = now - 32*24
	case !q.ranged() && q.by == policy.Total:
		from = always.end
	}
	coarse := false
	var damage DamageError
	err = s.Ledger.Scan(ctx, q.license, max(from, s.Oldest), func(key ledger.Key, stored []byte, past []ledger.Past) error {
		if key.Meter == ledger.ExternalMeter || q.meter != "" && key.Meter != q.meter && key.Meter != ledger.UnknownMeter {
			return nil
		}
		row, err := ledger.Decode(stored)
		if err != nil {
			damage.add(key)
			return nil
		}
		row.ExpireLeases(s.Expiry, s.Now.UnixMicro())
		a := rowReport{key: key, row: row, past: past, query: q, within: q.rangeAt(now, row.Cycle), oldest: s.Oldest}
		for _, line := range a.lines(now) {
			short = short || !line.Complete
			coarse = coarse || line.Period != q.by.String()
			if err := emit(line); err != nil {
				return err
			}
		}
		return nil
	})
	if short {
		warnings = append(warnings, fmt.Sprintf("the range reaches back past %s, the first day that usage_history keeps, so earlier usage may be missing",
			s.Oldest.Time().Format(time.DateOnly)))
	}
	if coarse {
		warnings = append(warnings, "past hours are kept only under an hourly quota; other usage is on a line for its day")
	}
	if err == nil && damage.count > 0 {
		err = &damage
	}
	return warnings, err
}

// maxNamed bounds the rows that a [DamageError] names.
const maxNamed = 1000

// A DamageError names the rows that a report has left out. It matches [ledger.ErrDamaged].
type DamageError struct {
	count int
	named []string
}

func (e *DamageError) add(key ledger.Key) {
	e.count++
	if e.count <= maxNamed {
		e.named = append(e.named, fmt.Sprintf("license %s, meter %s", key.License, key.Meter))
	}
}

func (e *DamageError) Error() string {
	text := "the stored usage is damaged, or from a newer release, for " + strings.Join(e.named, "; ")
	if more := e.count - len(e.named); more > 0 {
		text += fmt.Sprintf("; and %d more", more)
	}
	return text
}

// Unwrap returns [ledger.ErrDamaged].
func (*DamageError) Unwrap() error { return ledger.ErrDamaged }

// Known reports whether the ledger has a row for the license, on any meter.
func Known(ctx context.Context, from Scanner, license string) (bool, error) {
	found := errors.New("found")
	err := from.Scan(ctx, license, always.end, func(ledger.Key, []byte, []ledger.Past) error { return found })
	if errors.Is(err, found) {
		return true, nil
	}
	return false, err
}
