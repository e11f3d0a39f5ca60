package meter

import "github.com/tollgate-gateway/tollgate/policy"

// Thresholds flag the periods whose quotas look nearly or wholly used. They are a hint,
// since they count what is only reserved; [Meter.Status] has the usage.
type Thresholds uint16

// Low marks a quota with a fifth or less left.
func Low(p policy.Period) Thresholds { return 1 << (2 * p) }

// Spent marks a quota with nothing left.
func Spent(p policy.Period) Thresholds { return 2 << (2 * p) }

// IsLow reports whether left is at most a fifth of l.
func IsLow(l *policy.Limit, left int64) bool { return left <= l.Max/5 }

func (m *Thresholds) update(l *policy.Limit, left int64) {
	if IsLow(l, left) && l.Kind == policy.Quota {
		*m |= Low(l.Period)
		if left <= 0 {
			*m |= Spent(l.Period)
		}
	}
}
