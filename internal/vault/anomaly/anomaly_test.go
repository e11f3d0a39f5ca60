package anomaly

import (
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

var start = time.Date(2025, 1, 1, 0, 0, 30, 0, time.UTC)

func TestThrottle(t *testing.T) {
	d := New(Rules{RequestsPerMinute: 2})
	for i, c := range []struct {
		key      string
		at, wait int
		first    bool
	}{{"a", 0, 0, false}, {"a", 20, 0, false}, {"a", 40, 20, true}, {"b", 40, 0, false}, {"a", 59, 1, false}, {"a", 60, 0, false}, {"a", 61, 19, false}, {"a", 100, 0, false}, {"a", 101, 19, true}} {
		if wait, first := d.Request(c.key, start.Add(time.Duration(c.at)*time.Second)); wait != time.Duration(c.wait)*time.Second || first != c.first {
			t.Errorf("%d: got %v, %v", i, wait, first)
		}
	}
}

func TestSpike(t *testing.T) {
	d := New(DefaultRules())
	for i, c := range []struct {
		minute  int
		dollars usd.Amount
		spike   bool
	}{{0, 10, false}, {1, 2, false}, {500, 60, false}, {500, 1, true}, {500, 1, false}, {501, 200, false}} {
		if d.Cost("a", c.dollars*usd.Dollar, start.Add(time.Duration(c.minute)*time.Minute)) != c.spike {
			t.Errorf("%d: want %v", i, c.spike)
		}
	}
	d.Forget("a")
	if !d.Cost("a", 11*usd.Dollar, start) {
		t.Error("a first minute above the floor is a spike")
	}
}

func TestZeroTurnsRulesOff(t *testing.T) {
	d := New(Rules{})
	if wait, _ := d.Request("a", start); wait != 0 || d.Cost("a", usd.Max, start) {
		t.Error("a rule is on")
	}
}
