package policy_test

import (
	"fmt"
	"testing"

	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestBudgetsStayApartFromLimits(t *testing.T) {
	budget := func(text string) policy.Limit {
		l, err := policy.ParseLimit(policy.Budget, text)
		if err != nil {
			t.Fatal(err)
		}
		return l
	}
	p := policy.New(policy.Config{
		Sponsor: "usual",
		Limits:  policy.Limits{budget("5 month"), {Kind: policy.Quota, Max: 9, Period: policy.Day}, budget("0.5 day")},
		Plans: []policy.Plan{
			{Entitlement: "pro", Limits: policy.Limits{budget("50 total")}, Sponsor: "other"},
			{Entitlement: "staff", Limits: policy.Limits{budget("unlimited")}},
		},
	})
	for _, c := range []struct {
		entitlement string
		own         *verify.Limits
		want        string
	}{
		{"none", nil, "[9 per day] [$5.00 per month $0.50 per day] usual"},
		{"pro", nil, "[9 per day] [$50.00 in total] other"},
		{"staff", nil, "[9 per day] [] usual"},
		{"pro", &verify.Limits{Quota: "3 day"}, "[3 per day] [$50.00 in total] other"},
	} {
		terms, err := p.Terms(&verify.License{Entitlements: verify.NewEntitlements(c.entitlement), Limits: c.own})
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprintf("%v %v %s", terms.Limits, terms.Budgets, terms.Sponsor); got != c.want {
			t.Errorf("%s: got %s, want %s", c.entitlement, got, c.want)
		}
	}
}
