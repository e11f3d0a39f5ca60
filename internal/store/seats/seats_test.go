package seats_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/policy"
)

const license = "lic"

// A world is a store, which can fail and counts its calls, and a clock.
type world struct {
	store.Collection // only its reads and swaps are there
	t                *testing.T
	millis           atomic.Int64
	down             atomic.Bool
	olderNodes       int

	mu                      sync.Mutex
	values                  map[string][]byte
	reads, rowReads, writes int
}

var errDown = errors.New("the store is down")

func newWorld(t *testing.T) *world {
	w := &world{t: t, values: map[string][]byte{}}
	w.millis.Store(time.Date(2027, 1, 4, 9, 0, 0, 0, time.UTC).UnixMilli())
	return w
}

func (w *world) Get(_ context.Context, key string) ([]byte, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.down.Load() {
		return nil, errDown
	}
	w.reads++
	return w.values[key], nil
}

func (w *world) GetAll(_ context.Context, keys []string) ([][]byte, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.down.Load() {
		return nil, errDown
	}
	w.rowReads++
	return [][]byte{w.values[keys[0]], w.values[keys[1]]}, nil
}

func (w *world) CompareAndSwap(_ context.Context, swaps ...store.Swap) (bool, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.down.Load() {
		return false, errDown
	}
	for _, s := range swaps {
		if !bytes.Equal(w.values[s.Key], s.Old) {
			return false, nil
		}
	}
	w.writes++
	for _, s := range swaps {
		w.values[s.Key] = s.New
	}
	return true, nil
}

// Watch reports nothing, as if every node were behind.
func (*world) Watch(ctx context.Context, _ func(string) error) error {
	<-ctx.Done()
	return ctx.Err()
}

func (w *world) WithoutSeats() int { return w.olderNodes }

func (w *world) Err() error {
	if w.down.Load() {
		return errDown
	}
	return nil
}

func (w *world) now() time.Time { return time.UnixMilli(w.millis.Load()) }

// pass moves the clock a second at a time, with a tick of each node.
func (w *world) pass(d time.Duration, nodes ...node) {
	for range d / time.Second {
		w.millis.Add(1000)
		for _, n := range nodes {
			_ = n.Tick(w.t.Context()) // fails in an outage
		}
	}
}

type node struct {
	*seats.Table
	t *testing.T
}

func (w *world) node(shared bool) node {
	sealer := store.NewSealer([]byte("the secret of the seats' tests"), nil)
	var fleet seats.Fleet
	if shared {
		fleet = w
	}
	table := seats.New(seats.Config{
		Collection: w, Fleet: fleet, Now: w.now,
		Sealer: func() *store.Sealer { return sealer }, OnCount: func(string, int) {},
	})
	w.t.Cleanup(func() { _ = table.Close() })
	return node{table, w.t}
}

func user(names ...string) seats.User {
	u := seats.User{Label: names[0]}
	for _, name := range names {
		u.IDs = append(u.IDs, seats.NewID('h', name))
	}
	return u
}

// request is what the gate does.
func (n node) request(terms seats.Terms, u seats.User) error {
	if n.Touch(license, terms, u.IDs) {
		return nil
	}
	_, _, err := n.Take(n.t.Context(), license, terms, u)
	return err
}

func (n node) gives(want error, terms seats.Terms, names ...string) {
	n.t.Helper()
	for _, name := range names {
		if err := n.request(terms, user(name)); !errors.Is(err, want) {
			n.t.Fatalf("%s: got %v, want %v", name, err, want)
		}
	}
}

