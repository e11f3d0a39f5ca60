package meter

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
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

	mu     sync.Mutex
	rows   map[ledger.Key][]byte
	past   []ledger.Past
	pages  []ledger.Page
	writes int
	nodes  []*node
}

type fault int32

const (
	healthy fault = iota
	refusing
	losingReplies
)

// A node is a meter and its connection to the world.
type node struct {
	*Meter
	*world
	fault atomic.Int32
}

func newWorld(shared bool, start string) *world {
	w := &world{shared: shared, rows: map[ledger.Key][]byte{}}
	w.jumpTo(start)
	return w
}

func (w *world) now() time.Time { return time.Now().Add(time.Duration(w.offset.Load())) }

func (w *world) jumpTo(when string) {
	at, _ := time.Parse(time.DateTime, when)
	w.offset.Store(int64(time.Until(at)))
}

func (w *world) start() *node {
	n := &node{world: w}
	config := Config{Store: n, Now: w.now}
	if w.shared {
		config.Fleet = n
	} else {
		config.Journal = n
		w.catchUp()
	}
	n.Meter = New(config)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) end() {
	for _, n := range w.nodes {
		n.crash()
	}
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

func (n *node) crash() {
	n.fault.Store(int32(refusing))
	_ = n.Close() // nothing more reaches the store
}

func (n *node) Update(_ context.Context, changes []*ledger.Change) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.writes++
	for _, c := range changes {
		f := fault(n.fault.Load())
		c.Err = errBroken
		if f == refusing {
			continue
		}
		row, past, err := c.Apply(n.rows[c.Key])
		if err == nil {
			n.rows[c.Key], n.past = row, append(n.past, past...)
		}
		if f == healthy {
			c.Err = err
		}
	}
}

func (n *node) Row(_ context.Context, key ledger.Key) ([]byte, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.rows[key], nil
}

func (*node) Scan(context.Context, string, ledger.Hour, func(ledger.Key, []byte, []ledger.Past) error) error {
	return errors.ErrUnsupported
}

func (*node) Size() int              { return 3 }
func (*node) Timeout() time.Duration { return 200 * time.Millisecond }
func (n *node) AllowOnError() bool   { return n.allow }

func (n *node) Recall(key ledger.Key) {
	go func() {
		n.mu.Lock()
		others := n.nodes
		n.mu.Unlock()
		for _, other := range others {
			if other != n {
				other.Meter.Recall(key)
			}
		}
	}()
}

func (n *node) reserve(limits policy.Limits, cost int64) (*Reservation, error) {
	issued := time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC)
	t := &Reservation{Request: Request{Key: testKey, IssuedAt: issued, Limits: limits, Cost: cost}}
	return t, n.Reserve(context.Background(), t, n.now())
}

// use makes up to most requests, one after another, and returns how many passed.
func (n *node) use(limits policy.Limits, most int) (passed int) {
	for ; passed < most; passed++ {
		t, err := n.reserve(limits, 1)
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
