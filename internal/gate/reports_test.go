package gate

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"testing"
)

func TestReportedValue(t *testing.T) {
	const invalid = -1
	for _, c := range []struct {
		lines []string
		want  int64
	}{
		{[]string{"0"}, 0}, {[]string{" 007 "}, 7}, {[]string{"1000000000000"}, maxReported}, {[]string{"3", "3, 3"}, 3},
		{[]string{""}, invalid}, {[]string{"+3"}, invalid}, {[]string{"-0"}, invalid}, {[]string{"1e3"}, invalid}, {[]string{"1_000"}, invalid},
		{[]string{"1,000"}, invalid}, {[]string{"3", "4", "4"}, invalid}, {[]string{"x", "0"}, invalid}, {[]string{"99999999999999999999999"}, invalid},
	} {
		var v reportedValue
		v.add(c.lines)
		if !v.present || v.valid != (c.want != invalid) || v.valid && v.units != c.want || len(v.excerpt) > maxQuoted {
			t.Errorf("%q: got %+v, want %d", c.lines, v, c.want)
		}
	}
}

// reporting answers with status, and with units in a header or an unannounced trailer.
func reporting(status int, units int64, trailer bool) Next {
	return handler(func(w http.ResponseWriter, _ *http.Request) error {
		name := "X-Units"
		if trailer {
			name = http.TrailerPrefix + name
			w.WriteHeader(status)
		}
		w.Header().Set(name, strconv.FormatInt(units, 10))
		w.WriteHeader(status)
		return nil
	})
}

// The bill is worked out here from the rules alone, for random chains of blocks.
func TestReportedCostsAndRefundsAcrossBlocks(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(5, 6))
	for round := range 400 {
		id := f.issue(fmt.Sprint("license", round)).ID
		f.source.caps[id] = 1000
		status, units := []int{200, 404}[random.IntN(2)], random.Int64N(9)
		var gates []*Gate
		var meters [2]struct {
			charges, reports, refunds bool
			floor                     int64
		}
		for i := range 1 + random.IntN(4) {
			b, m := block{observe: i > 0 && random.IntN(3) == 0, cost: random.Int64N(2) * random.Int64N(6)}, 0
			if !b.observe && i > 0 && random.IntN(3) == 0 {
				b.meter, m = "other", 1
			}
			b.limits = limits(fmt.Sprint("quota ", 100+random.IntN(2), " total"))
			g := f.gate(b)
			reports, refunds := random.IntN(2) == 0, random.IntN(3) == 0
			if reports {
				g.AddReportedCost(g.Routes.Add(nil, nil), 1+random.Int64N(6), "x-units")
			}
			if refunds {
				g.Refunds = Refunds{4}
			}
			gates = slices.Insert(gates, random.IntN(len(gates)+1), g)
			if rules := &meters[m]; !b.observe {
				rules.charges = true
				rules.reports = rules.reports || reports
				rules.refunds = rules.refunds || refunds
				rules.floor = max(rules.floor, b.cost)
			}
		}
		var want bill
		for m, rules := range meters {
			switch {
			case !rules.charges, rules.refunds && status == 404:
			case rules.reports:
				want[m] = max(rules.floor, units)
			default:
				want[m] = max(rules.floor, 1)
			}
		}
		want[2] = max(want[0], want[1])
		serve(gates, "/", id, reporting(status, units, random.IntN(2) == 0))
		if got := f.bill(id); got != want {
			t.Fatalf("round %d, %+v, status %d, %d reported: got the bill %v, want %v", round, meters, status, units, got, want)
		}
	}
}