func (n node) lists(license, want string) []seats.Seat {
	n.t.Helper()
	list, err := n.List(n.t.Context(), license)
	var names []string
	for _, seat := range list {
		names = append(names, seat.User)
	}
	if got := strings.Join(names, " "); err != nil || got != want {
		n.t.Fatalf("seats: got %q, %v; want %q", got, err, want)
	}
	return list
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var (
	two      = seats.Terms{Limit: 2, Idle: 30 * time.Minute}
	twoNamed = seats.Terms{Limit: 2}
)

func TestASeatLapsesExactlyAtItsIdleTime(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	n.gives(nil, two, "a", "b")
	w.pass(two.Idle-time.Second, n)
	n.gives(nil, two, "a")
	n.gives(seats.ErrFull, two, "c")
	w.pass(time.Second, n)
	n.gives(nil, two, "c")
	n.gives(seats.ErrFull, two, "b")
	n.lists(license, "a c")
}

func TestSeatedAndRefusedRequestsCostNoIO(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	n.gives(nil, two, "a", "b")
	reads, writes := w.reads, w.writes
	for range 600 {
		n.gives(nil, two, "a", "b")
		n.gives(seats.ErrFull, two, "c")
		w.pass(time.Second, n)
	}
	if w.reads != reads || w.writes != writes+10 {
		t.Errorf("in ten minutes: %d reads and %d writes, want none and one a minute", w.reads-reads, w.writes-writes)
	}
}

func TestSeatsOutlastARestart(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	n.gives(nil, two, "a", "b")
	w.pass(30*time.Second, n)
	n.gives(nil, two, "a")
	check(t, n.Close())
	w.pass(two.Idle - time.Second)
	w.node(false).lists(license, "a")
}

func TestACrowdGetsExactlyTheLimit(t *testing.T) {
	w := newWorld(t)
	nodes, terms := []node{w.node(true), w.node(true), w.node(true)}, seats.Terms{Limit: 7, Idle: time.Minute}
	var admitted [20]atomic.Int32
	var all sync.WaitGroup
	for i := range 6 * len(admitted) {
		all.Go(func() {
			if nodes[i%3].request(terms, user(fmt.Sprint(i/6))) == nil {
				admitted[i/6].Add(1)
			}
		})
	}
	all.Wait()
	whole, none := 0, 0
	for i := range admitted {
		switch admitted[i].Load() {
		case 6:
			whole++
		case 0:
			none++
		}
	}
	if whole != 7 || none != 13 {
		t.Errorf("%d users had all requests admitted and %d none, want 7 and 13", whole, none)
	}
}

func TestTwoTabsThatOpenAtOnceShareASeat(t *testing.T) {
	for _, order := range [][2]seats.User{{user("a"), user("a", "b")}, {user("a", "b"), user("b")}} {
		n := newWorld(t).node(false)
		check(t, errors.Join(n.request(two, order[0]), n.request(two, order[1])))
		n.lists(license, "a")
	}
}

func TestRenameKeepsOneSeatAndBoundsItsIDs(t *testing.T) {
	n, one := newWorld(t).node(false), seats.Terms{Limit: 1, Idle: time.Minute}
	n.gives(nil, one, "0")
	for i := range 9 {
		check(t, n.Rename(t.Context(), license, user(fmt.Sprint(i)).IDs, user(fmt.Sprint(i+1)).IDs))
	}
	n.gives(nil, one, "2", "9")
	n.gives(seats.ErrFull, one, "1")
}

func TestAFreedSeatIsNotTakenBackByAnOpenTab(t *testing.T) {
	n := newWorld(t).node(false)
	n.gives(nil, two, "a", "b")
	found, err := n.Free(t.Context(), license, n.lists(license, "a b")[0].ID)
	check(t, errors.Join(err, n.Release(t.Context(), license, user("b"))))
	for _, tab := range []seats.User{user("a"), user("b")} {
		tab.Background = true
		_, ended := n.Keep(license, tab.IDs)
		if err := n.request(two, tab); !found || !errors.Is(err, seats.ErrFreed) || !errors.Is(ended, seats.ErrFreed) {
			t.Errorf("%s: found %v, then got %v", tab.Label, found, err)
		}
	}
	n.gives(nil, two, "b", "c")
}

func TestClearLeavesNoTraceOfAUser(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	n.gives(nil, two, "a", "b")
	check(t, n.Release(t.Context(), license, user("a")))
	if inUse, err := n.Clear(t.Context(), license); inUse != 1 || err != nil || bytes.Contains(w.values[license], []byte("ids")) {
		t.Errorf("got %d, %v, and the store has %s", inUse, err, w.values[license])
	}
}

func TestNamedSeatsStayUntilFreed(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	n.gives(nil, twoNamed, "a", "b")
	check(t, n.Release(t.Context(), license, user("a")))
	w.millis.Add((400 * 24 * time.Hour).Milliseconds())
	w.pass(time.Second, n)
	n.gives(seats.ErrFull, twoNamed, "c")
	n.gives(nil, twoNamed, "a")
}

func TestALowerLimitPushesOutNobodyAtWork(t *testing.T) {
	for _, terms := range []seats.Terms{two, twoNamed} {
		w := newWorld(t)
		n := w.node(false)
		terms.Limit = 4
		n.gives(nil, terms, "a", "b", "c", "d")
		terms.Limit = 2
		for range 4 {
			n.gives(nil, terms, "a", "b", "c")
			n.gives(seats.ErrFull, terms, "e")
			w.pass(10*time.Minute, n)
		}
		n.gives(seats.ErrFull, terms, "d")
		w.pass(10*time.Minute, n)
		n.gives(nil, terms, "a", "b")
		w.pass(10*time.Minute, n)
		n.gives(seats.ErrFull, terms, "c")
	}
}

func TestAnOutageUnseatsNobody(t *testing.T) {
	w := newWorld(t)
	first, second := w.node(true), w.node(true)
	first.gives(nil, two, "a", "b")
	second.gives(nil, two, "b")
	w.down.Store(true)
	for range 60 {
		first.gives(nil, two, "a", "b")
		first.gives(errDown, two, "c")
		w.pass(time.Minute, first, second)
	}
	second.gives(nil, two, "b") // whose seat has lapsed, for all that this node knows
	w.down.Store(false)
	second.gives(seats.ErrFull, two, "c")
	w.pass(time.Minute, first, second)
	second.gives(seats.ErrFull, two, "c")
}

func TestNoSeatIsTakenBesideAnOlderNode(t *testing.T) {
	w := newWorld(t)
	n := w.node(true)
	n.gives(nil, two, "a")
	w.olderNodes = 1
	n.gives(nil, two, "a")
	n.gives(seats.ErrOlderNode, two, "b")
}

func TestSeatsReturnToAStoreThatLostThem(t *testing.T) {
	w := newWorld(t)
	n := w.node(true)
	n.gives(nil, twoNamed, "a", "b")
	clear(w.values)
	n.gives(seats.ErrFull, twoNamed, "c")
	w.pass(time.Second, n)
	w.node(true).lists(license, "a b")
}

func TestSettingTheClockBackHoldsNoSeatForLong(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	n.gives(nil, two, "a", "b")
	w.millis.Add(-(365 * 24 * time.Hour).Milliseconds())
	w.pass(two.Idle+2*time.Second, n)
	n.gives(nil, two, "c", "d")
}

func TestLapsedSeatsDoNotComeBackAsNamed(t *testing.T) {
	w := newWorld(t)
	w.node(false).gives(nil, two, "a", "b")
	w.pass(two.Idle)
	n := w.node(false)
	n.gives(nil, twoNamed, "c", "d")
	n.lists(license, "c d")
}

func TestALapsedUserLeavesTheStore(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	n.gives(nil, two, "a")
	w.pass(two.Idle+2*time.Minute, n)
	if bytes.Contains(w.values[license], []byte("label")) {
		t.Errorf("the store has %s", w.values[license])
	}
}

func TestAnEarlierKeyFreesNoNamedSeat(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	earlier, later := seats.Terms{Limit: 1, Issued: w.now().Add(-time.Hour)}, seats.Terms{Limit: 3, Issued: w.now()}
	n.gives(nil, later, "a", "b", "c")
	w.pass(time.Hour, n)
	n.gives(seats.ErrFull, earlier, "d")
	n.gives(nil, earlier, "a")
	n.lists(license, "a b c")
}

func TestGoingBackToALicenseDoesNotDoubleItsSeats(t *testing.T) {
	w := newWorld(t)
	n := w.node(false)
	n.gives(nil, twoNamed, "a", "b")
	check(t, n.Inherit(t.Context(), license, "other"))
	w.pass(time.Second)
	_, err := n.Free(t.Context(), "other", n.lists("other", "a b")[0].ID)
	check(t, err)
	_, _, err = n.Take(t.Context(), "other", twoNamed, user("c"))
	check(t, errors.Join(err, n.Inherit(t.Context(), license, "other"), n.Inherit(t.Context(), "other", license)))
	n.lists(license, "b c")
}

func TestARefusalInAFleetReadsNoRow(t *testing.T) {
	w := newWorld(t)
	n := w.node(true)
	n.gives(nil, two, "a", "b")
	before := w.rowReads
	n.gives(seats.ErrFull, two, "c", "d", "e")
	if w.rowReads != before {
		t.Errorf("%d reads of the row", w.rowReads-before)
	}
}

func TestAnEmptyStoreGivesNoSeatBeforeTheNodesHaveRefilledIt(t *testing.T) {
	w := newWorld(t)
	busy, quiet := w.node(true), w.node(true)
	busy.gives(nil, twoNamed, "a", "b")
	w.down.Store(true)
	w.pass(time.Second, busy, quiet)
	clear(w.values)
	w.down.Store(false)
	quiet.gives(seats.ErrRecovering, twoNamed, "c")
	busy.gives(seats.ErrFull, twoNamed, "c")
	w.pass(time.Second, busy)
	quiet.gives(seats.ErrFull, twoNamed, "c")
}

func TestARenewalInheritsTheSeats(t *testing.T) {
	n := newWorld(t).node(false)
	n.gives(nil, twoNamed, "a", "b")
	for range 2 {
		check(t, n.Inherit(t.Context(), license, "renewed"))
	}
	if !n.lists("renewed", "a b")[0].Named {
		t.Error("the seats are no longer named")
	}
}

func TestUnlimitedSeatsAreListedUpToABound(t *testing.T) {
	w := newWorld(t)
	entries := make([]string, policy.MaxSeats)
	for i := range entries {
		entries[i] = fmt.Sprintf(`{"seat_id":"s%d","ids":["%032x"]}`, i, i)
	}
	w.values[license] = []byte("\x01" + `{"epoch":"e","seats":[` + strings.Join(entries, ",") + "]}")
	added, seated, err := w.node(false).Take(t.Context(), license, seats.Terms{Limit: policy.Unlimited}, user("a"))
	if added != "" || seated || err != nil || w.writes != 0 {
		t.Errorf("got %q, %v, %v after %d writes; want the user admitted and not listed", added, seated, err, w.writes)
	}
}

// The model is when each user was last admitted. Nobody within the idle time may be refused, no more
// than the limit may be within it, and a seat that has been idle for longer must be given away.
func TestAFleetAgainstAModel(t *testing.T) {
	const slack = 4 * time.Second
	terms := seats.Terms{Limit: 3, Idle: 20 * time.Second}
	for seed := range uint64(40) {
		rng, w := rand.New(rand.NewPCG(seed, 1)), newWorld(t)
		nodes, last := []node{w.node(true), w.node(true), w.node(true)}, map[string]time.Time{}
		within := func(span time.Duration) (n int) {
			for _, at := range last {
				if w.now().Sub(at) < span {
					n++
				}
			}
			return n
		}
		for step := range 400 {
			w.pass(time.Duration(rng.IntN(4))*time.Second, nodes...)
			i, name := rng.IntN(len(nodes)), fmt.Sprint(rng.IntN(6))
			if rng.IntN(30) == 0 {
				check(t, nodes[i].Close())
				nodes[i] = w.node(true)
			}
			switch err := nodes[i].request(terms, user(name)); {
			case err == nil:
				last[name] = w.now()
			case w.now().Sub(last[name]) < terms.Idle:
				t.Fatalf("seed %d, step %d: a user at work got %v", seed, step, err)
			case within(terms.Idle+slack) < terms.Limit:
				t.Fatalf("seed %d, step %d: got %v with a seat free", seed, step, err)
			}
			if n := within(terms.Idle); n > terms.Limit {
				t.Fatalf("seed %d, step %d: %d users are seated", seed, step, n)
			}
		}
	}
}

func TestStoredFormat(t *testing.T) {
	w := newWorld(t)
	value, err := os.ReadFile("testdata/format1")
	check(t, err)
	if bytes.Contains(value, []byte("first")) {
		t.Error("a user's name is stored in the clear")
	}
	w.values[license] = value
	n := w.node(false)
	n.lists(license, "first second")
	n.gives(nil, two, "first")
	n.gives(seats.ErrFull, two, "third")

	w.values[license] = append([]byte{2}, value[1:]...)
	if err := w.node(false).request(two, user("first")); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("a newer format: got %v", err)
	}
}
