package policy_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tollgate-gateway/tollgate/policy"
)

func TestBounds(t *testing.T) {
	at := func(text string) time.Time {
		when, err := time.Parse(time.RFC3339Nano, text+"T00:00:00Z"[min(len(text)-10, 10):])
		if err != nil {
			t.Fatal(err)
		}
		return when
	}
	for _, c := range []struct {
		period          policy.Period
		anchor          int
		now, start, end string
	}{
		{policy.Hour, 9, "2025-12-31T23:59:59.999Z", "2025-12-31T23", "2026-01-01"},
		{policy.Hour, 9, "2025-03-01T10:15:00+05:30", "2025-03-01T04", "2025-03-01T05"},
		{policy.Day, 9, "2025-03-01T01:00:00+02:00", "2025-02-28", "2025-03-01"},
		{policy.Month, 9, "2025-01-01", "2025-01-01", "2025-02-01"},
		{policy.Month, 9, "2025-01-31T23:59:59Z", "2025-01-01", "2025-02-01"},
		{policy.Month, 31, "2024-02-29T12", "2024-02-01", "2024-03-01"},
		{policy.Month, 9, "2025-12-31", "2025-12-01", "2026-01-01"},
		{policy.LicenseMonth, 15, "2025-01-14T23:59:59Z", "2024-12-15", "2025-01-15"},
		{policy.LicenseMonth, 15, "2025-12-15", "2025-12-15", "2026-01-15"},
		{policy.LicenseMonth, 31, "2025-01-31", "2025-01-31", "2025-02-28"},
		{policy.LicenseMonth, 31, "2025-02-28", "2025-02-28", "2025-03-31"},
		{policy.LicenseMonth, 31, "2024-02-28", "2024-01-31", "2024-02-29"},
		{policy.LicenseMonth, 31, "2025-03-30", "2025-02-28", "2025-03-31"},
		{policy.LicenseMonth, 31, "2025-04-30", "2025-04-30", "2025-05-31"},
		{policy.LicenseMonth, 29, "2100-02-28", "2100-02-28", "2100-03-29"},
		{policy.LicenseMonth, 0, "2025-06-10", "2025-06-01", "2025-07-01"},
	} {
		if start, end := c.period.Bounds(at(c.now), c.anchor); !start.Equal(at(c.start)) || !end.Equal(at(c.end)) {
			t.Errorf("%+v: got %s to %s", c, start, end)
		}
	}
	if start, end := policy.Total.Bounds(at("2025-01-01"), 1); !start.IsZero() || !end.IsZero() {
		t.Errorf("total: got %s to %s", start, end)
	}
}

func TestPeriodsLeaveNoGapAndDoNotOverlap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		period := policy.Period(rapid.IntRange(0, int(policy.Total)-1).Draw(t, "period"))
		anchor := rapid.IntRange(1, 31).Draw(t, "anchor")
		now := time.Unix(rapid.Int64Range(0, 200*365).Draw(t, "day")*86400+rapid.Int64Range(0, 86399).Draw(t, "second"), 0)
		start, end := period.Bounds(now, anchor)
		first, _ := period.Bounds(start, anchor)
		last, _ := period.Bounds(end.Add(-1), anchor)
		next, _ := period.Bounds(end, anchor)
		if now.Before(start) || !now.Before(end) || !first.Equal(start) || !last.Equal(start) || !next.Equal(end) || end.Sub(start) > 31*24*time.Hour {
			t.Fatalf("%s is in %s to %s", now, start, end)
		}
	})
}

func parse(line string) (policy.Limit, error) {
	kind, text, _ := strings.Cut(line, " ")
	return policy.ParseLimit(policy.Kind(kind), text)
}

func limits(t testing.TB, lines ...string) (ls policy.Limits) {
	t.Helper()
	for _, line := range lines {
		l, err := parse(line)
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		ls = append(ls, l)
	}
	return ls
}

