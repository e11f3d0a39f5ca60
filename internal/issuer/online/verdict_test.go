package online_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestVerdicts(t *testing.T) {
	past := time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC)
	for name, c := range map[string]struct {
		lic  license
		want error
	}{
		"valid":                  {license{}, nil},
		"product scope required": {license{RequireScopes: []string{"product"}}, nil},
		"expired with access":    {license{Expiry: past, Strategy: keygentest.MaintainAccess}, nil},
		"allowed overage":        {license{Code: "TOO_MANY_MACHINES", AllowOverage: true}, nil},
		"overage":                {license{Code: "TOO_MANY_MACHINES"}, verify.ErrRefused},
		"machine required":       {license{RequireScopes: []string{"fingerprint"}}, verify.ErrRefused},
		"expired":                {license{Expiry: past}, verify.ErrExpired},
		"suspended":              {license{Suspended: true}, verify.ErrSuspended},
		"banned":                 {license{Code: "BANNED"}, verify.ErrSuspended},
		"another product":        {license{Product: "other"}, verify.ErrProduct},
	} {
		runBoth(t, name, func(r *rig) {
			c.lic.Entitlements = []string{"PRO"}
			key := r.srv.Add(c.lic).Key
			r.expect(c.want, key, "PRO")
			r.expect(c.want, key)
			r.expectValidations(1)
			r.srv.Stop()
			pass(ttl)
			r.restart()
			r.expect(c.want, key, "PRO")
		})
	}
}

func TestProducts(t *testing.T) {
	for _, c := range []struct {
		accept []string
		want   error
	}{{nil, nil}, {[]string{"a", "b"}, nil}, {[]string{"a", "c"}, verify.ErrProduct}} {
		runBoth(t, fmt.Sprint(c.accept), func(r *rig) {
			r.account.Products = c.accept
			r.restart()
			for _, scopes := range [][]string{nil, {"product"}} {
				key := r.srv.Add(license{Product: "b", RequireScopes: scopes, Entitlements: []string{"PRO"}}).Key
				r.expect(c.want, key)
				r.expect(c.want, key, "PRO")
			}
		})
	}
}

func TestEntitlements(t *testing.T) {
	runBoth(t, "a lack on one route spares the others", func(r *rig) {
		key := r.srv.Add(license{Entitlements: []string{"A", "C"}}).Key
		for range 2 {
			r.expect(errLacks, key, "A", "B", "C")
			r.expect(nil, key, "A", "C")
			r.expect(nil, key)
			r.expect(errLacks, key, "D")
			r.must(r.request(r.Context(), "", key, policy.Rule{Entitlements: []string{"B", "C", "E"}, Any: true}))
			r.srv.Stop() // all of it is remembered
			r.restart()
		}
	})
	runBoth(t, "a lack does not hide a refusal", func(r *rig) {
		r.expect(verify.ErrExpired, r.srv.Add(license{Expiry: time.Now().Add(-1)}).Key, "PRO")
	})
	runBoth(t, "more than a page", func(r *rig) {
		var codes []string
		for i := range 250 {
			codes = append(codes, fmt.Sprint("E", i))
		}
		r.expect(nil, r.srv.Add(license{Entitlements: codes}).Key, "E0", "E249")
	})
	runBoth(t, "changes show within the TTL", func(r *rig) {
		key := r.customer("A", "B")
		r.expect(errLacks, key, "C")
		r.srv.Update(key, func(l *license) { l.Entitlements = []string{"B", "C"} })
		pass(ttl)
		r.expect(errLacks, key, "A")
		r.expect(nil, key, "B", "C")
	})
	run(t, "a lack is asked about once in a denial TTL", func(r *rig) {
		key := r.customer()
		r.expect(errLacks, key, "PRO")
		r.srv.Update(key, func(l *license) { l.Entitlements = []string{"PRO"} })
		pass(denialTTL - 1)
		r.expect(errLacks, key, "PRO")
		pass(1)
		r.expect(nil, key, "PRO")
		r.expectValidations(3)
	})
	run(t, "one never asked about is unknown in an outage", func(r *rig) {
		key := r.customer("A")
		r.expect(errLacks, key, "B")
		r.srv.Stop()
		pass(ttl)
		r.expect(nil, key, "A")
		r.expect(errLacks, key, "B")
		r.expect(verify.ErrUnavailable, key, "C")
	})
	for _, held := range [][]string{{"A"}, {"A", "B"}} {
		run(t, fmt.Sprint("a removal stands when the refresh breaks off ", held), func(r *rig) {
			r.beforeCall = func() {
				if r.srv.Calls().Validations == 2 {
					r.srv.Stop()
				}
			}
			key := r.customer(held...)
			r.srv.Update(key, func(l *license) { l.Entitlements = nil })
			pass(ttl)
			r.expect(verify.ErrUnavailable, key, "A")
			r.restart()
			r.expect(verify.ErrUnavailable, key, "A")
		})
	}
	run(t, "a refused token is not the license's fault", func(r *rig) {
		r.account.Token = r.srv.ProductToken("another")
		r.restart()
		r.expect(verify.ErrUnavailable, r.srv.Add(license{}).Key)
	})
}

