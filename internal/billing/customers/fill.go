package customers

import (
	"encoding/json"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Fill says how near a license is to the end of a quota, and of the credits behind it.
type Fill struct {
	// Share is 1 when neither has anything left, and more than 1 past that.
	Share float64
	// InOverage is set if Share has reached 1, and overage still serves the license.
	InOverage bool
}

// UsedUp reports whether the quota denies requests.
func (f Fill) UsedUp() bool { return f.Share >= 1 && !f.InOverage }

// fuller ranks a quota that denies requests above any other.
func (f Fill) fuller(other Fill) bool {
	if f.UsedUp() != other.UsedUp() {
		return f.UsedUp()
	}
	return f.Share > other.Share
}

// quotaUse is the units of one quota in its current period.
type quotaUse struct {
	quota policy.Limit
	// taken is used or held. fromCredit and overage are parts of it.
	taken, fromCredit, overage int64
	// remaining is left of the quota, and credits on its meter.
	remaining, credits int64
}

// fill counts credits as part of the allowance, so a prepaid license is full only when they are gone.
func (u quotaUse) fill() Fill {
	taken, left := float64(u.taken), float64(u.remaining)+float64(u.credits)
	if left > 0 {
		return Fill{Share: taken / (taken + left)}
	}
	f := Fill{Share: 1, InOverage: u.quota.Overage != 0 && u.taken-u.fromCredit < u.quota.Ceiling()}
	if allowance := u.quota.Max + u.fromCredit; allowance > 0 {
		f.Share = max(taken/float64(allowance), 1)
	}
	return f
}

// Quota returns the terms of a limit that is a quota.
func (l *Limit) Quota() policy.Limit {
	period, _ := policy.ParsePeriod(l.Period) // the gateway has formatted it
	return policy.Limit{Kind: policy.Quota, Max: whole(l.Limit), Period: period, Overage: l.OverageLimit}
}

// Tally returns the usage under a limit that is a quota.
func (l *Limit) Tally() ledger.Tally {
	return ledger.Tally{Used: whole(l.Used), FromCredit: whole(l.FromCredit), Overage: whole(l.Overage)}
}

// whole returns 0 for a figure that is absent.
func whole(n json.Number) int64 {
	value, _ := n.Int64()
	return value
}

// FullestQuota returns the quota of which l has least left. Its Kind is "" if l has none.
func (l *License) FullestQuota() (fullest Limit, fill Fill) {
	for _, limit := range l.Limits {
		if limit.Kind != policy.Quota {
			continue
		}
		used := limit.Tally()
		f := quotaUse{
			quota: limit.Quota(), taken: used.Used + whole(limit.Held), fromCredit: used.FromCredit, overage: used.Overage,
			remaining: whole(limit.Remaining), credits: limit.Credits,
		}.fill()
		if fullest.Kind == "" || f.fuller(fill) {
			fullest, fill = limit, f
		}
	}
	return fullest, fill
}
