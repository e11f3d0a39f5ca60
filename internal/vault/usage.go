package vault

import (
	"cmp"
	"maps"
	"path/filepath"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// A UsageGroup is what the calls on one line of a report have in common.
type UsageGroup struct {
	Month   string `json:"month"`
	Sponsor string `json:"sponsor,omitempty"`
	License string `json:"license_id,omitempty"`
	Model   string `json:"model,omitempty"`
}

// Usage is one line of a report.
type Usage struct {
	UsageGroup
	Calls int64 `json:"calls"`
	// Estimated counts the calls that were charged a bound, whose tokens may be missing.
	Estimated int64 `json:"estimated_calls"`
	audit.Counts
	// Cost is what the sponsor paid, and Charge what was taken from the license's budgets.
	Cost   usd.Amount `json:"cost_usd"`
	Charge usd.Amount `json:"charge_usd"`
}

// UsageBy says what sets a report's lines apart.
type UsageBy struct{ Sponsor, License, Model bool }

// ReadUsage sums the billed calls that began in a month, such as "2027-01". It reads
// the audit log in dir, so the vault need not be running.
func ReadUsage(dir, month string, by UsageBy) ([]Usage, error) {
	lines := map[UsageGroup]*Usage{}
	expired := map[string]bool{}
	err := audit.Read(filepath.Join(dir, AuditFile), audit.Filter{Kinds: []string{audit.KeyUsed, audit.HoldExpired}}, func(e audit.Entry) error {
		if cmp.Or(e.Month, e.Time.Format(audit.MonthLayout)) != month || e.Cost == 0 && e.Counts == (audit.Counts{}) {
			return nil
		}
		if e.Kind == audit.HoldExpired { // an interrupted recovery can repeat one
			if expired[e.Detail] {
				return nil
			}
			expired[e.Detail] = true
		}
		group := by.group(month, &e)
		if lines[group] == nil {
			lines[group] = &Usage{UsageGroup: group}
		}
		lines[group].add(&e)
		return nil
	})
	if err != nil {
		return nil, err
	}
	var all []Usage
	for _, group := range slices.SortedFunc(maps.Keys(lines), func(a, b UsageGroup) int {
		return cmp.Or(cmp.Compare(a.Sponsor, b.Sponsor), cmp.Compare(a.License, b.License), cmp.Compare(a.Model, b.Model))
	}) {
		all = append(all, *lines[group])
	}
	return all, nil
}

func (by UsageBy) group(month string, e *audit.Entry) UsageGroup {
	group := UsageGroup{Month: month}
	if by.Sponsor {
		group.Sponsor = e.Sponsor
	}
	if by.License {
		group.License = e.License
	}
	if by.Model {
		group.Model = e.Model
	}
	return group
}

func (u *Usage) add(e *audit.Entry) {
	u.Calls++
	if e.Detail != "" { // either kind has one only for an estimate
		u.Estimated++
	}
	u.Input += e.Counts.Input
	u.CacheRead += e.Counts.CacheRead
	u.CacheWrite += e.Counts.CacheWrite
	u.Output += e.Counts.Output
	u.ToolCalls += e.Counts.ToolCalls
	u.Cost += e.Cost
	u.Charge += cmp.Or(e.Charge, e.Cost)
}
