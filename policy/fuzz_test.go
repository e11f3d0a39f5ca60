package policy_test

import (
	"slices"
	"testing"

	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func FuzzLimits(f *testing.F) {
	for _, seed := range []string{"1_000 month", "10/1s, 100 per minute", "2.50 day", "4", "7 31d", "unlimited"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, kind := range []policy.Kind{policy.Quota, policy.Rate, policy.Concurrency, policy.Budget} {
			if l, err := policy.ParseLimit(kind, text); err == nil && (l.Kind != kind || policy.Limits{l}.Check() != nil) {
				t.Errorf("as a %s it is %+v", kind, l)
			}
		}
		for _, own := range []verify.Limits{{Quota: text}, {Rate: text}, {Concurrency: text}} {
			terms, err := policy.New(policy.Config{}).Terms(&verify.License{Limits: &own})
			if err == nil && (terms.Limits.Check() != nil || slices.ContainsFunc(terms.Limits, func(l policy.Limit) bool { return l.Max < 0 })) {
				t.Errorf("%+v gives %+v", own, terms.Limits)
			}
		}
	})
}
