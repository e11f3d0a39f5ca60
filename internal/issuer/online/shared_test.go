package online_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

const redisTimeout = 200 * time.Millisecond

// redis is a fleet's store in memory. Unlike the real one, it makes every call
// wait while it hangs.
type redis struct {
	disk
	locks map[cache.Digest]time.Time
	hung  atomic.Bool
	calls atomic.Int64
}

func newRedis() *redis {
	return &redis{disk: disk{records: map[cache.Digest][]byte{}}, locks: map[cache.Digest]time.Time{}}
}

func (s *redis) call(do func()) error {
	if s.calls.Add(1); s.hung.Load() {
		<-time.After(redisTimeout)
		return errors.New("timed out")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
	return nil
}

func (s *redis) Record(_ context.Context, name cache.Digest) (sealed []byte, err error) {
	err = s.call(func() { sealed = s.records[name] })
	return sealed, err
}

func (s *redis) PutRecord(_ context.Context, name cache.Digest, sealed []byte, _ time.Time) error {
	return s.call(func() { s.records[name] = sealed })
}

func (s *redis) TryLock(_ context.Context, name cache.Digest, life time.Duration) (won bool, err error) {
	err = s.call(func() {
		if won = !time.Now().Before(s.locks[name]); won {
			s.locks[name] = time.Now().Add(life)
		}
	})
	return won, err
}

func (s *redis) Unlock(_ context.Context, name cache.Digest) error {
	return s.call(func() { delete(s.locks, name) })
}

func (s *redis) restore(records map[cache.Digest][]byte) { _ = s.call(func() { s.records = records }) }

func (s *redis) shared() online.Shared { return online.NewShared(s, []byte("secret")) }

// node returns a gateway with an empty disk, and r's Keygen and log.
func (r *rig) node(store *redis) *rig {
	n := *r
	n.src, n.disk = nil, &disk{records: map[cache.Digest][]byte{}}
	n.config.Records, n.config.Shared = cache.NewRecords(n.disk, []byte("secret")), store.shared
	n.restart()
	return &n
}

func (r *rig) nodes(n int, store *redis) (all []*rig) {
	for range n {
		all = append(all, r.node(store))
	}
	return all
}

func together(nodes []*rig, do func(i int, n *rig)) {
	var all sync.WaitGroup
	for i, n := range nodes {
		all.Go(func() { do(i, n) })
	}
	all.Wait()
}

// keepUsing runs use on all nodes every ten seconds.
func keepUsing(nodes []*rig, d time.Duration, use func(i int, n *rig)) {
	for end := time.Now().Add(d); time.Now().Before(end); pass(10 * time.Second) {
		together(nodes, use)
	}
}

func TestTenNodesAskAsOftenAsOne(t *testing.T) {
	runBoth(t, "cold and on refresh", func(r *rig) {
		r.srv.SetLatency(300 * time.Millisecond)
		r.plans = []policy.Plan{{Entitlement: "GOLD"}, {Entitlement: "SILVER"}}
		calls := func(size int) (cold, later int) {
			nodes, key := r.nodes(size, newRedis()), r.srv.Add(license{Entitlements: []string{"A", "SILVER"}}).Key
			use := func(_ int, n *rig) { n.expect(nil, key, "A") }
			together(nodes, use)
			cold = r.srv.Validations(key)
			keepUsing(nodes, 20*ttl, use)
			return cold, r.srv.Validations(key) - cold
		}
		cold1, later1 := calls(1)
		if cold, later := calls(10); cold != cold1 || later > later1*5/4 {
			r.Errorf("ten nodes made %d and %d calls, and one %d and %d", cold, later, cold1, later1)
		}
	})
	run(t, "with routes of their own", func(r *rig) {
		store, codes := newRedis(), []string{"A", "B", "C"}
		nodes, key := r.nodes(3, store), r.srv.Add(license{Entitlements: codes}).Key
		use := func(i int, n *rig) { n.expect(nil, key, codes[i]) }
		store.hung.Store(true)
		together(nodes, use)
		store.hung.Store(false)
		keepUsing(nodes, 4*ttl, use)
		before := r.srv.Validations(key)
		keepUsing(nodes, 7*ttl, use)
		if n := r.srv.Validations(key) - before; n > 11 {
			r.Errorf("got %d calls in ten rounds of refreshes", n)
		}
		r.srv.Stop()
		r.node(store).expect(nil, key, codes...)
	})
	runBoth(t, "about a suspended license", func(r *rig) {
		key := r.srv.Add(license{Suspended: true}).Key
		together(r.nodes(10, newRedis()), func(_ int, n *rig) { n.expect(verify.ErrSuspended, key) })
		r.expectValidations(1)
	})
}

func TestSharedRecords(t *testing.T) {
	runBoth(t, "serve a new node through an outage, also from its disk", func(r *rig) {
		store := newRedis()
		key := r.node(store).customer("PRO")
		r.srv.SetFault(keygentest.Hang)
		pass(ttl + grace/2)
		n := r.node(store)
		n.expectAtOnce(nil, key, "PRO")
		store.hung.Store(true)
		n.restart()
		n.expectAtOnce(nil, key, "PRO")
		store.hung.Store(false)
		pass(grace / 2)
		r.node(store).expect(verify.ErrUnavailable, key, "PRO")
	})
	runBoth(t, "carry a suspension to all within ttl", func(r *rig) {
		nodes := r.nodes(5, newRedis())
		key := nodes[0].customer()
		together(nodes, func(_ int, n *rig) { n.expect(nil, key) })
		r.srv.Suspend(key)
		pass(ttl)
		r.expectValidations(2)
		together(nodes, func(_ int, n *rig) { n.expect(verify.ErrSuspended, key) })
	})
	runBoth(t, "carry the loss of an entitlement", func(r *rig) {
		nodes := r.nodes(5, newRedis())
		key := nodes[0].customer("A", "B")
		together(nodes, func(_ int, n *rig) { n.expect(nil, key, "B") })
		r.srv.Update(key, func(l *license) { l.Entitlements = []string{"A"} })
		pass(ttl)
		r.srv.Stop()
		together(nodes, func(_ int, n *rig) { n.expect(errLacks, key, "B") })
	})
	runBoth(t, "are not read on a hit", func(r *rig) {
		store := newRedis()
		n := r.node(store)
		key := n.customer()
		store.calls.Store(0)
		if n.expect(nil, key); store.calls.Load() != 0 {
			r.Error("the store was called")
		}
	})
	run(t, "are not written for made-up keys", func(r *rig) {
		store := newRedis()
		r.node(store).expect(verify.ErrUnknown, "made-up")
		if len(store.snapshot())+len(store.locks) != 0 {
			r.Error("something is left in the store")
		}
	})
	for _, outage := range []bool{false, true} {
		runBoth(t, fmt.Sprint("are put back at a refresh, outage=", outage), func(r *rig) {
			store := newRedis()
			key := r.node(store).customer()
			if store.restore(map[cache.Digest][]byte{}); outage {
				r.srv.Stop()
			}
			pass(ttl)
			r.srv.Stop()
			r.node(store).expect(nil, key)
		})
	}
}

func TestSharedRecordNeverReplacesALaterVerdict(t *testing.T) {
	runBoth(t, "a refusal", func(r *rig) {
		store := newRedis()
		n := r.node(store)
		key := n.customer()
		old := store.snapshot()
		r.srv.Suspend(key)
		pass(ttl)
		r.srv.Stop()
		store.restore(old)
		for range 2 {
			pass(denialTTL)
			n.expect(verify.ErrSuspended, key)
			n.restart()
		}
	})
	runBoth(t, "a deletion, learned while the store hung", func(r *rig) {
		store := newRedis()
		key := r.node(store).customer()
		r.srv.Delete(key)
		store.hung.Store(true)
		n := r.node(store)
		n.expect(verify.ErrUnknown, key)
		store.hung.Store(false)
		pass(2 * denialTTL)
		n.expect(verify.ErrUnknown, key)
		r.node(store).expect(verify.ErrUnknown, key)
	})
	run(t, "a contradiction", func(r *rig) {
		store := newRedis()
		n, key := r.node(store), r.srv.Add(license{Entitlements: []string{"A", "B"}}).Key
		r.beforeCall = func() {
			if r.srv.Validations(key) == 2 {
				r.srv.SetFault(keygentest.ServerError)
			}
		}
		n.expect(nil, key, "A", "B")
		old := store.snapshot()
		r.srv.Update(key, func(l *license) { l.Entitlements = []string{"A"} })
		pass(ttl)
		r.node(store).expect(verify.ErrUnavailable, key, "B")
		store.restore(old)
		n.expect(verify.ErrUnavailable, key, "B")
		n.restart()
		n.expect(verify.ErrUnavailable, key, "B")
	})
}

func TestBadSharedRecordIsAMiss(t *testing.T) {
	for name, spoil := range map[string]func(n *rig, own, other []byte, key string) []byte{
		"edited":  func(_ *rig, own, _ []byte, _ string) []byte { own[len(own)/2] ^= 1; return own },
		"swapped": func(_ *rig, _, other []byte, _ string) []byte { return other },
		"forged with the secret": func(n *rig, _, _ []byte, key string) []byte {
			n.reseal(key, bytes.ReplaceAll(n.record(key), []byte("00:00:00 GMT"), []byte("00:00:01 GMT")))
			return slices.Collect(maps.Values(n.disk.snapshot()))[0]
		},
	} {
		runBoth(t, name, func(r *rig) {
			store, elsewhere := newRedis(), newRedis()
			first := r.node(store)
			key := first.customer()
			r.node(elsewhere).customer()
			for name, own := range store.snapshot() {
				for _, other := range elsewhere.snapshot() {
					store.restore(map[cache.Digest][]byte{name: spoil(first, own, other, key)})
				}
			}
			r.srv.Stop()
			n := r.node(store)
			for range 3 {
				n.expect(verify.ErrUnavailable, key)
				pass(denialTTL)
			}
			if r.logs.FilterMessageSnippet("stored record").Len() != 1 || strings.Contains(fmt.Sprint(r.logs.All()), key) {
				r.Errorf("want one line on the record and none with the key, got %v", r.logs.All())
			}
			r.srv.Start()
			n.expect(nil, key)
			r.srv.Stop()
			r.node(store).expect(nil, key)
		})
	}
}

func TestWaitsForTheFleetAreBounded(t *testing.T) {
	waits := func(r *rig, want time.Duration, key string) {
		r.Helper()
		start := time.Now()
		if r.expect(nil, key); time.Since(start) != want {
			r.Errorf("the request waited %s, want %s", time.Since(start), want)
		}
	}
	runBoth(t, "a store that hangs", func(r *rig) {
		store := newRedis()
		store.hung.Store(true)
		r.plans = []policy.Plan{{Entitlement: "GOLD"}, {Entitlement: "SILVER"}}
		n, key := r.node(store), r.srv.Add(license{}).Key
		waits(n, redisTimeout, key)
		r.srv.Suspend(key)
		pass(ttl)
		n.expect(verify.ErrSuspended, key)
	})
	runBoth(t, "a store that hangs after the lock", func(r *rig) {
		store := newRedis()
		r.beforeCall = func() { store.hung.Store(true) }
		waits(r.node(store), redisTimeout, r.srv.Add(license{}).Key)
	})
	runBoth(t, "the lock of a dead node", func(r *rig) {
		store, key := newRedis(), r.srv.Add(license{}).Key
		n := r.node(store)
		name, err := store.shared().Name(n.config.Issuer.Scope(), key)
		r.must(err)
		_, err = store.TryLock(r.Context(), name, time.Hour)
		r.must(err)
		waits(n, timeout/2, key)
	})
}
