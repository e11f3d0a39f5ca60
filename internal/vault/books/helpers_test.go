package books

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

const cent = usd.Dollar / 100

type rig struct {
	*Books
	t *testing.T
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string, redis *redis.Config) rig {
	t.Helper()
	log, err := audit.Open(filepath.Join(dir, "audit.log"))
	check(t, err)
	b, err := Open(Config{Dir: dir, Redis: redis, Audit: log})
	check(t, err)
	t.Cleanup(func() { _ = errors.Join(b.Close(), log.Close()) })
	return rig{b, t}
}

func redisAt(t *testing.T, url string) *redis.Config {
	address, err := redis.ParseAddress(url)
	check(t, err)
	return &redis.Config{Address: address, Timeout: 5e9}
}

func eachStore(t *testing.T, test func(*testing.T, rig)) {
	t.Run("embedded", func(t *testing.T) { test(t, open(t, t.TempDir(), nil)) })
	t.Run("redis", func(t *testing.T) {
		url := redistest.Start(t).URL
		t.Setenv("BOOKS_REDIS", url) // for child processes
		test(t, open(t, t.TempDir(), redisAt(t, url)))
	})
}

func (r rig) restart() rig {
	check(r.t, errors.Join(r.Close(), r.config.Audit.Close()))
	return open(r.t, r.config.Dir, r.config.Redis)
}

func (r rig) buyer(funds usd.Amount, budgets ...policy.Limit) Buyer {
	s, err := r.Create(r.t.Context(), "Acme")
	check(r.t, err)
	_, err = r.Fund(r.t.Context(), s.ID, funds)
	check(r.t, err)
	return Buyer{Sponsor: s.ID, License: "lic {1}", Budgets: budgets}
}

func budget(amount usd.Amount, period policy.Period) policy.Limit {
	return policy.Limit{Kind: policy.Quota, Max: int64(amount), Period: period}
}

func (r rig) hold(buyer Buyer, maxCost usd.Amount) *Hold {
	r.t.Helper()
	h, err := r.Reserve(r.t.Context(), buyer, Quote{MaxCost: maxCost})
	check(r.t, err)
	return h
}

func (r rig) refused(buyer Buyer, maxCost usd.Amount) *Exhausted {
	r.t.Helper()
	_, err := r.Reserve(r.t.Context(), buyer, Quote{MaxCost: maxCost})
	e, ok := errors.AsType[*Exhausted](err)
	if !ok {
		r.t.Fatalf("got %v, want an exhausted budget", err)
	}
	return e
}

// want checks the sponsor, and each budget of its only license.
func (r rig) want(buyer Buyer, spent, held usd.Amount) Sponsor {
	r.t.Helper()
	s, err := r.Show(r.t.Context(), buyer.Sponsor)
	check(r.t, err)
	if s.Spent != spent || s.Held != held || s.Remaining != max(s.Funded-spent-held, 0) {
		r.t.Fatalf("got %+v, want %s spent and %s held", s, spent, held)
	}
	all, _, err := r.BudgetStatus(r.t.Context(), buyer)
	check(r.t, err)
	for i := range buyer.Budgets {
		if all[i].Used != int64(spent) || all[i].Held != int64(held) {
			r.t.Fatalf("got %+v, want %s spent and %s held", all[i], spent, held)
		}
	}
	return s
}

func (r rig) audited(kind string, want int) {
	r.t.Helper()
	n := 0
	check(r.t, audit.Read(filepath.Join(r.config.Dir, "audit.log"), audit.Filter{Kinds: []string{kind}}, func(audit.Entry) error { n++; return nil }))
	if n != want {
		r.t.Fatalf("%d entries of kind %s, want %d", n, kind, want)
	}
}

func read(t *testing.T, path ...string) []byte {
	data, err := os.ReadFile(filepath.Join(path...))
	check(t, err)
	return data
}
