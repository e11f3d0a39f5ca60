package gate

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/policy"
)

// usage is the body of the usage endpoint.
type usage struct {
	LicenseID    string       `json:"license_id"`
	Entitlements []string     `json:"entitlements"`
	ExpiresAt    *time.Time   `json:"expires_at"`
	Plan         string       `json:"plan"`
	Limits       []LimitUsage `json:"limits"`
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
	statuses, caps, _, err := d.readUsage(r.Context(), d.Terms.Limits)
	if err != nil {
		return g.deny(w, r, s, usageUnreadable(err))
	}
	budgets, err := s.queryBudgets(r, d, next)
	if err != nil {
		return g.deny(w, r, s, denial.Unavailable("budgets cannot be read, because the vault did not answer", err))
	}
	lic := d.License
	body := usage{lic.ID, lic.Entitlements.List(), timeOrNull(lic.ExpiresAt), d.Terms.Plan, []LimitUsage{}}
	for _, status := range statuses {
		body.Limits = append(body.Limits, DescribeLimit(status, ""))
	}
	for _, status := range caps {
		body.Limits = append(body.Limits, DescribeLimit(status, CapSource))
	}
	body.Limits = append(body.Limits, budgets...)
	g.pass(s, Allowed)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
	return nil
}

// readUsage returns the license's usage under limits and under its issuer's cap,
// and the limit that would deny the decision's cost, if any.
func (d *Decision) readUsage(ctx context.Context, limits policy.Limits) (statuses, caps []meter.Status, over *meter.Exceeded, err error) {
	statuses, over, err = d.hub.Meter().Status(ctx, d.request(limits, d.Cost))
	external := d.capRequest(d.Cost)
	if err != nil || external == nil {
		return statuses, nil, over, err
	}
	caps, overCap, err := d.hub.Meter().Status(ctx, *external)
	return statuses, caps, cmp.Or(over, overCap), err
}

// CapSource marks the limit that an issuer has on its own count of uses.
const CapSource = "max_uses"

// DescribeLimit returns s as the usage endpoint shows it. source is "" or [CapSource].
func DescribeLimit(s meter.Status, source string) LimitUsage {
	l := LimitUsage{Kind: s.Kind, Limit: number(s.Max), Used: number(s.Used), Held: number(s.Held), Remaining: number(s.Remaining), Source: source}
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
