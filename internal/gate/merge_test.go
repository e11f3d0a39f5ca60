package gate

import (
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/policy"
)

// limits reads texts such as "quota 10 month".
func limits(texts ...string) (all policy.Limits) {
	for _, text := range texts {
		kind, rest, _ := strings.Cut(text, " ")
		all = append(all, must(policy.ParseLimit(policy.Kind(kind), rest)))
	}
	return all
}

func TestMerge(t *testing.T) {
	const enforce, observe = true, false
	small, large, rate := "quota 10 month", "quota 100 month", "rate 5 1m"
	for name, c := range map[string]struct{ a, b, want chargeSpec }{
		"two enforcing blocks: both limits, the higher cost": {
			newChargeSpec(limits(large), price{hold: 2}, enforce), newChargeSpec(limits(rate), price{hold: 5}, enforce),
			chargeSpec{limits: limits(large, rate), price: price{hold: 5}, enforced: true, enforcedLimits: limits(large, rate)},
		},
		"the stricter of two on one counter": {
			newChargeSpec(limits(large), price{hold: 1}, enforce), newChargeSpec(limits(small), price{hold: 1}, enforce),
			chargeSpec{limits: limits(small), price: price{hold: 1}, enforced: true, enforcedLimits: limits(small)},
		},
		"an observer adds limits that cannot deny, and no cost": {
			newChargeSpec(limits(large), price{hold: 1}, enforce), newChargeSpec(limits(small, rate), price{hold: 9}, observe),
			chargeSpec{limits: limits(small, rate), price: price{hold: 1}, enforced: true, enforcedLimits: limits(large)},
		},
		"an observer does not lower a cost": {
			newChargeSpec(nil, price{hold: 3}, enforce), newChargeSpec(nil, price{hold: 0}, observe),
			chargeSpec{limits: nil, price: price{hold: 3}, enforced: true, enforcedLimits: nil},
		},
		"a free request stays free": {
			newChargeSpec(nil, price{hold: 0}, enforce), newChargeSpec(limits(small), price{hold: 1}, observe),
			chargeSpec{limits: limits(small), price: price{hold: 0}, enforced: true, enforcedLimits: nil},
		},
		"two observers enforce nothing": {
			newChargeSpec(limits(small), price{hold: 1}, observe), newChargeSpec(limits(rate), price{hold: 2}, observe),
			chargeSpec{limits: limits(small, rate), price: price{hold: 2}, enforced: false, enforcedLimits: nil},
		},
	} {
		sameLimits := func(a, b policy.Limits) bool {
			return len(a) == len(b) && !slices.ContainsFunc(a, func(l policy.Limit) bool { return !slices.Contains(b, l) })
		}
		before := slices.Concat(c.a.limits, c.b.limits)
		for _, got := range []chargeSpec{merge(c.a, c.b), merge(c.b, c.a), merge(merge(c.a, c.b), c.a)} {
			if !sameLimits(got.limits, c.want.limits) || !sameLimits(got.enforcedLimits, c.want.enforcedLimits) ||
				got.hold != c.want.hold || got.enforced != c.want.enforced {
				t.Errorf("%s: got %v, want %v", name, got, c.want)
			}
		}
		if !slices.Equal(before, slices.Concat(c.a.limits, c.b.limits)) {
			t.Errorf("%s: merge has changed its arguments", name)
		}
	}
}
