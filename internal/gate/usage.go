package gate

import (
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
	Limits       []limitUsage `json:"limits"`
}

// limitUsage has its figures as JSON numbers, since a budget's are in dollars.
type limitUsage struct {
	Kind      policy.Kind `json:"kind"`
	Period    string      `json:"period,omitempty"`
	Limit     json.Number `json:"limit"`
	Used      json.Number `json:"used"`
	Held      json.Number `json:"held"`
	Remaining json.Number `json:"remaining"`
	ResetsAt  *time.Time  `json:"resets_at"`
	Source    string      `json:"source,omitempty"`
}

// serveUsage answers any license in good standing, whatever it is entitled to
// and has left, and charges nothing.
func (p *passage) serveUsage(w http.ResponseWriter, r *http.Request, readings []string, next Next) error {
	g, v := p.gate, p.visit
	v.refund()
	denial.SkipBody(w, r)
	if d := p.admitOwn(r, readings); d != nil {
		return g.deny(w, r, v, d)
	}
	terms := p.terms
	statuses, _, err := g.Hub.Meter().Status(r.Context(), p.request(terms.Limits, 0))
	var lifetime []limitUsage
	if err == nil {
		lifetime, err = p.usesStatus(r.Context())
	}
	if err != nil {
		return g.deny(w, r, v, denial.Unavailable("usage cannot be read at the moment", err))
	}
	budgets, err := p.budgetStatus(r, next)
	if err != nil {
		return g.deny(w, r, v, denial.Unavailable("budgets cannot be read, because the vault did not answer", err))
	}
	lic := v.License
	body := usage{lic.ID, lic.Entitlements.List(), timeOrNull(lic.ExpiresAt), terms.Plan, []limitUsage{}}
	for _, s := range statuses {
		body.Limits = append(body.Limits, describe(s))
	}
	body.Limits = append(append(body.Limits, lifetime...), budgets...)
	g.pass(v, Allowed)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
	return nil
}

func describe(s meter.Status) limitUsage {
	l := limitUsage{Kind: s.Kind, Limit: number(s.Max), Used: number(s.Used), Held: number(s.Held), Remaining: number(s.Remaining)}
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
