package meter

import (
	"iter"
	"math/bits"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Spent is the threshold of a quota that has nothing left.
const Spent = 100

// Thresholds is a set of percents of a quota, each from 1 to [Spent].
type Thresholds struct{ low, high uint64 }

// ThresholdsOf returns the set of percents.
func ThresholdsOf(percents ...int) (t Thresholds) {
	for _, p := range percents {
		if p < 64 {
			t.low |= 1 << p
		} else {
			t.high |= 1 << (p - 64)
		}
	}
	return t
}

// Empty reports whether t has no threshold.
func (t Thresholds) Empty() bool { return t.low|t.high == 0 }

// With returns the thresholds of both.
func (t Thresholds) With(other Thresholds) Thresholds {
	return Thresholds{t.low | other.low, t.high | other.high}
}

// Without returns the thresholds that other lacks.
func (t Thresholds) Without(other Thresholds) Thresholds {
	return Thresholds{t.low &^ other.low, t.high &^ other.high}
}

// ReachedAt returns the thresholds up to percent.
func (t Thresholds) ReachedAt(percent uint8) Thresholds {
	if percent < 64 {
		return Thresholds{low: t.low & (2<<percent - 1)}
	}
	return Thresholds{t.low, t.high & (2<<(percent-64) - 1)}
}

// All yields the thresholds, lowest first.
func (t Thresholds) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range []uint64{t.low, t.high} {
			for ; word != 0; word &= word - 1 {
				if !yield(64*i + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

// PercentUsed returns how much of limit is gone when left remains, rounded down.
func PercentUsed(limit, left int64) uint8 {
	switch {
	case left <= 0:
		return Spent
	case left >= limit:
		return 0
	}
	high, low := bits.Mul64(uint64(limit-left), 100) // a limit may be as large as 10^18
	percent, _ := bits.Div64(high, low, uint64(limit))
	return uint8(percent)
}

// Levels has the percent of each period's quota that looks used. It is a hint, since it
// counts what is only reserved; [Meter.Status] has the usage.
type Levels struct {
	ByPeriod [ledger.Periods]uint8
	// Credits is the percent that looks gone of what the license had after its latest grant.
	Credits uint8
	// Highest is [Spent] if Overage is set.
	Highest uint8
	// Overage is set if some of the request looks like that.
	Overage bool
	// Granted is the sum of the license's grants, which each top-up raises.
	Granted int64
}

func (v *Levels) updatePayment(res *Reservation, p *pricedView) {
	v.Overage, v.Granted = res.Payment.Overage > 0, p.granted
	if res.HasCredits {
		v.Credits = PercentUsed(p.peak, res.Credits)
		v.Highest = max(v.Highest, v.Credits)
	}
	if v.Overage {
		v.Highest = Spent
	}
}

func (v *Levels) update(l *policy.Limit, left int64) {
	if l.Kind == policy.Quota {
		percent := PercentUsed(l.Max, left)
		v.ByPeriod[l.Period] = percent
		v.Highest = max(v.Highest, percent)
	}
}
