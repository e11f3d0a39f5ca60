package meter

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
	"github.com/tollgate-gateway/tollgate/policy"
)

var (
	errBroken = errors.New("the store is broken")
	testKey   = ledger.Key{License: "l", Meter: "m"}
)

// A world is a store in memory, a clock that can jump, and the nodes that use them.
type world struct {
	shared, allow bool
	offset        atomic.Int64
	outdated      atomic.Int32
	// dir has a data directory for each machine.
	dir string

	mu     sync.Mutex
	rows   map[ledger.Key][]byte
	past   []ledger.Past
	pages  []ledger.Page
	run    string
	writes int
	nodes  []*node

	lastWarning atomic.Pointer[string]
}

func (w *world) warn(err error) { w.lastWarning.Store(new(err.Error())) }

type fault int32

const (
	healthy fault = iota
	refusing
	losingReplies
	// The process dies in its next write, before or after the store has taken it.
	dyingBefore
	dyingAfter
)

// A node is a meter and its connection to the world.
type node struct {
	*Meter
	*world
	fault   atomic.Int32
	machine string
	tables  *mapped.Dir
}

func newWorld(dir string, shared bool, start string) *world {
	w := &world{dir: dir, shared: shared, rows: map[ledger.Key][]byte{}}
	w.jumpTo(start)
	return w
}

func (w *world) now() time.Time { return time.Now().Add(time.Duration(w.offset.Load())) }

func (w *world) jumpTo(when string) {
	at, _ := time.Parse(time.DateTime, when)
	w.offset.Store(int64(time.Until(at)))
}

// start adds a node to a fleet, or starts the only one.
func (w *world) start() *node {
	if !w.shared {
		return w.startOn(w.dir)
	}
	return w.startOn(filepath.Join(w.dir, strconv.Itoa(len(w.nodes))))
}

// again starts the next process on the data directory of n, which has ended.
func (n *node) again() *node { return n.startOn(n.machine) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (w *world) startOn(machine string) *node {
	n := &node{world: w, machine: machine}
	_ = os.MkdirAll(machine, 0o700) // OpenDir fails without it
	fail := func(err error) { panic(err) }
	n.tables = must(mapped.OpenDir(mapped.Config{Path: machine, Boot: "always the same", OnDiscard: fail, OnAbandon: fail}))
	config := Config{Store: n, Now: w.now, Tables: n.tables, Warn: w.warn}
	if w.shared {
		config.Fleet = n
	} else {
		config.Run = must(LoadRun(n))
		if _, err := os.Stat(filepath.Join(machine, mapped.Prefix)); err != nil {
			w.catchUp()
		}
	}
	n.Meter = New(config)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) end() {
	for _, n := range w.nodes {
		n.cutPower()
	}
}

func (w *world) loseData() {
	w.mu.Lock()
	defer w.mu.Unlock()
	clear(w.rows)
}

func (w *world) row() *ledger.Row {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.caughtUp(testKey)
}

// caughtUp returns the row as the next run would find it.
func (w *world) caughtUp(key ledger.Key) *ledger.Row {
	row, _ := ledger.Decode(w.rows[key])
	for _, page := range w.pages {
		_ = page.Read(func(p ledger.Progress) {
			if p.Key == key {
				row.Replay(p.Holder)
			}
		})
	}
	return row
}

func (w *world) catchUp() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for key := range w.rows {
		if row := w.caughtUp(key); row != nil {
			w.rows[key], w.past = row.Encode(), append(w.past, row.Past...)
		}
	}
	w.pages = nil
}

func (n *node) Append(pages []ledger.Page, restart bool) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if fault(n.fault.Load()) != healthy {
		return errBroken
	}
	if restart {
		n.pages = nil
	}
	n.pages = append(n.pages, pages...)
	return nil
}

func (*node) Resume(uint64) {}

