package gate

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

func (f *fixture) grant(id, ref string, units int64, expires time.Time) {
	must(f.handle.Meter().Grant(f.t.Context(), ledger.Key{License: id, Meter: "default"}, ref, units, expires))
}

func (f *fixture) get(gates []*Gate, path, key string) *httptest.ResponseRecorder {
	r, s := newRequest(path, key)
	w := httptest.NewRecorder()
	if err := chain(gates, s, upstream(http.StatusOK)).ServeHTTP(w, r); err != nil {
		f.t.Fatal(err)
	}
	return w
}

func TestQuotaShortfall(t *testing.T) {
	for _, c := range []struct {
		quota      string
		left       int64
		hasCredits bool
		want       string
	}{
		{"5 total", 0, false, "the quota of 5 in total is used up"},
		{"5 total", 0, true, "the quota of 5 in total is used up, and the license has no credits left"},
		{"5 total", 2, true, "the quota of 5 in total and the license's credits have 2 left, and this request costs 3"},
		{"5 total overage 4", 0, false, "the quota of 5 in total, with its overage of 4, is used up"},
		{"0 total overage 4", 2, true, "the quota of 0 in total, with its overage of 4, and the license's credits have 2 left, and this request costs 3"},
		{"0 total", 0, false, "the quota of 0 in total includes no units, and the license has no credits"},
		{"0 total", 0, true, "the license has no credits left"},
		{"0 total", 2, true, "the license's credits have 2 left, and this request costs 3"},
	} {
		over := &meter.Exceeded{LimitState: meter.LimitState{Limit: limits("quota " + c.quota)[0]}, Left: c.left, Credits: c.left, HasCredits: c.hasCredits}
		if got := quotaShortfall(over, 3); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
	spent := &meter.Exceeded{LimitState: meter.LimitState{Limit: limits("quota 5 total")[0]}, Left: 2, HasCredits: true}
	if got, want := quotaShortfall(spent, 3), "the quota of 5 in total has 2 left, and this request costs 3; the license has no credits left"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAnObserverSpendsNoCredits(t *testing.T) {
	f := newFixture(t)
	enforcer, observer := block{limits: limits("quota 3 total")}, block{observe: true, limits: limits("quota 1 total")}
	for i, blocks := range [][]block{{enforcer}, {enforcer, observer}, {observer, enforcer}} {
		id := f.issue(fmt.Sprint("license", i)).ID
		f.grant(id, "a", 2, time.Time{})
		var got []string
		for range 6 {
			w := f.get(f.gates(blocks...), "/", id)
			got = append(got, fmt.Sprint(w.Code, "/", w.Header().Get(creditsHeader)))
		}
		if got, want := strings.Join(got, " "), "200/2 200/2 200/2 200/1 200/0 402/0"; got != want {
			t.Errorf("%+v: got %s, want %s", blocks, got, want)
		}
	}
}

func TestUsageShowsTheCreditsThatExpireNext(t *testing.T) {
	f := newFixture(t)
	id, soon := f.issue("key").ID, time.Now().Add(time.Hour).UTC().Truncate(time.Second)
	f.grant(id, "private-1", 100, time.Time{})
	f.grant(id, "private-2", 10, soon.Add(time.Hour))
	f.grant(id, "private-3", 2, soon)
	f.grant(id, "private-4", 3, soon)
	gates := f.gates(block{limits: limits("quota 0 month")})
	f.get(gates, "/", id)
	body := f.get(gates, "/usage", id).Body.String()
	var got usage
	if err := json.Unmarshal([]byte(body), &got); err != nil || strings.Contains(body, "private") ||
		*got.Credits != 114 || *got.FromCredit != 1 || *got.CreditsExpiring != 4 || !got.CreditsExpireAt.Equal(soon) {
		t.Errorf("got %s (%v)", body, err)
	}
}

func TestAskCountsCreditsAndOverageAsRemaining(t *testing.T) {
	f := newFixture(t)
	for i, quotas := range [][]string{{"quota 2 month overage 3"}, {"quota 2 month overage", "quota 4 total overage 1"}, {"quota 2 month overage", "quota 5 total"}} {
		id := f.issue(fmt.Sprint("license", i)).ID
		f.grant(id, "a", 2, time.Time{})
		g := f.gate(block{limits: limits(quotas...)})
		for left := int64(6); left >= 0; left-- {
			if a := g.Ask(t.Context(), Question{Key: id, Charge: true}); a.Denial != nil || *a.Remaining != left || *a.Month != 7-left {
				t.Fatalf("%v: got %s, want %d remaining", quotas, must(json.Marshal(a)), left)
			}
		}
		if a := g.Ask(t.Context(), Question{Key: id}); a.Denial == nil {
			t.Errorf("%v: a license with nothing left is valid", quotas)
		}
	}
	g := f.gate(block{limits: limits("quota 0 month overage")})
	if a := g.Ask(t.Context(), Question{Key: f.issue("open").ID}); a.Denial != nil || a.Remaining != nil {
		t.Errorf("overage with no cap: got %+v", a)
	}
}
