package customers

import (
	"context"
	"fmt"
	"math"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Shares tells how much of its quotas each license has used, from one read of all usage.
type Shares struct {
	terms *termsMemo
	// used has only the rows that may reach the share that was asked for, and those with credits or overage.
	used map[ledger.Key]rowUse
	// Active counts the licenses that have usage in the current hour, day and month.
	Active [policy.Month + 1]int
}

// Shares returns those from least up, which is 1 for a whole quota. Smaller ones may read as 0.
func (s Service) Shares(ctx context.Context, least float64) (*Shares, error) {
	shares := &Shares{terms: s.newTermsMemo(), used: map[ledger.Key]rowUse{}}
	smallest, err := s.smallestQuotas(shares.terms)
	if err != nil {
		return nil, err
	}
	source, _ := s.Handle.Usage() // a failed flush leaves out only the latest
	now := ledger.HourOf(source.Now)
	var license string
	var counted [len(shares.Active)]bool
	err = source.Ledger.Scan(ctx, "", ledger.NoPast, func(key ledger.Key, stored []byte, _ []ledger.Past) error {
		row, err := ledger.Decode(stored)
		if err != nil || key.Meter == ledger.ExternalMeter { // a license's own page names a damaged row
			return nil
		}
		row.Advance(now)
		if key.License != license { // a license's rows come together
			license, counted = key.License, [len(counted)]bool{}
		}
		var use rowUse
		if pricing := row.Pricing; pricing != nil {
			row.ExpireCredits(source.Now.UnixMicro())
			use.paid = &paidUse{pricing.FromCredit, pricing.Overage, pricing.Balance().Left}
		}
		keep := use.paid != nil
		for p := range ledger.Periods {
			use.taken[p] = row.Used[p] + row.Lost[p]
			keep = keep || use.taken[p] > 0 && float64(use.taken[p]) >= math.Floor(least*smallest[p])
			if int(p) < len(counted) && row.Used[p] > 0 && !counted[p] {
				counted[p] = true
				shares.Active[p]++
			}
		}
		if keep {
			shares.used[key] = use
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("usage cannot be read: %w", err)
	}
	return shares, nil
}

// smallestQuotas returns, for each period, the least that any license may use.
func (s Service) smallestQuotas(terms *termsMemo) (smallest [ledger.Periods]float64, err error) {
	for p := range smallest {
		smallest[p] = math.Inf(1)
	}
	err = s.Handle.Records.Summaries("", func(summary *record.Summary) bool {
		for _, m := range terms.of(summary).meters {
			for _, l := range m.limits {
				if l.Kind == policy.Quota {
					smallest[l.Period] = min(smallest[l.Period], float64(l.Max))
				}
			}
		}
		return true
	})
	return smallest, err
}

// Of returns the fill of the license's fullest quota, and whether it has any quota.
func (s *Shares) Of(summary *record.Summary) (fullest Fill, hasQuota bool) {
	for _, m := range s.terms.of(summary).meters {
		row := s.used[ledger.Key{License: summary.ID, Meter: m.meter}]
		for _, l := range m.limits {
			if l.Kind != policy.Quota {
				continue
			}
			if fill := row.under(l).fill(); !hasQuota || fill.fuller(fullest) {
				fullest, hasQuota = fill, true
			}
		}
	}
	return fullest, hasQuota
}

// rowUse is what [Shares] keeps of a row.
type rowUse struct {
	// taken is used or lost.
	taken ledger.Counts
	// paid is nil unless the license has had credits or overage.
	paid *paidUse
}

type paidUse struct {
	fromCredit, overage ledger.Counts
	credits             int64
}

func (r rowUse) under(quota policy.Limit) quotaUse {
	use := quotaUse{quota: quota, taken: r.taken[quota.Period]}
	if paid := r.paid; paid != nil {
		use.fromCredit, use.overage, use.credits = paid.fromCredit[quota.Period], paid.overage[quota.Period], paid.credits
	}
	use.remaining = ledger.Tally{Used: use.taken, FromCredit: use.fromCredit, Overage: use.overage}.Room(&quota)
	return use
}
