package peers

import (
	"strconv"
	"testing"
	"time"
)

func TestLimiterIsBounded(t *testing.T) {
	const burst = 3
	l, now, allowed := NewLimiter(burst, 3*time.Second), time.Now(), 0
	for i := range 3 * Max {
		if l.Allow(strconv.Itoa(i), now) {
			allowed++
		}
	}
	if len(l.recent) != Max || allowed != Max+burst || !l.Allow("0", now) {
		t.Errorf("%d buckets, %d allowed", len(l.recent), allowed)
	}
	if got := l.Delay("new", now); got != time.Second {
		t.Errorf("a peer with no room waits %v, want the shared bucket's second", got)
	}
}

func TestDelayTakesNothing(t *testing.T) {
	l, now := NewLimiter(2, time.Minute), time.Now()
	if l.Delay("a", now) != 0 || len(l.recent) != 0 {
		t.Error("a new peer waits, or was given a bucket")
	}
	l.Allow("a", now)
	l.Allow("a", now)
	for range 3 {
		if got := l.Delay("a", now.Add(15*time.Second)); got != 15*time.Second {
			t.Errorf("got %v, want 15s", got)
		}
	}
}
