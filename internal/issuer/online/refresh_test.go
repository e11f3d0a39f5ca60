package online_test

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestRefresh(t *testing.T) {
	runBoth(t, "a known customer never waits", func(r *rig) {
		key := r.customer("PRO")
		r.srv.SetLatency(time.Second)
		for range 360 {
			pass(10 * time.Second)
			r.expectAtOnce(nil, key, "PRO")
		}
		if n := r.srv.Calls().Validations; n < 12 || n > 18 {
			r.Errorf("got %d validations in an hour, want one in 70 to 90%% of the TTL", n)
		}
	})
	run(t, "is spread out, and ends with use", func(r *rig) {
		for range 40 {
			r.customer()
		}
		pass(ttl * 8 / 10)
		if n := r.srv.Calls().Validations; n == 40 || n == 80 {
			r.Errorf("got %d validations halfway through the jitter", n)
		}
		pass(grace)
		r.expectValidations(80)
	})
	run(t, "follows the first request after a rest", func(r *rig) {
		key := r.customer()
		pass(2 * ttl)
		r.srv.Suspend(key)
		r.expectAtOnce(nil, key)
		pass(0)
		r.expect(verify.ErrSuspended, key)
	})
	for _, skew := range []time.Duration{-4 * time.Minute, time.Minute} {
		run(t, fmt.Sprint("keeps its pace with a skew of ", skew), func(r *rig) {
			r.config.TTL, r.config.Grace = 10*time.Second, 0
			r.restart()
			r.srv.SetClockSkew(skew)
			key := r.customer()
			r.expect(nil, key)
			r.expectValidations(1)
			r.srv.Suspend(key)
			pass(10 * time.Second)
			r.expect(verify.ErrSuspended, key)
		})
	}
	run(t, "passes to the source that follows a reload", func(r *rig) {
		key := r.customer()
		r.src.Close()
		r.src = r.newSource()
		r.expect(nil, key)
		r.srv.Suspend(key)
		pass(ttl)
		r.expect(verify.ErrSuspended, key)
	})
	run(t, "a call cut off by a reload is no outage", func(r *rig) {
		r.srv.SetLatency(time.Second)
		key := r.srv.Add(license{}).Key
		var wg sync.WaitGroup
		wg.Go(func() { r.expect(verify.ErrUnavailable, key) })
		pass(0)
		r.src.Close()
		wg.Wait()
		r.src = r.newSource()
		r.expect(nil, key)
	})
}

func TestDenialReplacesApproval(t *testing.T) {
	for want, withdraw := range map[error]func(*keygentest.Server, string){
		verify.ErrSuspended: (*keygentest.Server).Suspend,
		verify.ErrUnknown:   (*keygentest.Server).Delete,
	} {
		runBoth(t, want.Error(), func(r *rig) {
			key := r.customer()
			withdraw(r.srv, key)
			pass(ttl)
			r.srv.Stop()
			r.expect(want, key)
			r.restart()
			r.expect(want, key)
		})
	}
	run(t, "during a slow call", func(r *rig) {
		key := r.customer()
		r.srv.SetLatency(2 * time.Second)
		for r.srv.Calls().Validations < 2 {
			pass(time.Second)
		}
		r.srv.Suspend(key) // the approval is on its way
		for range ttl / time.Second {
			_ = r.request(r.Context(), "", key, policy.Rule{})
			pass(time.Second)
		}
		r.expect(verify.ErrSuspended, key)
	})
	run(t, "on a full disk", func(r *rig) {
		key := r.customer()
		r.disk.mu.Lock()
		r.disk.full = true
		r.disk.mu.Unlock()
		r.srv.Suspend(key)
		pass(ttl)
		r.expect(verify.ErrSuspended, key)
		if n := r.logs.Len(); n != 1 {
			r.Errorf("got %d log lines, want 1", n)
		}
	})
	run(t, "in a block with other timings", func(r *rig) {
		key, first := r.customer(), r.src
		pass(ttl)
		r.config.ID = cache.Sum("another block")
		r.src = r.newSource()
		r.expect(nil, key)
		r.srv.Suspend(key)
		pass(ttl)
		r.srv.Stop()
		r.src = first
		_ = r.request(r.Context(), "", key, policy.Rule{})
		pass(0)
		r.expect(verify.ErrSuspended, key)
	})
	run(t, "until the license is reinstated", func(r *rig) {
		key := r.srv.Add(license{Suspended: true}).Key
		r.expect(verify.ErrSuspended, key)
		r.srv.Reinstate(key)
		pass(denialTTL)
		r.expect(nil, key)
	})
}

