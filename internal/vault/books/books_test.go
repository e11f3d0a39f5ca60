package books

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

func TestTwentyParallelHoldsAdmitTwo(t *testing.T) {
	eachStore(t, func(t *testing.T, r rig) {
		capped := r.buyer(100*usd.Dollar, budget(usd.Dollar, policy.Total))
		capped.License = "capped"
		for _, buyer := range []Buyer{r.buyer(usd.Dollar), capped} {
			holds := make(chan *Hold, 20)
			var calls sync.WaitGroup
			for range 20 {
				calls.Go(func() {
					h, err := r.Reserve(t.Context(), buyer, Quote{MaxCost: 50 * cent})
					if err == nil {
						holds <- h
					} else if e, ok := errors.AsType[*Exhausted](err); !ok || !e.BlockedByHolds || e.OfSponsor != (buyer.Budgets == nil) {
						t.Errorf("got %#v", err)
					}
				})
			}
			calls.Wait()
			close(holds)
			r.want(buyer, 0, usd.Dollar)
			for h := range holds {
				h.Settle(Use{Cost: 10 * cent})
				h.Settle(Use{Cost: 30 * cent})
			}
			r.want(buyer, 20*cent, 0)
		}
		r.audited("budget_exhausted", 0)
	})
}

func TestLifeOfASponsor(t *testing.T) {
	eachStore(t, func(t *testing.T, r rig) {
		buyer := r.buyer(usd.Dollar, budget(5*usd.Dollar, policy.Total))
		if uuid.MustParse(buyer.Sponsor).Version() != 7 {
			t.Fatal(buyer.Sponsor)
		}
		r.hold(buyer, 10*cent).Settle(Use{Cost: 79 * cent})
		r.audited("budget_warning", 0)
		r.hold(buyer, cent).Settle(Use{Cost: cent})
		r.hold(buyer, cent) // open at the stop
		r = r.restart()
		r.hold(buyer, cent).Settle(Use{Cost: cent})
		r.audited("budget_warning", 1)
		r.audited("hold_expired", 1)
		for range 3 {
			if e := r.refused(buyer, 50*cent); *e != (Exhausted{OfSponsor: true, Limit: usd.Dollar, Remaining: 18 * cent, Needed: 50 * cent, Period: policy.Total, fits: 18 * cent}) {
				t.Fatalf("%#v", e)
			}
		}
		r.audited("budget_exhausted", 1)
		if s := r.want(buyer, 82*cent, 0); s.State != StateExhausted {
			t.Fatal(s)
		}
		if s, err := r.Fund(t.Context(), buyer.Sponsor, usd.Dollar); err != nil || s.State != StateActive || s.Remaining != 118*cent {
			t.Fatal(s, err)
		}
		_, err := r.SetPaused(t.Context(), buyer.Sponsor, true)
		check(t, err)
		r = r.restart()
		if _, err := r.Reserve(t.Context(), buyer, Quote{MaxCost: 0}); !errors.Is(err, ErrPaused) {
			t.Fatal(err)
		}
		_, err = r.SetPaused(t.Context(), buyer.Sponsor, false)
		check(t, err)
		r.hold(buyer, 118*cent).Settle(Use{Cost: 0})
		for kind, n := range map[string]int{"sponsor_created": 1, "sponsor_funded": 2, "sponsor_paused": 1, "sponsor_resumed": 1} {
			r.audited(kind, n)
		}
	})
}

func TestBudgetResetsWhileStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := open(t, t.TempDir(), nil)
		buyer := r.buyer(10*usd.Dollar, budget(usd.Dollar, policy.Day))
		r.hold(buyer, usd.Dollar).Settle(Use{Cost: usd.Dollar})
		e := r.refused(buyer, 1)
		if e.OfSponsor || e.BlockedByHolds || time.Until(e.Reset) != 24*time.Hour {
			t.Fatalf("%#v", e)
		}
		r.want(buyer, usd.Dollar, 0)
		check(t, errors.Join(r.Close(), r.config.Audit.Close()))
		time.Sleep(24 * time.Hour)
		r = r.restart()
		r.hold(buyer, usd.Dollar).Settle(Use{Cost: usd.Dollar})
		r.audited("budget_warning", 2)
	})
}

func TestHugeAmountsAndBadInput(t *testing.T) {
	r := open(t, t.TempDir(), nil)
	buyer := r.buyer(usd.Max)
	_ = r.refused(buyer, math.MaxInt64)
	var holds []*Hold
	for range 10 {
		holds = append(holds, r.hold(buyer, usd.Max/10))
	}
	for _, h := range holds {
		h.Settle(Use{Cost: math.MaxInt64})
	}
	r.restart().want(buyer, 4*usd.Max, 0)

	r = open(t, t.TempDir(), nil)
	buyer = r.buyer(0)
	_ = r.refused(buyer, 1)
	r.hold(buyer, 0).Settle(Use{Cost: -5})
	r.want(buyer, 0, 0)
	_, name := r.Create(t.Context(), "a\nb")
	_, negative := r.Fund(t.Context(), buyer.Sponsor, -1)
	_, large := r.Fund(t.Context(), buyer.Sponsor, usd.Max+1)
	_, long := r.Reserve(t.Context(), Buyer{Sponsor: buyer.Sponsor, License: strings.Repeat("x", maxID+1)}, Quote{MaxCost: 0})
	for i, err := range []error{name, negative, large, long} {
		if !errors.Is(err, ErrInvalid) {
			t.Errorf("%d: %v", i, err)
		}
	}
	if _, err := r.Reserve(t.Context(), Buyer{Sponsor: "x", License: "y"}, Quote{MaxCost: 1}); !errors.Is(err, ErrUnknownSponsor) {
		t.Error(err)
	}
	if _, err := Open(Config{Dir: r.config.Dir}); !errors.Is(err, bolt.ErrLocked) {
		t.Error(err)
	}
}

func TestVaultsShareALicenseThroughRedis(t *testing.T) {
	server := redistest.Start(t)
	a, b := open(t, t.TempDir(), redisAt(t, server.URL)), open(t, t.TempDir(), redisAt(t, server.URL))
	ya, yb := a.buyer(usd.Dollar, budget(usd.Dollar, policy.Total)), b.buyer(usd.Dollar, budget(usd.Dollar, policy.Total))
	a.hold(ya, 60*cent).Settle(Use{Cost: 60 * cent})
	if b.refused(yb, 60*cent).OfSponsor {
		t.Fatal("the license is what is exhausted")
	}
	check(t, a.Close())
	if _, err := Open(Config{Dir: a.config.Dir}); err == nil {
		t.Fatal("the sponsor got its money back by a change of store")
	}
	server.Stop()
	if _, err := b.Reserve(t.Context(), yb, Quote{MaxCost: 10 * cent}); err == nil {
		t.Fatal("admitted without Redis")
	}
	if _, err := Open(Config{Dir: a.config.Dir, Redis: a.config.Redis}); err == nil {
		t.Fatal("opened without Redis")
	}
}

func TestSponsorsAreBounded(t *testing.T) {
	r := open(t, t.TempDir(), nil)
	nearlyFull := map[string]account{}
	for i := range maxSponsors - 1 {
		nearlyFull[strconv.Itoa(i)] = account{}
	}
	r.sponsors.Store(&nearlyFull)
	_, err := r.Create(t.Context(), "the last")
	check(t, err)
	if _, err := r.Create(t.Context(), "one too many"); !errors.Is(err, ErrInvalid) {
		t.Errorf("got %v", err)
	}
}