func TestParseLimit(t *testing.T) {
	for line, want := range map[string]string{
		"quota 1_000 month": "1000 per month", "quota 0 hour": "0 per hour", "quota  5  license_month ": "5 per license month",
		"quota 1000000000000000000 total": "1000000000000000000 in total", "concurrency 3": "3 at a time",
		"rate 10 1s": "10 per second", "rate 10 minute": "10 per minute", "rate 1 1d": "1 per day", "rate 1 1ms": "1 per 1ms", "rate 1 31d": "1 per 744h0m0s",
	} {
		if got := limits(t, line)[0].String(); got != want {
			t.Errorf("%s: got %s, want %s", line, got, want)
		}
	}
	for _, line := range []string{
		"quota", "quota 5", "quota month 5", "quota 5 week", "quota -1 month", "quota 1.5 day", "quota 1e3 day", "quota 1,000 day", "quota _ day",
		"quota 1000000000000000001 total", "quota 99999999999999999999 total", "quota unlimited month", "quota 5 day more",
		"rate 5", "rate 5 0s", "rate 5 -1s", "rate 5 999us", "rate 5 32d", "rate 5 65535d", "rate 5 month", "rate 5 60",
		"concurrency", "concurrency 5 1s", "concurrency many", "seats 5", "seats unlimited",
		"budget 5", "budget 5 hour", "budget 5 license_month", "budget -1 day", "budget 0,5 day",
	} {
		if l, err := parse(line); err == nil {
			t.Errorf("%s: got %+v", line, l)
		}
	}
}

func TestCheckRefusesContradictions(t *testing.T) {
	for lines, sound := range map[string]bool{
		"quota 1 day,quota 1 month,rate 1 1s,rate 1 1m,concurrency 1": true, "quota unlimited,rate 1 1s": true,
		"quota 1 day,quota 2 day": false, "rate 1 60s,rate 2 minute": false, "concurrency 1,concurrency 2": false,
		"quota unlimited,quota 1 day": false, "rate 1 1s,rate unlimited": false,
	} {
		if err := limits(t, strings.Split(lines, ",")...).Check(); (err == nil) != sound {
			t.Errorf("%s: got %v", lines, err)
		}
	}
}

func TestAndKeepsTheTighterLimit(t *testing.T) {
	first := limits(t, "quota 5 day", "rate 2 1s")
	got := first.And(limits(t, "quota 3 day", "rate 9 1s", "quota 7 month"))
	if !slices.Equal(got, limits(t, "quota 3 day", "rate 2 1s", "quota 7 month")) || first[0].Max != 5 {
		t.Errorf("got %v, leaving %v", got, first)
	}
}

func TestOverage(t *testing.T) {
	quota := func(text string) policy.Limits {
		t.Helper()
		ls, err := policy.ParseLimits(policy.Quota, text)
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		return ls
	}
	for text, want := range map[string]int64{
		"100 month": 0, "100 month overage 0": 0, "100/month Overage 1_000": 1000, "100 per month overage": policy.Unlimited, "0 day overage unlimited": policy.Unlimited,
	} {
		if got := quota(text)[0].Overage; got != want {
			t.Errorf("%s: got overage %d, want %d", text, got, want)
		}
	}
	for _, text := range []string{
		"100 overage", "unlimited overage", "100 month overage -1", "100 month overage 1 2", "100 month over", "100 month overage 1000000000000000001",
		"100 month overage, 200 month",
	} {
		if _, err := policy.ParseLimits(policy.Quota, text); err == nil {
			t.Errorf("%s is accepted", text)
		}
	}
	for _, c := range [][3]string{
		{"100 month overage", "1000 month", "100 month overage 900"},
		{"100 month", "1000 month overage", "100 month"},
		{"100 month overage", "50 month overage", "50 month overage"},
		{"100 month overage 5", "50 month overage 500", "50 month overage 55"},
	} {
		if got := quota(c[0]).And(quota(c[1])); len(got) != 1 || got[0] != quota(c[2])[0] {
			t.Errorf("%s and %s: got %+v, want %s", c[0], c[1], got, c[2])
		}
	}
}
