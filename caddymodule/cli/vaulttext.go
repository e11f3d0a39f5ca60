package cli

import (
	"fmt"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

func writeVault(out *labeledText, v customers.VaultStatus) {
	state := upOrDown(v.Up, v.Error)
	if v.Up && v.Error != "" {
		state = "FAILING: " + v.Error
	}
	out.add("vault", v.Socket+": "+state)
	for _, warning := range v.Warnings {
		out.add("  prices", "WARNING: "+warning)
	}
	for _, s := range v.Sponsors {
		if state = s.State; state != "active" {
			state = strings.ToUpper(strings.ReplaceAll(state, "_", " "))
		}
		out.add("  sponsor", fmt.Sprintf("%s: %s, $%s left, working keys: %d", s.Sponsor, state, s.Remaining, s.Keys))
		for _, problem := range s.Problems {
			out.add("", problem)
		}
	}
	for _, r := range v.Refused {
		out.add("  refused", fmt.Sprintf("the %s %s, calls: %d; see `tollgate-vault rule --help`", r.Kind, r.Name, r.Calls))
	}
}

func writeSpend(out *labeledText, d customers.Details) {
	for _, budget := range d.Budgets {
		out.add("budget", budget)
	}
	for _, spend := range d.Spend {
		meter := ""
		if len(d.Spend) > 1 {
			meter = ", on the meter " + spend.Meter
		}
		if spend.Month != nil {
			out.add("spend", fmt.Sprintf("$%s this month%s", spend.Month, meter))
		}
		for _, b := range spend.Limits {
			text := fmt.Sprintf("$%s of the $%s budget (%s), $%s left", b.Used, b.Limit, b.Period, b.Remaining)
			if b.ResetsAt != nil {
				text += ", resets " + table.Time(*b.ResetsAt)
			}
			out.add("spend", text+meter)
		}
	}
	if d.SpendUnknown {
		out.add("spend", "unknown, since the vault gave no answer")
	}
}
