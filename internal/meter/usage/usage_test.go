package usage_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
)

// rows is a ledger that keeps no order, among rows or within a past.
type rows map[ledger.Key]*ledger.Row

func (r rows) Scan(_ context.Context, license string, from ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) error {
	for key, row := range r {
		if license != "" && key.License != license {
			continue
		}
		stored, past := []byte("damaged"), []ledger.Past(nil)
		if row != nil {
			stored, past = row.Encode(), slices.DeleteFunc(slices.Clone(row.Past), func(p ledger.Past) bool { return p.Start < from })
			slices.Reverse(past)
		}
		if err := visit(key, stored, past); err != nil {
			return err
		}
	}
	return nil
}

const hourLayout = "2006-01-02T15"

func hour(text string) ledger.Hour {
	t, err := time.Parse(hourLayout, text)
	if err != nil {
		panic(err)
	}
	return ledger.HourOf(t)
}

// history records 1, 10, 100 and so on in the given hours, so that a sum shows
// which of them it holds.
func history(row *ledger.Row, hours ...string) *ledger.Row {
	units := int64(1)
	for _, text := range hours {
		row.Record(hour(text), units)
		units *= 10
	}
	return row
}

func brief(l usage.Line) string {
	bound := func(t *time.Time) string {
		if t == nil {
			return ""
		}
		return strings.TrimSuffix(t.Format("01-02T15"), "T00")
	}
	text := fmt.Sprintf("%s..%s %d", bound(l.Start), bound(l.End), l.Used)
	if !l.Complete {
		text += "+"
	}
	if l.Unaccounted == nil {
		text += " lost ?"
	} else if *l.Unaccounted != 0 {
		text += fmt.Sprint(" lost ", *l.Unaccounted)
	}
	return text
}

func report(t *testing.T, s usage.Source, o usage.Options) (lines []usage.Line, warnings []string, err error) {
	t.Helper()
	q, err := o.Parse()
	if err != nil {
		t.Fatal(err)
	}
	warnings, err = s.Report(t.Context(), q, func(l usage.Line) error { lines = append(lines, l); return nil })
	return lines, warnings, err
}

