package online_test

import (
	"errors"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func numbered(n int) (codes []string) {
	for i := range n {
		codes = append(codes, fmt.Sprintf("E%02d", i))
	}
	return codes
}

func (r *rig) grant(key string, entitlements ...string) {
	r.srv.Update(key, func(l *license) { l.Entitlements = entitlements })
}

func TestUpgradeOfAnEvictedLicense(t *testing.T) {
	run(t, "arrives with its refresh", func(r *rig) {
		r.offer("GOLD")
		key := r.srv.Add(license{}).Key
		r.config.Memory.Positive.Resize(1) // keeps nothing
		r.expectPlan(key, "")
		r.grant(key, "GOLD")
		runtime.GC()
		pass(ttl)
		r.expectPlan(key, "GOLD")
	})
}

func TestShareOfCalls(t *testing.T) {
	run(t, "one license cannot spend the cap", func(r *rig) {
		low := r.customer()
		for _, code := range numbered(70) {
			if err := r.request(r.Context(), "", low, policy.Rule{Entitlements: []string{code}}); !errors.Is(err, errLacks) && !errors.Is(err, verify.ErrUnavailable) {
				r.Errorf("%s: got %v", code, err)
			}
		}
		r.expectValidations(1 + 15)
		r.expectAtOnce(nil, low)
		r.customer("PRO")
	})
	run(t, "a missing code is checked again only if the cap has room", func(r *rig) {
		low := r.customer()
		for range 2 {
			for _, code := range numbered(15) {
				r.expectAtOnce(errLacks, low, code)
			}
			pass(denialTTL)
		}
		r.expectValidations(1 + 15 + 7)
		if r.logs.Len() != 0 {
			r.Errorf("got the log %v", r.logs.All())
		}
	})
	run(t, "the first missing code settles an all-of rule", func(r *rig) {
		low, codes := r.customer(), numbered(12)
		r.expect(errLacks, low, codes...)
		r.expectValidations(1 + 4)
		pass(denialTTL)
		r.expect(errLacks, low, codes...)
		r.expectValidations(1 + 4 + 1)
		r.grant(low, codes...)
		pass(denialTTL)
		r.expect(nil, low, codes...)
	})
}

func (r *rig) offer(plans ...string) {
	r.plans = nil
	for _, code := range plans {
		r.plans = append(r.plans, policy.Plan{Entitlement: code})
	}
}

// expectPlan makes a request on a route with no rule.
func (r *rig) expectPlan(key, want string) {
	r.Helper()
	p := policy.New(policy.Config{Plans: r.plans})
	lic, err := r.src.Resolve(r.Context(), &issuer.Query{Key: key, Digest: cache.Sum(key), Now: time.Now(), Needs: needs{p}})
	r.must(err)
	got := ""
	for _, plan := range r.plans {
		if got == "" && lic.Entitlements.Has(plan.Entitlement) {
			got = plan.Entitlement
		}
	}
	if got != want {
		r.Errorf("got plan %q, want %q", got, want)
	}
}

func TestPlans(t *testing.T) {
	for plan, calls := range map[string]int{"GOLD": 1, "SILVER": 3, "": 4} {
		run(t, "first look-up of "+plan, func(r *rig) {
			r.offer("GOLD", "SILVER", "BRONZE")
			key := r.srv.Add(license{Entitlements: []string{plan}}).Key
			r.expectPlan(key, plan)
			pass(2 * denialTTL)
			r.restart()
			r.expectPlan(key, plan)
			r.expectValidations(calls)
		})
	}
	runBoth(t, "a refresh notices changes", func(r *rig) {
		r.offer("GOLD", "SILVER", "BRONZE")
		key := r.customer()
		for _, plan := range []string{"SILVER", "SILVER", "GOLD", "BRONZE", "GOLD"} {
			r.grant(key, plan)
			pass(ttl)
			r.expectPlan(key, plan)
		}
	})
	run(t, "an upgrade shows though a denied request came first", func(r *rig) {
		r.offer("GOLD")
		key := r.srv.Add(license{}).Key
		r.expect(errLacks, key, "PRO")
		r.expectPlan(key, "")
		r.restart()
		r.expect(errLacks, key, "PRO")
		r.expectPlan(key, "")
		r.grant(key, "GOLD")
		pass(ttl)
		r.expectPlan(key, "GOLD")
	})
	run(t, "an upgrade shows at once after a lapse", func(r *rig) {
		r.offer("GOLD", "SILVER")
		key := r.customer("SILVER")
		pass(2 * (ttl + grace))
		r.grant(key, "GOLD", "SILVER")
		r.expectPlan(key, "GOLD")
	})
	for _, restart := range []bool{false, true} {
		run(t, fmt.Sprint("an open plan stops no customer in an outage, restart=", restart), func(r *rig) {
			key := r.srv.Add(license{Entitlements: []string{"GOLD"}}).Key
			r.expect(nil, key)
			r.srv.SetFault(keygentest.Hang)
			if r.offer("GOLD"); restart {
				r.restart()
			}
			r.expectPlan(key, "")
			for range 20 {
				pass(time.Minute)
				r.expectAtOnce(nil, key)
			}
			pass(time.Minute)
			r.srv.SetFault(keygentest.Healthy)
			r.expect(nil, key)
			pass(time.Minute)
			r.expectPlan(key, "GOLD")
		})
	}
	run(t, "an unconfirmed license cannot dodge its plan by spending its share", func(r *rig) {
		r.offer("TRIAL")
		key := r.srv.Add(license{Entitlements: []string{"TRIAL"}}).Key
		for _, code := range numbered(15) {
			r.expect(errLacks, key, code)
		}
		r.expect(verify.ErrUnavailable, key)
		pass(30 * time.Second)
		r.expectPlan(key, "TRIAL")
	})
}