func TestOutage(t *testing.T) {
	for name, fault := range map[string]keygentest.Fault{
		"hang": keygentest.Hang, "503": keygentest.ServerError, "429": keygentest.RateLimited, "402": keygentest.QuotaSpent,
		"unsigned": keygentest.Unsigned, "wrong signature": keygentest.WrongSignature, "tampered": keygentest.Tampered,
		"stale date": keygentest.StaleDate, "replay": keygentest.Replay,
	} {
		runBoth(t, name, func(r *rig) {
			key, end := r.customer("PRO"), time.Now().Add(ttl+grace)
			r.srv.SetFault(fault)
			r.expect(verify.ErrUnavailable, r.srv.Add(license{}).Key)
			for time.Until(end) > ttl {
				pass(ttl)
				r.expectAtOnce(nil, key, "PRO")
			}
			if n := r.logs.Len(); n != 1 {
				r.Errorf("got %d log lines, want 1: %v", n, r.logs.All())
			}
			r.restart()
			pass(time.Until(end) - 1)
			r.expectAtOnce(nil, key, "PRO")
			pass(1)
			r.expect(verify.ErrUnavailable, key, "PRO")
			r.srv.SetFault(keygentest.Healthy)
			pass(time.Minute)
			r.expect(nil, key, "PRO")
		})
	}
	run(t, "few requests wait for a hung server", func(r *rig) {
		r.srv.SetFault(keygentest.Hang)
		var wg sync.WaitGroup
		r.expect(verify.ErrUnavailable, "first")
		for i := range 600 {
			wg.Go(func() { r.expect(verify.ErrUnavailable, fmt.Sprint("key", i)) })
			pass(100 * time.Millisecond)
		}
		wg.Wait()
		if n := r.srv.Calls().Total; n > 9 {
			r.Errorf("%d of 600 requests waited", n)
		}
	})
	run(t, "Retry-After is honored", func(r *rig) {
		key := r.srv.Add(license{}).Key
		r.srv.SetFault(keygentest.RateLimited)
		r.expect(verify.ErrUnavailable, "first")
		r.srv.SetFault(keygentest.Healthy)
		pass(30*time.Second - 1)
		r.expectAtOnce(verify.ErrUnavailable, key)
		pass(1)
		r.expect(nil, key)
	})
}

func TestFlood(t *testing.T) {
	flood := func(r *rig, addresses int, meanwhile func()) {
		r.srv.SetRateLimit(60, 30*time.Second)
		for i := range 600 {
			err := r.request(r.Context(), fmt.Sprint("198.51.100.", i%addresses), fmt.Sprint("made-up", i), policy.Rule{})
			if !errors.Is(err, verify.ErrUnknown) && !errors.Is(err, verify.ErrUnavailable) {
				r.Fatalf("got %v", err)
			}
			if pass(50 * time.Millisecond); i == 500 {
				meanwhile()
			}
		}
		if n := r.srv.Calls().Throttled; n != 0 {
			r.Errorf("Keygen throttled %d calls", n)
		}
	}
	runBoth(t, "one address leaves room for new customers", func(r *rig) {
		flood(r, 1, func() {
			for range 10 {
				r.customer("PRO")
			}
		})
	})
	runBoth(t, "many addresses leave room for known ones", func(r *rig) {
		lapsed := r.customer()
		pass(2 * (ttl + grace))
		r.restart()
		suspended := r.customer()
		r.srv.Suspend(suspended)
		pass(ttl - 30*time.Second)
		flood(r, 200, func() { r.expect(nil, lapsed) })
		r.srv.Stop()
		r.expect(verify.ErrSuspended, suspended)
	})
	run(t, "new customers behind one address", func(r *rig) {
		r.srv.SetLatency(100 * time.Millisecond)
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() { r.customer() })
		}
		wg.Wait()
	})
}
