package anomaly

import (
	"reflect"
	"slices"
	"strconv"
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
	}{{"a", 0, 0}, {"a", 20, 0}, {"a", 40, 20}, {"b", 40, 0}, {"a", 59, 1}, {"a", 60, 0}, {"a", 61, 19}, {"a", 100, 0}, {"a", 101, 19}} {
		if wait := d.Request(c.key, "l", start.Add(time.Duration(c.at)*time.Second)); wait != time.Duration(c.wait)*time.Second {
			t.Errorf("%d: got %v", i, wait)
		}
	}
}

func TestEachLicenseKeepsItsShare(t *testing.T) {
	d := New(DefaultRules())
	admitted := func(license string, tries int, now time.Time) (n int) {
		for range tries {
			if d.Request("key", license, now) == 0 {
				n++
			}
		}
		return n
	}
	if a, b, c := admitted("a", 120, start), admitted("b", 120, start), admitted("c", 10, start); a != 100 || b != 50 || c != 10 {
		t.Errorf("admitted %d, %d and %d", a, b, c)
	}
	crowd := 0
	for i := range 1000 {
		crowd += admitted(strconv.Itoa(i), 1, start)
	}
	if crowd != 40 {
		t.Errorf("the key took %d calls in a minute", 160+crowd)
	}
	// A license that never stops leaves another all that it asks for.
	quiet := 0
	for second := range 600 {
		now := start.Add(time.Duration(60+second) * time.Second)
		admitted("a", 200, now)
		if second%2 == 1 {
			quiet += admitted("b", 1, now)
		}
	}
	if quiet != 300 {
		t.Errorf("%d of 300 calls were admitted", quiet)
	}
}

func TestSpike(t *testing.T) {
	d := New(DefaultRules())
	for i, c := range []struct {
		minute  int
		license string
		dollars usd.Amount
		spike   *Spike
	}{
		{0, "a", 6, nil}, {0, "b", 6, nil}, // the average is 12
		{500, "a", 120, nil}, {500, "b", 12, nil}, {500, "a", 1, &Spike{"a"}}, {500, "a", 900, nil}, // and stays so
		{501, "b", 100, nil}, {501, "c", 100, nil}, {501, "d", 21, &Spike{}}, {501, "d", 1, nil},
		{502, "e", 121, &Spike{"e"}},
	} {
		if got := d.Cost("key", c.license, c.dollars*usd.Dollar, start.Add(time.Duration(c.minute)*time.Minute)); !reflect.DeepEqual(got, c.spike) {
			t.Errorf("%d: got %v, want %v", i, got, c.spike)
		}
	}
	d.Forget("key")
	if d.Cost("key", "a", 11*usd.Dollar, start) == nil {
		t.Error("a first minute above the floor is a spike")
	}
}

func TestAnAcceptedSpikeBecomesUsual(t *testing.T) {
	for _, acceptAfter := range []int{0, 1} {
		d, spikes := New(DefaultRules()), 0
		for minute := range 6 {
			now := start.Add(time.Duration(minute) * time.Minute)
			d.Cost("key", "small", 1, now)
			if (minute == 0 || minute > acceptAfter) && d.Cost("key", "steady", 12*usd.Dollar, now) != nil {
				spikes++
			}
			if minute == acceptAfter {
				d.Accept("key")
			}
		}
		if spikes != 1 {
			t.Errorf("accepted after %d minutes: %d spikes", acceptAfter, spikes)
		}
	}
}

func TestATrickleDoesNotLowerTheAverage(t *testing.T) {
	d := New(DefaultRules())
	d.Cost("key", "b", 8*usd.Dollar, start)
	for minute := range 20 {
		d.Cost("key", "a", 1000, start.Add(time.Duration(1+minute)*time.Minute))
	}
	for _, license := range []string{"b", "c", "d"} {
		if spike := d.Cost("key", license, 12*usd.Dollar, start.Add(time.Hour)); spike != nil {
			t.Errorf("got %+v", spike)
		}
	}
}

func TestARampIsASpike(t *testing.T) {
	d := New(DefaultRules())
	for minute, dollars := range append(slices.Repeat([]usd.Amount{1}, 60), 9, 20) {
		if spike := d.Cost("key", "a", dollars*usd.Dollar, start.Add(time.Duration(minute)*time.Minute)); (spike != nil) != (dollars == 20) {
			t.Errorf("$%d: got %v", dollars, spike)
		}
	}
}

func TestZeroTurnsRulesOff(t *testing.T) {
	d := New(Rules{})
	if d.Request("key", "a", start) != 0 || d.Cost("key", "a", usd.Max, start) != nil {
		t.Error("a rule is on")
	}
}
