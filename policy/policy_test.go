package policy_test

import (
	"flag"
	"os"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// TestMain fixes rapid's defaults, which the command line can still override.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "2000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

var (
	code   = rapid.SampledFrom([]string{"a", "A", "b", "a,b", "a%2Cb", "é "})
	route  = rapid.Map(rapid.IntRange(0, 3), func(n int) policy.Route { return policy.Route(n) })
	routes = rapid.SliceOfN(route, 0, 4)
	rules  = rapid.SliceOfN(rapid.Custom(func(t *rapid.T) policy.Rule {
		return policy.Rule{Route: route.Draw(t, "route"), Entitlements: rapid.SliceOfN(code, 1, 3).Draw(t, "codes"), Any: rapid.Bool().Draw(t, "any")}
	}), 0, 6)
)

func holding(codes ...string) *verify.License {
	return &verify.License{Entitlements: verify.NewEntitlements(codes...)}
}

// allowed is the definition that a policy must agree with.
func allowed(rules []policy.Rule, held []string, on []policy.Route) bool {
	has := func(code string) bool { return slices.Contains(held, code) }
	lacks := func(code string) bool { return !has(code) }
	return !slices.ContainsFunc(rules, func(r policy.Rule) bool {
		met := r.Any && slices.ContainsFunc(r.Entitlements, has) || !slices.ContainsFunc(r.Entitlements, lacks)
		return slices.Contains(on, r.Route) && !met
	})
}

func TestDecide(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rules := rules.Draw(t, "rules")
		p := policy.New(policy.Config{Rules: rules})
		for range 3 {
			held, on := rapid.SliceOf(code).Draw(t, "held"), routes.Draw(t, "on")
			lic := holding(held...)
			d := p.Decide(lic, on)
			if d.Allowed != allowed(rules, held, on) || d.Allowed != (d.Unmet == nil) {
				t.Fatalf("got %+v", d)
			}
			if u := d.Unmet; u != nil && (len(u.Entitlements) == 0 || slices.ContainsFunc(u.Entitlements, lic.Entitlements.Has) || !slices.Contains(on, u.Route)) {
				t.Fatalf("the denial names %+v", u)
			}
		}
	})
}

func TestQuestionsLeadToTheTrueDecision(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rules, truth, on := rules.Draw(t, "rules"), rapid.SliceOf(code).Draw(t, "truth"), routes.Draw(t, "on")
		p := policy.New(policy.Config{Rules: rules})
		var held, lacking []string
		lacks := func(code string) bool { return slices.Contains(lacking, code) }
		for {
			codes, _ := p.Question(verify.NewEntitlements(held...), lacks, on)
			if codes == nil {
				break
			}
			for _, code := range codes {
				switch {
				case lacks(code) || slices.Contains(held, code):
					t.Fatalf("%q is asked about twice", code)
				case slices.Contains(truth, code):
					held = append(held, code)
				default:
					lacking = append(lacking, code)
				}
			}
		}
		if got := p.Decide(holding(held...), on); got.Allowed != allowed(rules, truth, on) {
			t.Fatalf("got %+v, knowing %q", got, held)
		}
	})
}

func TestNoLicenseIsRefused(t *testing.T) {
	if policy.New(policy.Config{}).Decide(nil, nil).Allowed {
		t.Error("allowed")
	}
}

func TestMoreSetsThanAreRemembered(t *testing.T) {
	p := policy.New(policy.Config{Rules: []policy.Rule{{Entitlements: []string{"0"}}}})
	for i := range 10_000 {
		if got := p.Decide(holding(strconv.Itoa(i%2), "x"+strconv.Itoa(i)), []policy.Route{0}); got.Allowed != (i%2 == 0) {
			t.Fatalf("set %d: got %+v", i, got)
		}
	}
}