func TestLines(t *testing.T) {
	type by = usage.Options
	busy := history(&ledger.Row{Cycle: ledger.Cycle{Anchor: 31}}, "2028-01-31T23", "2028-02-01T00", "2028-02-28T12", "2028-02-29T23", "2028-03-01T00", "2028-03-10T08")
	idle := history(&ledger.Row{Cycle: ledger.Cycle{Anchor: 5}}, "2027-12-31T23", "2028-01-02T00", "2028-01-20T07")
	hourly := history(&ledger.Row{Hourly: true}, "2028-03-09T23", "2028-03-10T01", "2028-03-10T08")
	daily := history(&ledger.Row{}, "2028-03-10T01", "2028-03-10T08")
	ahead := history(&ledger.Row{}, "2028-03-02T00", "2028-04-01T00")
	holder := func(at string) ledger.Holder {
		return ledger.Holder{Seen: hour(at).Time().UnixMicro(), Leases: []ledger.Lease{{Hour: hour(at), Used: 1, Ceiling: 8}}}
	}
	crashed := history(&ledger.Row{}, "2028-02-02T00", "2028-03-10T08")
	crashed.Holders = []ledger.Holder{holder("2028-03-10T08")}
	live := history(&ledger.Row{}, "2028-03-10T09")
	live.Holders = []ledger.Holder{holder("2028-03-10T09")}
	crashedBefore := history(&ledger.Row{}, "2028-02-02T00", "2028-03-10T08")
	crashedBefore.Holders = []ledger.Holder{holder("2028-02-02T00")}

	for _, c := range []struct {
		name    string
		row     *ledger.Row
		options usage.Options
		oldest  string
		want    string
		warning string
	}{
		{name: "the current month", row: busy, want: "03-01..04-01 110000"},
		{name: "a leap month", row: busy, options: by{Month: "2028-02"}, want: "02-01..03-01 1110"},
		{name: "a range cuts months", row: busy, options: by{From: "2028-02-28", To: "2028-03-01"}, want: "02-28..03-01 1100, 03-01..03-02 10000"},
		{name: "a range cuts the current month", row: busy, options: by{From: "2028-03-02"}, want: "03-02..04-01 100000"},
		{name: "days", row: busy, options: by{By: "day"}, want: "03-01..03-02 10000, 03-10..03-11 100000"},
		{name: "the current license month", row: busy, options: by{By: "license_month"}, want: "02-29..03-31 111000"},
		{name: "a license month is whole", row: busy, options: by{By: "license_month", Month: "2028-01"}, want: "01-31..02-29 111"},
		{name: "a license month is billed once", row: busy, options: by{By: "license_month", Month: "2028-03"}},
		{name: "the total", row: busy, options: by{By: "total"}, want: ".. 111111"},
		{name: "the total of a range", row: busy, options: by{By: "total", From: "2028-02-01", To: "2028-03-09"}, want: "02-01..03-10 11110"},

		{name: "idle now", row: idle, want: "03-01..04-01 0"},
		{name: "idle in this license month", row: idle, options: by{By: "license_month"}, want: "03-05..04-05 0"},
		{name: "an idle row's last month", row: idle, options: by{From: "2027-12-01"}, want: "12-01..01-01 1, 01-01..02-01 110"},
		{name: "an idle row's last day", row: idle, options: by{By: "day", Month: "2028-01"}, want: "01-02..01-03 10, 01-20..01-21 100"},
		{name: "a clock that stepped back", row: ahead, want: "03-01..04-01 1, 04-01..05-01 10"},

		{name: "hours", row: hourly, options: by{By: "hour"}, want: "03-10T01..03-10T02 10, 03-10T08..03-10T09 100"},
		{name: "hours that are not kept", row: daily, options: by{By: "hour"}, want: "03-10..03-11 1, 03-10T08..03-10T09 10", warning: "hourly quota"},

		{name: "a month partly kept", row: busy, options: by{Month: "2028-02"}, oldest: "2028-02-15T00", want: "02-01..03-01 1100+", warning: "2028-02-15"},
		{name: "a month not kept", row: busy, options: by{Month: "2028-01"}, oldest: "2028-02-15T00", warning: "2028-02-15"},
		{name: "a month just kept", row: busy, options: by{Month: "2028-02"}, oldest: "2028-02-01T00", want: "02-01..03-01 1110"},
		{name: "the current month needs no history", row: busy, oldest: "2028-03-10T00", want: "03-01..04-01 110000"},
		{name: "the total needs no history", row: busy, options: by{By: "total"}, oldest: "2028-03-10T00", want: ".. 111111"},
		{name: "a row outlasts history", row: idle, options: by{Month: "2028-01"}, oldest: "2028-03-01T00", want: "01-01..02-01 110", warning: "2028-03-01"},

		{name: "a crash", row: crashed, options: by{From: "2028-02-01"}, want: "02-01..03-01 1, 03-01..04-01 10 lost 7"},
		{name: "a crash within a range", row: crashed, options: by{By: "total", From: "2028-02-01"}, want: "02-01.. 11 lost 7"},
		{name: "an earlier crash", row: crashedBefore, options: by{From: "2028-02-01"}, want: "02-01..03-01 1 lost ?, 03-01..04-01 10"},
		{name: "all crashes", row: crashedBefore, options: by{By: "total"}, want: ".. 11 lost 7"},
		{name: "a live node's reserve", row: live, want: "03-01..04-01 1"},
	} {
		t.Run(c.name, func(t *testing.T) {
			now := hour("2028-03-10T09").Time()
			s := usage.Source{Ledger: rows{{License: "a", Meter: "m"}: c.row}, Now: now, Expiry: ledger.Expiry{Before: now.UnixMicro()}}
			if c.oldest != "" {
				s.Oldest = hour(c.oldest)
			}
			lines, warnings, err := report(t, s, c.options)
			var got []string
			for _, l := range lines {
				got = append(got, brief(l))
			}
			if text := strings.Join(got, ", "); err != nil || text != c.want {
				t.Errorf("got %q, %v; want %q", text, err, c.want)
			}
			if text := strings.Join(warnings, "\n"); (text == "") != (c.warning == "") || !strings.Contains(text, c.warning) {
				t.Errorf("got warnings %q, want %q", text, c.warning)
			}
		})
	}
}

func TestChoosingRows(t *testing.T) {
	row := history(&ledger.Row{}, "2028-03-10T08")
	s := usage.Source{Now: row.Hour.Time(), Ledger: rows{
		{License: "a", Meter: "x"}: row, {License: "a", Meter: "y"}: row, {License: "b", Meter: "x"}: row, {License: "damaged", Meter: "z"}: nil,
	}}
	for o, want := range map[usage.Options]int{{License: "A"}: 2, {Meter: "x"}: 2, {License: "a", Meter: "y"}: 1, {License: "c"}: 0} {
		if lines, _, err := report(t, s, o); err != nil || len(lines) != want {
			t.Errorf("%+v: got %d lines, %v; want %d", o, len(lines), err, want)
		}
	}
	lines, _, err := report(t, s, usage.Options{})
	if !errors.Is(err, ledger.ErrDamaged) || !strings.HasSuffix(err.Error(), "license damaged, meter z") || len(lines) != 3 {
		t.Errorf("with a damaged row: got %d lines, %v", len(lines), err)
	}
	for license, want := range map[string]bool{"a": true, "c": false} {
		if got, err := usage.Known(t.Context(), s.Ledger, license); err != nil || got != want {
			t.Errorf("Known(%s): got %v, %v", license, got, err)
		}
	}
}

func TestBadOptions(t *testing.T) {
	const key = "LIC1-SECRET"
	for _, o := range []usage.Options{
		{License: key}, {By: key}, {Month: key}, {From: key}, {To: key},
		{Month: "2028-13"}, {From: "2027-02-29"}, {To: "1969-12-31"}, {From: "01/02/2028"},
		{From: "2028-03-02", To: "2028-03-01"}, {Month: "2028-03", To: "2028-03-05"},
	} {
		if _, err := o.Parse(); err == nil || strings.Contains(strings.ToUpper(err.Error()), key) {
			t.Errorf("%+v: got %v, want an error that quotes no key", o, err)
		}
	}
}
