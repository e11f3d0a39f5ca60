// Package meter admits requests within their limits, and counts what they use.
// Start from [New], then [Meter.Reserve] and [Reservation.Commit].
//
// A node reserves a small block of each quota in the store ahead of use, and
// spends it in memory. A request waits for the store only when memory cannot
// decide, and all that wait share one write. The ledger package explains why
// no crash lets a quota be exceeded.
package meter

import (
	"context"
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// Config is what a [Meter] is made of.
type Config struct {
	Store ledger.Store
	// Fleet is nil if this process is the store's only user.
	Fleet Fleet
	// Journal, if set, takes the usage under a claim that is already stored, so
	// that a row is written only when its claim changes. It is not for a fleet.
	Journal ledger.Journal
	// Reclaims says that the caller takes back a dead run's claims with
	// [Reclaim]. A node that stands alone then needs no small blocks.
	Reclaims bool
	// Health hears how each write went.
	Health func(error)
	// Now defaults to [time.Now].
	Now func() time.Time
}

// A Fleet is the other nodes that use the store.
type Fleet interface {
	// Size is the number of nodes, this one included.
	Size() int
	// Recall has [Meter.Recall] called on the other nodes. It must not block.
	Recall(key ledger.Key)
	// Timeout is how long a request may wait for the store.
	Timeout() time.Duration
	// AllowOnError lets a node count alone while the store fails.
	AllowOnError() bool
}

// diskTimeout is how long a request may wait for the embedded store.
const diskTimeout = 10 * time.Second

// A Meter is safe for concurrent use. Close it when done.
type Meter struct {
	config  Config
	node    uint64
	started time.Time
	epochs  atomic.Uint64
	seed    maphash.Seed
	shards  [shardCount]shard
	// shardCapacity is how many accounts a shard holds before idle ones leave early.
	shardCapacity atomic.Int64
	// draining is set once the process may be killed at any moment.
	draining atomic.Bool

	urgentMu sync.Mutex
	urgent   []*account
	wake     chan struct{}

	writeMu sync.Mutex // held for each write
	// journaled counts the journal's entries. It and journalFailed go with turn.
	journaled     int
	journalFailed bool

	stop    context.CancelFunc
	running sync.WaitGroup
}

// New returns a meter that is at work.
func New(config Config) *Meter {
	if config.Now == nil {
		config.Now = time.Now
	}
	m := &Meter{config: config, node: rand.Uint64() >> 8, started: config.Now(), seed: maphash.MakeSeed(), wake: make(chan struct{}, 1)}
	m.SetCapacity(1 << 17)
	ctx, stop := context.WithCancel(context.Background())
	m.stop = stop
	m.running.Go(func() { m.run(ctx) })
	return m
}

// SetCapacity sets how many licenses stay in memory before idle ones leave early.
func (m *Meter) SetCapacity(licenses int64) { m.shardCapacity.Store(licenses/shardCount + 1) }

// Close stops the background work, and gives back all that the meter holds.
func (m *Meter) Close() error {
	m.stop()
	m.running.Wait()
	return m.ReleaseLeases()
}

// ExpiredBefore returns the time before which a claim that was last seen is a dead
// node's: an earlier run's, or in a fleet one that has long been silent.
func (m *Meter) ExpiredBefore() time.Time {
	if m.config.Fleet != nil {
		return m.config.Now().Add(-holderTTL)
	}
	return m.started
}

// Active returns the number of licenses in memory.
func (m *Meter) Active() (n int) {
	for i := range m.shards {
		s := &m.shards[i]
		s.Lock()
		n += s.count
		s.Unlock()
	}
	return n
}

// Busy reports whether a request has yet to settle, or holds a slot.
func (m *Meter) Busy() bool { return m.filter(func(a *account) bool { return a.inFlight > 0 }) != nil }

// Recall gives back what this node has to spare of one row.
func (m *Meter) Recall(key ledger.Key) {
	s, a, _ := m.lock(key)
	defer s.Unlock()
	if a != nil && a.current().spare() > 0 {
		a.releaseSpare()
		m.flushNow(a)
	}
}

// Reread has the meter take in a change that another writer made to a row.
func (m *Meter) Reread(key ledger.Key) {
	s, a, _ := m.lock(key)
	defer s.Unlock()
	if a != nil {
		m.flushNow(a)
	}
}

// Rewrite stores every account again, for a store that has lost its rows.
func (m *Meter) Rewrite() {
	for i := range m.shards {
		s := &m.shards[i]
		s.Lock()
		for a := range s.all {
			a.flushSoon()
		}
		s.Unlock()
	}
}

func (m *Meter) reportHealth(err error) {
	if m.config.Health != nil {
		m.config.Health(err)
	}
}

// flushNow has a written without delay. The caller holds its shard.
func (m *Meter) flushNow(a *account) {
	if a.urgent {
		return
	}
	a.urgent = true
	m.urgentMu.Lock()
	m.urgent = append(m.urgent, a)
	m.urgentMu.Unlock()
	select {
	case m.wake <- struct{}{}:
	default:
	}
}
