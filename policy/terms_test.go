package policy_test

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func withPlans(t testing.TB) *policy.Policy {
	return policy.New(policy.Config{
		Limits: limits(t, "quota 10 day", "quota 100 month", "rate 1 1s"),
		Plans: []policy.Plan{
			{Entitlement: "top", Limits: limits(t, "quota unlimited", "concurrency 9")},
			{Entitlement: "pro", Limits: limits(t, "quota 500 month")},
			{Entitlement: "named"},
		},
	})
}

func TestTerms(t *testing.T) {
	p := withPlans(t)
	for _, c := range []struct {
		held string
		own  *verify.Limits
		want string
	}{
		{"", nil, " [10 per day 100 per month 1 per second]"},
		{"PRO", nil, " [10 per day 100 per month 1 per second]"},
		{"named", nil, "named [10 per day 100 per month 1 per second]"},
		{"named pro", nil, "pro [1 per second 500 per month]"},
		{"pro top", nil, "top [1 per second 9 at a time]"},
		{"", &verify.Limits{Quota: "7 total"}, " [1 per second 7 in total]"},
		{"top", &verify.Limits{Quota: "7 total"}, "top [1 per second 9 at a time 7 in total]"},
		{"pro", &verify.Limits{Rate: "Unlimited", Concurrency: "2"}, "pro [500 per month 2 at a time]"},
		{"", &verify.Limits{Quota: "1_000/Month, 5 per day", Rate: "3/1m"}, " [1000 per month 5 per day 3 per minute]"},
	} {
		lic := holding(strings.Fields(c.held)...)
		lic.Limits = c.own
		for range 2 { // the second is remembered
			if terms, err := p.Terms(lic); err != nil || fmt.Sprint(terms.Plan, " ", terms.Limits) != c.want {
				t.Errorf("%q with %+v: got %v, %v; want %s", c.held, c.own, terms, err, c.want)
			}
		}
	}
}

// withOwnLimits returns a function that asks for the terms of the next of count
// licenses, no two of which have the same limits.
func withOwnLimits(t testing.TB, count int) func() {
	p, licenses := withPlans(t), make([]*verify.License, count)
	for i := range licenses {
		licenses[i] = holding("pro")
		licenses[i].Limits = &verify.Limits{Quota: fmt.Sprint(i, " month"), Rate: fmt.Sprint(i, " per minute")}
	}
	next := 0
	return func() {
		terms, err := p.Terms(licenses[next])
		if err != nil || terms.Limits[0].Max != int64(next) || terms.Limits[1].Max != int64(next) {
			t.Fatalf("license %d: got %v, %v", next, terms, err)
		}
		next = (next + 1) % count
	}
}

func TestOwnLimitsCostTheSameForAnyNumberOfLicenses(t *testing.T) {
	for _, count := range []int{1, 5000, 100_000} {
		ask := withOwnLimits(t, count)
		before := liveHeap()
		if allocations := testing.AllocsPerRun(2*count, ask); allocations > 1 {
			t.Errorf("%d licenses: got %v allocations for each call, want 1", count, allocations)
		}
		if kept := liveHeap() - before; kept > 100_000 {
			t.Errorf("%d licenses: the policy keeps %d bytes", count, kept)
		}
		runtime.KeepAlive(ask)
	}
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func BenchmarkOwnLimits(b *testing.B) {
	for _, count := range []int{1, 4000, 5000, 100_000} {
		b.Run(fmt.Sprint(count, " licenses"), func(b *testing.B) {
			ask := withOwnLimits(b, count)
			b.ReportAllocs()
			for b.Loop() {
				ask()
			}
		})
	}
}

func TestUnreadableOwnLimitsAreNamed(t *testing.T) {
	p := withPlans(t)
	for own, kind := range map[verify.Limits]string{
		{Quota: "1000"}: "quota", {Quota: "1,000 month"}: "quota", {Quota: ","}: "quota", {Quota: "1 day, 2 day"}: "quota",
		{Quota: "1 day", Rate: "fast"}: "rate", {Rate: "unlimited, 1 1s"}: "rate",
		{Concurrency: "-1"}: "concurrency", {Concurrency: "1,000"}: "concurrency", {Concurrency: "true"}: "concurrency",
		{Concurrency: "5 per"}: "concurrency", {Quota: "5 per day day"}: "quota",
	} {
		if terms, err := p.Terms(&verify.License{Limits: &own}); terms != nil || err == nil || !strings.HasPrefix(err.Error(), "the "+kind) {
			t.Errorf("%+v: got %v, %v", own, terms, err)
		}
	}
}

func TestCostIsTheDearest(t *testing.T) {
	p := policy.New(policy.Config{Costs: []policy.Cost{{Route: 1, Units: 5}, {Route: 1, Units: 2}, {Route: 3, Units: 9}, {Route: 4}}})
	for want, on := range map[string][]policy.Route{"0 false": {0, 2, 7}, "5 true": {0, 1}, "9 true": {3, 1, 4}, "0 true": {4}} {
		if got := fmt.Sprint(p.Cost(on)); got != want {
			t.Errorf("routes %v: got %s, want %s", on, got, want)
		}
	}
}

func TestQuestionsLeadToTheTruePlan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		config := policy.Config{Rules: rules.Draw(t, "rules")}
		for _, name := range rapid.SliceOfDistinct(code, rapid.ID).Draw(t, "plans") {
			config.Plans = append(config.Plans, policy.Plan{Entitlement: name})
		}
		p, truth, on := policy.New(config), rapid.SliceOf(code).Draw(t, "truth"), routes.Draw(t, "on")
		var held, lacking []string
		lacks := func(code string) bool { return slices.Contains(lacking, code) }
		for {
			codes, required := p.Question(verify.NewEntitlements(held...), lacks, on)
			if codes == nil {
				break
			}
			if required == p.Decide(holding(held...), on).Allowed {
				t.Fatalf("%q: required is %t, knowing %q", codes, required, held)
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
		got, _ := p.Terms(holding(held...))
		if want, _ := p.Terms(holding(truth...)); allowed(config.Rules, truth, on) && got.Plan != want.Plan {
			t.Fatalf("got the plan %q, want %q", got.Plan, want.Plan)
		}
	})
}
