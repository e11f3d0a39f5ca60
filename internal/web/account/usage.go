package account

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/policy"
)

// usage is what the holder of any of a license's keys may see.
type usage struct {
	Plan   string
	Limits []limit
	// Unknown is set if some figures cannot be read.
	Unknown bool
	// ModelsDown is set if the vault, or the license's sponsor, cannot serve calls.
	ModelsDown bool
	Credits    int64
	// CreditsNote says when the next of them expire.
	CreditsNote string
	// Month is the units used in this calendar month.
	Month  int64
	Charts []chart
}

// A limit is one line. Only a quota and a budget have Figure and a bar.
type limit struct {
	Name, Figure string
	Notes        []string
	HasBar       bool
	Percent      int
	Tone         string
}

func (in *request) usageOf(d *customers.Details) *usage {
	u := &usage{Plan: d.Plan, Unknown: d.LimitsUnknown, Credits: d.Credits, Month: d.Used}
	meters := []string{in.Gate.Meter}
	for _, l := range d.Limits {
		if l.Source == "" && !slices.Contains(meters, l.Meter) {
			meters = append(meters, l.Meter)
		}
	}
	for _, kind := range []policy.Kind{policy.Quota, policy.Rate, policy.Concurrency} {
		for _, l := range d.Limits {
			if l.Kind == kind {
				u.Limits = append(u.Limits, describeLimit(l, len(meters) > 1))
			}
		}
	}
	u.addSpend(d)
	if d.Credits > 0 {
		u.CreditsNote = in.creditsNote(d.ID)
	}
	for _, name := range meters {
		c, err := in.chartOf(d.ID, name)
		if err != nil {
			u.Unknown = true
			continue
		}
		if len(meters) > 1 {
			c.Meter = name
		}
		u.Charts = append(u.Charts, c)
	}
	return u
}

// lowPercent is where a quota's bar changes color.
const lowPercent = 80

func describeLimit(l customers.Limit, nameMeter bool) limit {
	most := whole(l.Limit)
	var out limit
	switch l.Kind {
	case policy.Rate:
		out.Name = "Up to " + count(most, "request") + " per " + windowText(l.Period)
	case policy.Concurrency:
		out.Name = "Up to " + count(most, "request") + " at a time"
	default:
		out = describeQuota(l)
	}
	if nameMeter && l.Source != gate.CapSource {
		out.Name += " (" + l.Meter + ")"
	}
	return out
}

var periodNames = map[string]string{
	"hour": "This hour", "day": "Today", "month": "This month", "license_month": "This billing period", "total": "In total",
}

func describeQuota(l customers.Limit) limit {
	most, used := whole(l.Limit), l.Tally()
	_, fill := (&customers.License{Limits: []customers.Limit{l}}).FullestQuota()
	out := limit{Name: cmp.Or(periodNames[l.Period], l.Period), Figure: count(used.Used, "unit") + " used", HasBar: true, Percent: int(100 * min(fill.Share, 1))}
	if most > 0 {
		out.Figure = humanize.Comma(used.Used) + " of " + count(most, "unit") + " used"
		out.Notes = append(out.Notes, humanize.Comma(whole(l.Remaining))+" left")
	}
	if used.FromCredit > 0 {
		out.Notes = append(out.Notes, humanize.Comma(used.FromCredit)+" paid from credits")
	}
	switch {
	case used.Overage > 0:
		out.Notes = append(out.Notes, humanize.Comma(used.Overage)+" as extra usage")
	case l.OverageLimit == policy.Unlimited:
		out.Notes = append(out.Notes, "more is served as extra usage")
	case l.OverageLimit > 0:
		out.Notes = append(out.Notes, "up to "+humanize.Comma(l.OverageLimit)+" more is served as extra usage")
	}
	switch {
	case fill.UsedUp():
		out.Tone = "bad"
		out.Notes = append(out.Notes, "used up, so requests are refused")
	case out.Percent >= lowPercent:
		out.Tone = "warn"
	}
	if l.ResetsAt != nil && most > 0 {
		out.Notes = append(out.Notes, "starts again on "+moment(*l.ResetsAt))
	}
	return out
}

// creditsNote is "" if no credits will expire, or if that cannot be read.
func (in *request) creditsNote(licenseID string) string {
	statement, _ := in.service.Statement(in.ctx, customers.Ref{LicenseID: licenseID})
	var units int64
	var first time.Time
	for _, g := range statement.Grants {
		switch {
		case g.Left == 0 || g.ExpiresAt == nil:
		case first.IsZero() || g.ExpiresAt.Before(first):
			units, first = g.Left, *g.ExpiresAt
		case g.ExpiresAt.Equal(first):
			units += g.Left
		}
	}
	if units == 0 {
		return ""
	}
	return humanize.Comma(units) + " will expire on " + date(first)
}

// windowText puts a rate's window, such as "1m0s", in words.
func windowText(window string) string {
	span, err := time.ParseDuration(window)
	if err != nil {
		return window
	}
	for _, unit := range []struct {
		name string
		span time.Duration
	}{{"day", 24 * time.Hour}, {"hour", time.Hour}, {"minute", time.Minute}, {"second", time.Second}} {
		if span%unit.span == 0 {
			return strings.TrimPrefix(count(int64(span/unit.span), unit.name), "1 ")
		}
	}
	return window
}

// whole returns 0 for a figure that is absent.
func whole(n json.Number) int64 {
	value, _ := n.Int64()
	return value
}

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

func date(t time.Time) string   { return t.UTC().Format("2 January 2006") }
func moment(t time.Time) string { return t.UTC().Format("2 January 2006, 15:04 MST") }
