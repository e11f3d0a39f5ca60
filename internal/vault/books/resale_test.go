package books

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

const half = policy.Markup(usd.Dollar * 3 / 2)

// charged checks what the sponsor has paid, and what the license has been charged this month.
func (r rig) charged(buyer Buyer, cost, charge usd.Amount) {
	r.t.Helper()
	s, err := r.Show(r.t.Context(), buyer.Sponsor)
	_, month, monthErr := r.BudgetStatus(r.t.Context(), buyer)
	if err = errors.Join(err, monthErr); err != nil || s.Spent != cost || month != charge {
		r.t.Fatalf("cost %s and charge %s, %v; want %s and %s", s.Spent, month, err, cost, charge)
	}
}

func TestMarkupIsTheLicensesAlone(t *testing.T) {
	eachStore(t, func(t *testing.T, r rig) {
		buyer := r.buyer(100*usd.Dollar, budget(30*cent, policy.Month))
		buyer.Markup = half
		if e := r.refused(buyer, 21*cent); e.Needed != 21*cent*3/2 || e.OfSponsor {
			t.Errorf("got %+v", e)
		}
		r.hold(buyer, 20*cent).Settle(Use{Cost: 10*cent + 1})
		r.charged(buyer, 10*cent+1, 15*cent+2)
	})
}

func TestACallIsLoweredToFitTheTightestBudget(t *testing.T) {
	eachStore(t, func(t *testing.T, r rig) {
		buyer := r.buyer(100*usd.Dollar, budget(60*cent, policy.Total), budget(30*cent, policy.Day))
		buyer.Markup = half
		quote := Quote{MaxCost: usd.Dollar, Lower: func(most usd.Amount) usd.Amount { return max(most, cent) }}
		// It is not cut to the little that a large call in flight leaves.
		large := r.hold(buyer, 15*cent)
		_, err := r.Reserve(t.Context(), buyer, quote)
		if e, ok := errors.AsType[*Exhausted](err); !ok || !e.BlockedByHolds {
			t.Fatalf("beside a large call: %v", err)
		}
		large.Settle(Use{})
		h, err := r.Reserve(t.Context(), buyer, quote)
		if err != nil || h.record.MaxCost != 20*cent {
			t.Fatalf("got %+v, %v", h, err)
		}
		_, err = r.Reserve(t.Context(), buyer, quote)
		if e, ok := errors.AsType[*Exhausted](err); !ok || !e.BlockedByHolds {
			t.Fatalf("a second call gets %v", err)
		}
		r.audited(audit.BudgetExhausted, 0)
		h.Settle(Use{Cost: 20 * cent})
		_, err = r.Reserve(t.Context(), buyer, quote)
		if e, ok := errors.AsType[*Exhausted](err); !ok || e.BlockedByHolds {
			t.Fatalf("a spent budget gives %v", err)
		}
		r.audited(audit.BudgetExhausted, 1)
	})
}

// A kill between the journal's line and the audit log's leaves the log of a moment before.
func TestRecoveryChargesTheMarkupAndAuditsEachCallOnce(t *testing.T) {
	r := open(t, t.TempDir(), nil)
	buyer := r.buyer(100 * usd.Dollar)
	buyer.Markup = half
	use := Use{Key: "k", Cost: 2 * cent, Counts: audit.Counts{Input: 7}}
	r.hold(buyer, 10*cent).Settle(use)
	r.hold(buyer, 10*cent)
	earlierLog := read(t, r.config.Dir, "audit.log")
	r.hold(buyer, 10*cent).Settle(use)

	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "audit.log"), earlierLog, 0o600))
	check(t, r.meter.Flush(nil))
	for _, name := range []string{"tollgate.db", journalName} {
		check(t, os.WriteFile(filepath.Join(dir, name), read(t, r.config.Dir, name), 0o600))
	}
	after := open(t, dir, nil)
	after.charged(buyer, 14*cent, 21*cent)
	var cost, charge usd.Amount
	var tokens int64
	check(t, audit.Read(filepath.Join(dir, "audit.log"), audit.Filter{Kinds: []string{audit.KeyUsed, audit.HoldExpired}}, func(e audit.Entry) error {
		cost, charge, tokens = cost+e.Cost, charge+e.Charge, tokens+e.Counts.Input
		return nil
	}))
	if cost != 14*cent || charge != 21*cent || tokens != 14 {
		t.Errorf("the audit log has a cost of %s, a charge of %s and %d tokens", cost, charge, tokens)
	}
}

func TestANameStaysWithItsFirstSponsor(t *testing.T) {
	r := open(t, t.TempDir(), nil)
	first, second := r.buyer(0).Sponsor, r.buyer(0).Sponsor
	r = r.restart()
	for name, want := range map[string]string{"Acme": first, fmt.Sprintln("Acme"): first, "urn:uuid:" + second: second, "acme": "", "": ""} {
		if got, err := r.Resolve(name); got != want || errors.Is(err, ErrUnknownSponsor) != (want == "") {
			t.Errorf("%q: got %s, %v", name, got, err)
		}
	}
}
