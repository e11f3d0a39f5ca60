package policy_test

import (
	"fmt"
	"log"

	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func Example() {
	// The caller numbers its routes, and works out which of them a request is on.
	const exports, reports policy.Route = 1, 2
	monthly := func(units int64) policy.Limits {
		return policy.Limits{{Kind: policy.Quota, Max: units, Period: policy.Month}}
	}
	p := policy.New(policy.Config{
		Rules:  []policy.Rule{{Route: exports, Entitlements: []string{"export"}}},
		Limits: monthly(1000),
		Plans:  []policy.Plan{{Entitlement: "pro", Limits: monthly(50_000)}},
	})

	lic := &verify.License{Entitlements: verify.NewEntitlements("pro")}
	fmt.Println("reports:", p.Decide(lic, []policy.Route{reports}).Allowed)
	fmt.Println("exports need:", p.Decide(lic, []policy.Route{exports}).Unmet.Entitlements)
	terms, err := p.Terms(lic)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("plan:", terms.Plan, terms.Limits[0].Max)
	// Output:
	// reports: true
	// exports need: [export]
	// plan: pro 50000
}
