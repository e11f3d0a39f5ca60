package callcap

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

var standard = Window{60, 30 * time.Second}

// drain makes calls until the cap refuses one, and returns how many it made.
func drain(c *Cap, lane Lane, address func(n int) string, o Outcome) (n int) {
	for ; ; n++ {
		call, err := c.Acquire(context.Background(), lane, address(n), false)
		if err != nil {
			return n
		}
		call.Done(o)
	}
}

func from(address string) func(int) string { return func(int) string { return address } }

func each(prefix string) func(int) string { return func(n int) string { return fmt.Sprint(prefix, n) } }

func TestShares(t *testing.T) {
	type step struct {
		lane    Lane
		address func(int) string
		genuine bool
		want    int
	}
	known := func(want int) step { return step{Known, from(""), false, want} }
	unknown := func(address func(int) string, want int) step { return step{Unknown, address, false, want} }
	license := func(lane Lane, name string, want int) step { return step{lane, from(name), false, want} }
	for name, steps := range map[string][]step{
		"each address gets half of the rest":  {unknown(from("192.0.2.1"), 15), unknown(from("192.0.2.2"), 8), known(37)},
		"a license gets a quarter":            {license(Known, "a", 15), license(Optional, "a", 0), known(45)},
		"the last quarter is shared":          {license(Known, "a", 15), license(Known, "b", 15), license(Known, "c", 15), license(Known, "d", 4), known(11)},
		"optional calls leave a license room": {license(Optional, "a", 7), license(Known, "a", 8)},
		"optional calls get a quarter":        {{Optional, each("license"), false, 15}, known(45)},
		"optional calls never get the last":   {license(Background, "", 45), license(Optional, "a", 0), known(15)},
		"unknown keys get half":               {unknown(each("192.0.2."), 30), known(30)},
		"a /64 is one address":                {unknown(each("2001:db8::"), 15)},
		"mapped IPv4 is IPv4":                 {unknown(from("192.0.2.1"), 15), unknown(from("::ffff:192.0.2.1"), 0)},
		"the last tenth is for customers":     {{Background, from(""), false, 45}, unknown(each("192.0.2."), 9), known(6)},
		"a genuine key gives its share back":  {{Unknown, from("192.0.2.1"), true, 54}, known(6)},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := New(standard)
				for range 2 {
					for i, s := range steps {
						if got := drain(c, s.lane, s.address, Outcome{Genuine: s.genuine}); got != s.want {
							t.Errorf("step %d: got %d calls, want %d", i, got, s.want)
						}
					}
					<-time.After(standard.Period)
				}
			})
		})
	}
}

func TestEveryWindowHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, start := New(Window{2, time.Second}, Window{5, time.Minute}), time.Now()
		var seconds []float64
		for range 8 {
			call, err := c.Acquire(t.Context(), Known, "", true)
			if err != nil {
				t.Fatal(err)
			}
			call.Done(Outcome{})
			seconds = append(seconds, time.Since(start).Seconds())
		}
		if want := []float64{0, 0, 1, 1, 2, 60, 60, 61}; !slices.Equal(seconds, want) {
			t.Errorf("got calls at %v, want %v", seconds, want)
		}
	})
}

func TestCancelAndBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New(Window{1, time.Minute})
		call, _ := c.Acquire(t.Context(), Background, "", false)
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		if _, err := c.Acquire(ctx, Known, "", true); err == nil {
			t.Error("a second call is allowed")
		}
		_, err := c.Acquire(t.Context(), Known, "", false)
		if busy, ok := errors.AsType[*Busy](err); !ok || busy.RetryAfter != 40*time.Second {
			t.Errorf("got %#v", err)
		}
		call.Cancel()
		if n := drain(c, Unknown, from(""), Outcome{}); n != 1 {
			t.Errorf("got %d calls after Cancel, want 1", n)
		}
	})
}

func TestACanceledPermitIsNotInFlight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New(standard)
		permit, err := c.Acquire(t.Context(), Unknown, "192.0.2.1", false)
		if err != nil {
			t.Fatal(err)
		}
		permit.Cancel()
		start := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		for err == nil {
			if permit, err = c.Acquire(ctx, Unknown, "192.0.2.1", false); err == nil {
				permit.Done(Outcome{})
			}
		}
		if waited := time.Since(start); waited != 0 || len(c.inFlight) != 0 {
			t.Errorf("the refusal took %v, with these in flight: %v", waited, c.inFlight)
		}
	})
}

func TestPauses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, down := New(standard), Outcome{Unreachable: true}
		for i, step := range []struct {
			seconds float64
			alone   bool
			outcome Outcome
		}{
			{0, false, down}, {1, true, down}, {2, true, down}, {4, true, down}, {8, true, down},
			{8, true, Outcome{}}, {0, false, Outcome{RetryAfter: 20 * time.Second}}, {20, false, down}, {1, true, down},
		} {
			start := time.Now()
			call, _ := c.Acquire(t.Context(), Background, "", true)
			other, err := c.Acquire(t.Context(), Known, "", false)
			if waited := time.Since(start); waited.Seconds() != step.seconds || (err != nil) != step.alone {
				t.Errorf("step %d: waited %s, and a call beside it got %v", i, waited, err)
			}
			if other != nil {
				other.Cancel()
			}
			call.Done(step.outcome)
		}
	})
}

func TestWaitingIsBounded(t *testing.T) {
	for addresses, want := range map[int]int{1: maxWaitingPerAddress, 10: maxWaiting} {
		synctest.Test(t, func(t *testing.T) {
			c := New(Window{200, time.Minute})
			ctx, cancel := context.WithCancel(t.Context())
			for i := range 2000 { // none of these calls ends
				go func() { _, _ = c.Acquire(ctx, Unknown, fmt.Sprint("192.0.2.", i%addresses), false) }()
				synctest.Wait()
			}
			if c.waiters != want {
				t.Errorf("%d wait from %d addresses, want %d", c.waiters, addresses, want)
			}
			cancel()
		})
	}
}