func TestSharedLookups(t *testing.T) {
	runBoth(t, "200 requests at once", func(r *rig) {
		r.srv.SetLatency(time.Second)
		for key, want := range map[string]error{r.srv.Add(license{}).Key: nil, "made-up": verify.ErrUnknown} {
			var wg sync.WaitGroup
			for range 200 {
				wg.Go(func() { r.expect(want, key) })
			}
			wg.Wait()
		}
		r.expectValidations(2)
	})
	run(t, "different routes at once", func(r *rig) {
		r.srv.SetLatency(time.Second)
		key := r.srv.Add(license{Entitlements: []string{"A", "B"}}).Key
		var wg sync.WaitGroup
		for code, want := range map[string]error{"A": nil, "B": nil, "C": errLacks} {
			wg.Go(func() { r.expect(want, key, code) })
		}
		wg.Wait()
	})
	run(t, "a client hangs up", func(r *rig) {
		r.srv.SetLatency(2 * time.Second)
		key := r.srv.Add(license{}).Key
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		if err := r.request(ctx, "", key, policy.Rule{}); !errors.Is(err, verify.ErrUnavailable) {
			r.Errorf("got %v", err)
		}
		r.expect(nil, key)
		r.expectValidations(1)
	})
}

func TestDenials(t *testing.T) {
	run(t, "are kept briefly, and not on disk", func(r *rig) {
		r.expect(verify.ErrUnknown, "new")
		r.srv.Add(license{Key: "new"})
		pass(denialTTL - 1)
		r.expect(verify.ErrUnknown, "new")
		if n := len(r.disk.snapshot()); n != 0 {
			r.Errorf("got %d records", n)
		}
		pass(1)
		r.expect(nil, "new")
	})
	run(t, "are not kept with a TTL of 0", func(r *rig) {
		r.config.DenialTTL = 0
		r.restart()
		r.srv.SetRateLimit(10, time.Hour) // ends a request that keeps asking
		key := r.customer()
		r.expect(verify.ErrUnknown, "new")
		r.expect(errLacks, key, "PRO")
		r.expectValidations(3)
		r.srv.Add(license{Key: "new"})
		pass(1)
		r.expect(nil, "new")
	})
}

func TestExpiry(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*rig, string)
		want   error
	}{
		"lapses":              {func(*rig, string) {}, verify.ErrExpired},
		"lapses in an outage": {func(r *rig, _ string) { r.srv.Stop() }, verify.ErrExpired},
		"renewed":             {func(r *rig, key string) { r.srv.Update(key, func(l *license) { l.Expiry = time.Time{} }) }, nil},
		"keeps access":        {func(r *rig, key string) { r.srv.Update(key, func(l *license) { l.Strategy = keygentest.AllowAccess }) }, nil},
	} {
		runBoth(t, name, func(r *rig) {
			key := r.srv.Add(license{Expiry: time.Now().Add(time.Minute)}).Key
			r.expect(nil, key)
			c.change(r, key)
			pass(time.Minute + time.Millisecond)
			r.expect(c.want, key)
		})
	}
}

func TestFit(t *testing.T) {
	run(t, "only what Keygen could hold", func(r *rig) {
		longest := strings.Repeat("k", 16<<10)
		for key, want := range map[string]issuer.Fit{
			"a key": issuer.Maybe, longest: issuer.Maybe, longest + "k": issuer.Never, "": issuer.Never, "\xff": issuer.Never, "a\x00": issuer.Never,
		} {
			if got := r.src.Fit(key); got != want {
				r.Errorf("%.10q: got %v, want %v", key, got, want)
			}
		}
	})
}
