// Package meter admits requests within their limits, and counts what they use.
// Start from [New], then [Meter.Reserve] and [Reservation.Commit].
//
// A node leases a small increment of each quota from the store, and spends it in memory. A
// request waits for the store only when memory cannot decide, and all that wait share
// one write. Package ledger has the stored rows, and explains why no crash lets a quota
// be exceeded. Package usage turns them into reports.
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

// Config configures a [Meter].
type Config struct {
	Store ledger.Store
	// Fleet is nil if this process is the store's only user.
	Fleet Fleet
	// Journal, if set, is a write-ahead log for usage under a stored lease, so that a row is
	// written only when its lease changes. It is not for a fleet.
	Journal ledger.Journal
	// Reclaims says that the caller recovers a crashed run's leases with [Reclaim]. A single
	// node then needs no small increments.
	Reclaims bool
	// Health is called with the result of each write.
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
	// shardCapacity is how many accounts a shard holds before idle ones are evicted early.
	shardCapacity atomic.Int64
	// draining is set once the process may be killed at any moment.
	draining atomic.Bool

	urgentMu sync.Mutex
	urgent   []*account
	wake     chan struct{}

	writeMu sync.Mutex // held for each write
	// journaled counts the journal's entries. writeMu guards it and journalFailed.
	journaled     int
	journalFailed bool

	stop    context.CancelFunc
	running sync.WaitGroup
}

// New starts a meter.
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

// SetCapacity sets how many licenses stay in memory before idle ones are evicted early.
func (m *Meter) SetCapacity(licenses int64) { m.shardCapacity.Store(licenses/shardCount + 1) }

// Close stops the background work, and releases all leases.
func (m *Meter) Close() error {
	m.stop()
	m.running.Wait()
	return m.ReleaseLeases()
}

// ExpiredBefore returns the time before which a holder that was last seen is dead: an
// earlier run, or in a fleet a node that has long been silent.
func (m *Meter) ExpiredBefore() time.Time {
	if m.config.Fleet != nil {
		return m.config.Now().Add(-holderTTL)
	}
	return m.started
}

// Active returns the number of licenses in memory.
func (m *Meter) Active() (n int) {
	for s := range m.lockedShards {
		n += s.count
	}
	return n
}

// Busy reports whether a request has yet to commit, or holds a slot.
func (m *Meter) Busy() bool { return m.filter(func(a *account) bool { return a.inFlight > 0 }) != nil }

// Recall releases this node's spare units of one row.
func (m *Meter) Recall(key ledger.Key) {
	s, a, _ := m.lock(key)
	defer s.Unlock()
	if a != nil && a.current().spare() > 0 {
		a.releaseSpare()
		m.flushNow(a)
	}
}

// Resync syncs with a row that another writer has changed.
func (m *Meter) Resync(key ledger.Key) {
	s, a, _ := m.lock(key)
	defer s.Unlock()
	if a != nil {
		m.flushNow(a)
	}
}

// Rewrite stores every account again, for a store that has lost its rows.
func (m *Meter) Rewrite() {
	for s := range m.lockedShards {
		for a := range s.all {
			a.flushSoon()
		}
	}
}

func (m *Meter) reportHealth(err error) {
	if m.config.Health != nil {
		m.config.Health(err)
	}
}

// flushNow queues a for an immediate write. The caller holds its shard.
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