func (n *node) Journaled() (map[ledger.Key]ledger.Holder, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	latest := map[ledger.Key]ledger.Holder{}
	for _, page := range n.pages {
		_ = page.Read(func(p ledger.Progress) { latest[p.Key] = p.Holder })
	}
	return latest, nil
}

func (n *node) Setting(string) (string, error) { return n.run, nil }

func (n *node) SwapSetting(_, value string) (string, error) {
	if fault(n.fault.Load()) != healthy {
		return "", errBroken
	}
	n.run = value
	return "", nil
}

// crash ends the process with no warning. Its table stays.
func (n *node) crash() {
	n.fault.Store(int32(refusing))
	_ = n.tables.Close() // nothing more reaches the table, or the store
	n.stop()
	n.running.Wait()
}

// cutPower ends the process, and its table with it.
func (n *node) cutPower() {
	if n.table != nil {
		_ = n.tables.Remove(n.table) // it may have gone
	}
	n.crash()
	_ = os.Remove(filepath.Join(n.machine, mapped.Prefix)) // likewise
}

// exit ends the process as a signal does.
func (n *node) exit() error {
	defer n.crash()
	return n.Close()
}

func (n *node) Update(_ context.Context, changes []*ledger.Change) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.writes++
	f := fault(n.fault.Load())
	if f >= dyingBefore {
		_ = n.tables.Close()
		n.fault.Store(int32(refusing))
	}
	for _, c := range changes {
		c.Err = errBroken
		if f == refusing || f == dyingBefore {
			continue
		}
		stored := n.rows[c.Key]
		if stored == nil {
			stored = c.Hint
		}
		row, past, err := c.Apply(stored)
		if err == nil {
			n.rows[c.Key], n.past = row, append(n.past, past...)
		}
		if f == healthy {
			c.Err = err
		}
		if c.Err == nil && n.shared {
			c.Hint = row
		}
	}
}

func (n *node) Row(_ context.Context, key ledger.Key) ([]byte, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.rows[key], nil
}

func (n *node) Scan(_ context.Context, _ string, _ ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) (err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for key, row := range n.rows {
		err = errors.Join(err, visit(key, row, nil))
	}
	return err
}

func (n *node) Err() error {
	if fault(n.fault.Load()) == refusing {
		return errBroken
	}
	return nil
}

func (n *node) WithoutReports() int  { return n.Outdated() }
func (n *node) Outdated() int        { return int(n.outdated.Load()) }
func (*node) Size() int              { return 3 }
func (*node) Timeout() time.Duration { return 200 * time.Millisecond }
func (n *node) AllowOnError() bool   { return n.allow }

func (n *node) Recall(key ledger.Key) {
	go func() {
		n.mu.Lock()
		others := n.nodes
		n.mu.Unlock()
		for _, other := range others {
			if other != n && fault(other.fault.Load()) == healthy {
				other.Meter.Recall(key)
			}
		}
	}()
}

// reserve is for a block with limits, beside blocks with others.
func (n *node) reserve(limits policy.Limits, cost int64, others ...policy.Limits) (*Reservation, error) {
	issued := time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC)
	t := &Reservation{Request: Request{Key: testKey, IssuedAt: issued, Limits: limits, Cost: cost}}
	for _, other := range others {
		t.OtherQuotas.Add(other)
	}
	return t, n.Reserve(context.Background(), t, n.now())
}

// use makes up to most requests, one after another, and returns how many passed.
func (n *node) use(limits policy.Limits, most int, others ...policy.Limits) (passed int) {
	for ; passed < most; passed++ {
		t, err := n.reserve(limits, 1, others...)
		if err != nil {
			break
		}
		t.Close()
	}
	return passed
}

func quota(n int64, p policy.Period) policy.Limits {
	return policy.Limits{{Kind: policy.Quota, Max: n, Period: p}}
}

func rate(n int64, window time.Duration) policy.Limits {
	return policy.Limits{{Kind: policy.Rate, Max: n, Window: window}}
}
