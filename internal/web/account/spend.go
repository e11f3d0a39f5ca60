package account

import (
	"cmp"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// addSpend shows what the license is charged for LLM calls, and never what they cost the vendor.
func (u *usage) addSpend(d *customers.Details) {
	if d.Spend == nil {
		for _, budget := range d.Budgets {
			u.Limits = append(u.Limits, limit{Name: "A budget of " + budget})
		}
	}
	u.ModelsDown = d.SpendUnknown
	for _, spend := range d.Spend {
		u.ModelsDown = u.ModelsDown || spend.Unavailable || spend.Paused
		meter := ""
		if len(d.Spend) > 1 {
			meter = " (" + spend.Meter + ")"
		}
		showsMonth := false
		for _, b := range spend.Limits {
			line := describeBudget(b)
			line.Name += meter
			u.Limits = append(u.Limits, line)
			showsMonth = showsMonth || b.Period == "month"
		}
		if spend.Month != nil && !showsMonth {
			u.Limits = append(u.Limits, limit{Name: dollars(*spend.Month) + " spent on AI models this month" + meter})
		}
	}
}

func describeBudget(b vaultapi.Budget) limit {
	out := limit{
		Name: "AI budget: " + cmp.Or(periodNames[b.Period], b.Period), Figure: dollars(b.Used) + " of " + dollars(b.Limit) + " spent",
		Notes: []string{dollars(b.Remaining) + " left"}, HasBar: true, Percent: 100,
	}
	if b.Used < b.Limit {
		out.Percent = int(100 * float64(b.Used) / float64(b.Limit))
	}
	switch {
	case b.Used >= b.Limit:
		out.Tone = "bad"
		out.Notes = append(out.Notes, "spent, so calls are refused")
	case out.Percent >= lowPercent:
		out.Tone = "warn"
	}
	if b.Held > 0 {
		out.Notes = append(out.Notes, dollars(b.Held)+" set aside for calls under way")
	}
	if b.ResetsAt != nil {
		out.Notes = append(out.Notes, "starts again on "+moment(*b.ResetsAt))
	}
	return out
}

// dollars rounds to cents, but does not call a small amount nothing.
func dollars(amount usd.Amount) string {
	const cent = usd.Dollar / 100
	if amount > 0 && amount < cent {
		return "$" + amount.String()
	}
	cents := int64((amount + cent/2) / cent)
	return fmt.Sprintf("$%s.%02d", humanize.Comma(cents/100), cents%100)
}
