package gate

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// A bill is the units used on the default meter, on the meter "other", and on the external counter.
type bill [3]int64

// bill also fails the test if a reservation has been left open.
func (f *fixture) bill(id string) (b bill) {
	f.t.Helper()
	for i, name := range []string{"default", "other", ledger.ExternalMeter} {
		var held int64
		if b[i], held = f.used(id, name); held != 0 {
			f.t.Errorf("%s: %d units are still reserved on %s", id, held, name)
		}
	}
	return b
}

func TestCharges(t *testing.T) {
	f := newFixture(t)
	one, two := limits("quota 1 total"), limits("quota 2 total")
	oneRequest := limits("rate 1 1h")
	for name, c := range map[string]struct {
		blocks []block
		cap    int64 // on the external counter, if not 0
		// upstream has the upstream's status for each request, and want the client's.
		upstream, want []int
		bill           bill
	}{
		"a quota":                         {blocks: []block{{limits: two}}, upstream: []int{200, 404, 200}, want: []int{200, 404, 402}, bill: bill{2}},
		"a failure is refunded":           {blocks: []block{{limits: one}}, cap: 9, upstream: []int{500, 0, 200}, want: []int{500, 502, 200}, bill: bill{1, 0, 1}},
		"but counts under a rate":         {blocks: []block{{limits: oneRequest}}, upstream: []int{500, 200}, want: []int{500, 429}},
		"a slot is freed":                 {blocks: []block{{limits: limits("concurrency 1")}}, upstream: []int{200, 0, 200}, want: []int{200, 502, 200}, bill: bill{2}},
		"a cap denies, and nothing stays": {blocks: []block{{cost: 2}}, cap: 3, upstream: []int{200, 200}, want: []int{200, 402}, bill: bill{2, 0, 2}},

		"one meter is charged once, at the highest cost": {blocks: []block{{cost: 3}, {cost: 2}, {cost: 4}}, upstream: []int{200}, want: []int{200}, bill: bill{4}},
		"under the limits of all its blocks":             {blocks: []block{{limits: two}, {limits: oneRequest}}, upstream: []int{200, 200}, want: []int{200, 429}, bill: bill{1}},
		"two meters, and one external count":             {blocks: []block{{cost: 3}, {meter: "other"}}, cap: 9, upstream: []int{200}, want: []int{200}, bill: bill{3, 1, 3}},
		"a later denial cancels all":                     {blocks: []block{{limits: oneRequest}, {meter: "other", require: "x"}}, cap: 9, upstream: []int{200, 200}, want: []int{403, 403}},

		"an observer alone charges what it would admit": {blocks: []block{{observe: true, limits: one}}, upstream: []int{200, 200}, want: []int{200, 200}, bill: bill{1}},
		"an earlier observer cannot deny":               {blocks: []block{{observe: true, limits: one}, {limits: two}}, upstream: []int{200, 200, 200}, want: []int{200, 200, 402}, bill: bill{2}},
		"nor a later one, whose denial refunds nothing": {blocks: []block{{limits: two}, {observe: true, limits: one}}, upstream: []int{200, 200, 200}, want: []int{200, 200, 402}, bill: bill{2}},
		"an observer does not set the cost":             {blocks: []block{{observe: true, cost: 5}, {}, {observe: true, cost: 7}}, cap: 9, upstream: []int{200}, want: []int{200}, bill: bill{1, 0, 1}},
		"an observer has its own meter":                 {blocks: []block{{}, {observe: true, meter: "other", cost: 7}}, cap: 9, upstream: []int{200}, want: []int{200}, bill: bill{1, 7, 1}},
		"a public request stays free":                   {blocks: []block{{observe: true}, {public: true}, {observe: true}}, cap: 9, upstream: []int{200}, want: []int{200}},
	} {
		id := f.issue(fmt.Sprint("license-", len(f.source.licenses))).ID
		if c.cap != 0 {
			f.source.caps[id] = c.cap
		}
		var got []int
		for _, status := range c.upstream {
			got = append(got, serve(f.gates(c.blocks...), "/", id, upstream(status)))
		}
		if billed := f.bill(id); !slices.Equal(got, c.want) || billed != c.bill {
			t.Errorf("%s: got %v and the bill %v, want %v and %v", name, got, billed, c.want, c.bill)
		}
	}
}

