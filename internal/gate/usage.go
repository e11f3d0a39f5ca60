package gate

import (
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// usage is the body of the usage endpoint.
type usage struct {
	LicenseID    string       `json:"license_id"`
	Entitlements []string     `json:"entitlements"`
	ExpiresAt    *time.Time   `json:"expires_at"`
	Plan         string       `json:"plan"`
	Limits       []LimitUsage `json:"limits"`

	// These are for the calendar month. They and all that follow are null if the store cannot be read.
	Used       *int64 `json:"used"`
	FromCredit *int64 `json:"from_credit"`
	Overage    *int64 `json:"overage"`

	// Credits is what is left, of which CreditsHeld is reserved.
	Credits     *int64 `json:"credits"`
	CreditsHeld *int64 `json:"credits_held"`
	// CreditsExpiring is how many expire next, at CreditsExpireAt.
	CreditsExpiring *int64     `json:"credits_expiring"`
	CreditsExpireAt *time.Time `json:"credits_expire_at"`

	History []dayUsage `json:"history"`
}

// historyDays is how far back the usage endpoint goes, with today.
const historyDays = 31

type dayUsage struct {
	Date       string `json:"date"`
	Used       int64  `json:"used"`
	FromCredit int64  `json:"from_credit"`
	Overage    int64  `json:"overage"`
}

// A LimitUsage is how much of one limit is used. Its figures are JSON numbers, since a budget's are in dollars.
type LimitUsage struct {
	Kind      policy.Kind `json:"kind"`
	Period    string      `json:"period,omitempty"`
	Limit     json.Number `json:"limit"`
	Used      json.Number `json:"used"`
	Held      json.Number `json:"held"`
	Remaining json.Number `json:"remaining"`
	ResetsAt  *time.Time  `json:"resets_at"`
	Source    string      `json:"source,omitempty"`
	// FromCredit and Overage are parts of Used. Only a quota has them.
	FromCredit json.Number `json:"from_credit,omitempty"`
	Overage    json.Number `json:"overage,omitempty"`
	// OverageLimit is the most overage that a quota allows, or -1 for any. It is left out for none.
	OverageLimit int64 `json:"overage_limit,omitempty"`
}

// serveUsage answers any valid license, whatever it is entitled to and has left,
// and charges nothing.
func (g *Gate) serveUsage(w http.ResponseWriter, r *http.Request, s *RequestState, d *Decision, next Next) error {
	if s.relaysBudgetQuery() {
		return s.relayBudgetQuery(w, r, d, next)
	}
	s.charges.Cancel()
	denial.SkipBody(w, r)
	if d.Denial != nil {
		return g.deny(w, r, s, d.Denial)
	}
	row, caps, err := d.readUsage(r.Context(), d.Terms.Limits)
	if err != nil {
		return g.deny(w, r, s, usageUnreadable(err))
	}
	budgets, err := s.queryBudgets(r, d, next)
	if err != nil {
		return g.deny(w, r, s, denial.Unavailable("budgets cannot be read, because the vault did not answer", err))
	}
	lic := d.License
	body := usage{LicenseID: lic.ID, Entitlements: lic.Entitlements.List(), ExpiresAt: timeOrNull(lic.ExpiresAt), Plan: d.Terms.Plan, Limits: []LimitUsage{}}
	if row != nil {
		body.addRow(row)
		body.History = d.readHistory(r.Context())
	}
	for _, status := range caps.Limits {
		body.Limits = append(body.Limits, DescribeLimit(status, CapSource))
	}
	body.Limits = append(body.Limits, budgets...)
	g.pass(s, Allowed)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
	return nil
}

func (u *usage) addRow(row *meter.Snapshot) {
	for _, status := range row.Limits {
		u.Limits = append(u.Limits, DescribeLimit(status, ""))
	}
	u.Used, u.FromCredit, u.Overage = &row.Month.Used, &row.Month.FromCredit, &row.Month.Overage
	u.Credits, u.CreditsHeld = &row.Credits.Left, &row.CreditsHeld
	units, at := nextExpiry(&row.Credits)
	u.CreditsExpiring, u.CreditsExpireAt = &units, timeOrNull(at)
}

// nextExpiry returns the credits that expire first, and when. Both are zero if none will.
func nextExpiry(credits *ledger.Statement) (units int64, at time.Time) {
	for _, grant := range credits.Grants {
		switch {
		case grant.Left == 0 || grant.ExpiresAt.IsZero():
		case at.IsZero() || grant.ExpiresAt.Before(at):
			units, at = grant.Left, grant.ExpiresAt
		case grant.ExpiresAt.Equal(at):
			units += grant.Left
		}
	}
	return units, at
}

// readHistory returns nil if the store cannot be read.
func (d *Decision) readHistory(ctx context.Context) []dayUsage {
	first := d.now().UTC().Truncate(24*time.Hour).AddDate(0, 0, 1-historyDays)
	days, err := d.hub.Meter().Days(ctx, d.request(nil, 0), ledger.HourOf(first))
	if err != nil {
		return nil
	}
	history := []dayUsage{}
	for _, day := range days {
		history = append(history, dayUsage{day.Start.UTC().Format(time.DateOnly), day.Used, day.FromCredit, day.Overage})
	}
	return history
}

// readUsage returns the license's row under limits, and that of its issuer's cap if it has
// one. If there are no limits, an unreadable row is nil and no error, since nothing rests on it.
func (d *Decision) readUsage(ctx context.Context, limits policy.Limits) (row *meter.Snapshot, caps meter.Snapshot, err error) {
	switch read, err := d.hub.Meter().Snapshot(ctx, d.request(limits, d.Cost)); {
	case err == nil:
		row = &read
	case len(limits) > 0:
		return nil, caps, err
	}
	if external := d.capRequest(d.Cost); external != nil {
		caps, err = d.hub.Meter().Snapshot(ctx, *external)
	}
	return row, caps, err
}

// CapSource marks the limit that an issuer has on its own count of uses.
const CapSource = "max_uses"

// DescribeLimit returns s as the usage endpoint shows it. source is "" or [CapSource].
func DescribeLimit(s meter.Status, source string) LimitUsage {
	l := LimitUsage{Kind: s.Kind, Limit: number(s.Max), Used: number(s.Used), Held: number(s.Held), Remaining: number(s.Remaining), Source: source}
	if s.Kind == policy.Quota && source != CapSource {
		l.FromCredit, l.Overage, l.OverageLimit = number(s.FromCredit), number(s.Overage), s.Limit.Overage
	}
	switch s.Kind {
	case policy.Concurrency:
	case policy.Rate:
		l.Period, l.ResetsAt = s.Window.String(), timeOrNull(s.Reset)
	default:
		l.Period, l.ResetsAt = s.Period.String(), timeOrNull(s.Reset)
	}
	return l
}

func number(n int64) json.Number { return json.Number(strconv.FormatInt(n, 10)) }

func timeOrNull(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	t = t.UTC().Add(time.Second - 1).Truncate(time.Second)
	return &t
}
