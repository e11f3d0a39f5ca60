package gate

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

func TestAskChargesOnlyWhenTold(t *testing.T) {
	f := newFixture(t)
	f.source.caps[f.issue("key").ID] = 2
	g := f.gate(block{limits: limits("quota 5 month", "concurrency 1")})
	for i, c := range []struct {
		charge           bool
		month, remaining int64
	}{{false, 0, 2}, {true, 1, 1}, {false, 1, 1}, {true, 2, 0}} {
		a := g.Ask(t.Context(), Question{Key: "key", Charge: c.charge})
		if a.Denial != nil || *a.Month != c.month || *a.Remaining != c.remaining {
			t.Fatalf("question %d: got %+v, want %+v", i, a, c)
		}
	}
	for _, charge := range []bool{false, true} {
		if a := g.Ask(t.Context(), Question{Key: "key", Charge: charge}); a.Denial == nil || a.Denial.Code != denial.UsageLimitExceeded {
			t.Errorf("past the cap: got %+v", a)
		}
	}
	if got, want := f.bill("key"), (bill{2, 0, 2}); got != want {
		t.Errorf("got the bill %v, want %v", got, want)
	}
}