func TestOnlyTheFirstCommitCounts(t *testing.T) {
	f := newFixture(t)
	for status, want := range map[int]int64{200: 5, 500: 0} {
		id := f.issue(fmt.Sprint("license", status)).ID
		f.source.caps[id] = 9
		r, s := newRequest("/export", "")
		d := f.gate(block{limits: limits("concurrency 1")}).Decide(t.Context(), f.handle, s, &Input{Key: id, Request: r})
		charge, denied := s.charges.Reserve(t.Context(), d)
		if _, held := f.used(id, "default"); denied != nil || held != 5 {
			t.Fatalf("got %v, and %d units reserved", denied, held)
		}
		charge.Commit(result{status: status})
		charge.Commit(result{status: 700 - status})
		charge.Cancel()
		charge.Close()
		if got := f.bill(id); got != (bill{want, 0, want}) {
			t.Errorf("status %d: got the bill %v, want %d", status, got, want)
		}
	}
}

func TestAStandbyIsChargedOnce(t *testing.T) {
	f := newFixture(t)
	f.source.caps[f.issue("key").ID] = 9
	gates := f.gates(block{limits: limits("rate 2 1h")}, block{meter: "other", cost: 2})
	for _, want := range []int{200, 200, 429} {
		r, s := newRequest("/", "key")
		w := httptest.NewRecorder()
		err := chain(gates, s, upstream(0)).ServeHTTP(w, r)
		if err != nil {
			err = s.ServeStandby(w, r, upstream(http.StatusOK))
		}
		if err != nil || w.Code != want {
			t.Fatalf("got %d and %v, want %d", w.Code, err, want)
		}
	}
	if got, want := f.bill("key"), (bill{2, 4, 4}); got != want {
		t.Errorf("got the bill %v, want %v", got, want)
	}
}

func TestAnObserverThatDeniesOnItsSecondPassAddsNoCharge(t *testing.T) {
	f := newFixture(t)
	f.issue("key")
	gates := f.gates(block{}, block{observe: true, limits: limits("quota 9 total")})
	r, s := newRequest("/", "key")
	rewrite := handler(func(w http.ResponseWriter, r *http.Request) error {
		r.URL.Path = "/a/../b"
		return gates[1].Serve(w, r, s, upstream(http.StatusOK))
	})
	if err := chain(gates, s, rewrite).ServeHTTP(httptest.NewRecorder(), r); err != nil || f.bill("key") != (bill{1}) {
		t.Errorf("got %v and the bill %v, want 1 unit", err, f.bill("key"))
	}
}

func randomBlock(random *rand.Rand, observe bool) block {
	b := block{observe: observe, cost: random.Int64N(3), public: random.IntN(8) == 0}
	if random.IntN(3) > 0 {
		b.limits = limits(fmt.Sprint("quota ", random.IntN(12), " total"))
	}
	if random.IntN(8) == 0 {
		b.require = "pro"
	}
	return b
}

var somePaths = []string{"/", "/", "/", "/pro", "/export", "/free"}

func TestObserversChangeNoAnswerAndNoBill(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	for round := range 60 {
		enforcing := []block{randomBlock(random, false), randomBlock(random, false)}[:1+random.IntN(2)]
		mixed := slices.Clone(enforcing)
		for range 1 + random.IntN(2) {
			mixed = slices.Insert(mixed, random.IntN(len(mixed)+1), randomBlock(random, true))
		}
		plain, observed := f.issue(fmt.Sprint("plain", round)).ID, f.issue(fmt.Sprint("observed", round)).ID
		f.source.caps[plain], f.source.caps[observed] = 10, 10
		for range 6 {
			path := somePaths[random.IntN(len(somePaths))]
			want := serve(f.gates(enforcing...), path, plain, upstream(http.StatusOK))
			if got := serve(f.gates(mixed...), path, observed, upstream(http.StatusOK)); got != want || f.bill(observed) != f.bill(plain) {
				t.Fatalf("%+v at %s: got %d and the bill %v, want %d and %v", mixed, path, got, f.bill(observed), want, f.bill(plain))
			}
		}
	}
}

func TestExplainAgreesWithServe(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(3, 4))
	for round := range 60 {
		blocks := []block{randomBlock(random, random.IntN(3) == 0), randomBlock(random, random.IntN(3) == 0)}
		id := f.issue(fmt.Sprint("license", round)).ID
		f.source.caps[id] = 10
		for range 6 {
			path, key := somePaths[random.IntN(len(somePaths))], []string{id, id, id, id, "unknown", ""}[random.IntN(6)]
			before, want := f.bill(id), http.StatusOK
			r, s := newRequest(path, "")
			for _, g := range f.gates(blocks...) {
				if e := g.Explain(r, s, key); e.Answers {
					want = e.Denial.Status
					break
				}
			}
			if f.bill(id) != before {
				t.Fatalf("%+v at %s: explaining has charged", blocks, path)
			}
			if got := serve(f.gates(blocks...), path, key, upstream(http.StatusOK)); got != want {
				t.Fatalf("%+v at %s with %q: served %d, explained %d", blocks, path, key, got, want)
			}
		}
	}
}
