package policy

import (
	"strconv"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

func TestEntitlementsThatNothingNamesShareAnEvaluation(t *testing.T) {
	p := New(Config{Rules: []Rule{{Entitlements: []string{"a,b"}}}, Plans: []Plan{{Entitlement: "gold"}}})
	distinct := map[*evaluation]bool{}
	for i := range 3 * maxEvaluations {
		codes := []string{"customer=" + strconv.Itoa(i), "a", "b"}
		allowed, plan := i%2 == 0, ""
		if allowed {
			codes = append(codes, "a,b")
		}
		if i%3 == 0 {
			plan = "gold"
		}
		lic := &verify.License{Entitlements: verify.NewEntitlements(append(codes, plan)...)}
		terms, err := p.Terms(lic)
		if got := p.Decide(lic, []Route{0}).Allowed; got != allowed || err != nil || terms.Plan != plan {
			t.Fatalf("%s: allowed is %t, with %+v and %v", lic.Entitlements, got, terms, err)
		}
		distinct[p.evaluated(lic.Entitlements)] = true
	}
	if len(distinct) != 4 || p.evaluations.sets.Load() != maxEvaluations {
		t.Errorf("%d evaluations were made, and %d sets are kept", len(distinct), p.evaluations.sets.Load())
	}
}
