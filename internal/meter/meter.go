// Package meter admits requests within their limits, and counts what they use.
// Start from [New], then [Meter.Reserve] and [Reservation.Commit].
//
// A node leases a small increment of each quota from the store, and spends it in memory. A
// request waits for the store only when memory cannot decide, and all that wait share
// one write. That memory is a mapped file, so a process that is killed loses nothing.
//
// Package ledger has the stored rows, and explains why not even a power cut lets a quota be
// exceeded. Package usage turns them into reports. Package mapped has the file.
package meter

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
)

// Config configures a [Meter].
type Config struct {
	Store ledger.Store
	// Fleet is nil if this process is the store's only user.
	Fleet Fleet
	// Run, if set, lets leases stand while they are idle, and has their usage go to a journal,
	// so that a row is written only when its lease changes. It is not for a fleet.
	Run *Run
	// Tables, if set, has the counters in the table named TableName. The next meter on that table
	// goes on where this one has stopped.
	Tables    *mapped.Dir
	TableName string
	// Ready, if set, holds back all writes until it is closed.
	Ready <-chan struct{}
	// Reclaims says that the caller recovers a crashed run's leases with [Reclaim]. A single
	// node then needs no small increments.
	Reclaims bool
	// Health is called with the result of each write.
	Health func(error)
	// Warn is told what could not be recovered or protected. It is needed with Fleet, Run or Tables.
	Warn func(error)
	// Now defaults to [time.Now].
	Now func() time.Time
}

// A Fleet is the other nodes that use the store.
type Fleet interface {
	// Size is the number of nodes, this one included.
	Size() int
	// Outdated is the number of nodes that cannot read a row with credits or overage.
	Outdated() int
	// WithoutReports is the number of nodes that cannot read a row with a report.
	WithoutReports() int
	// Recall has [Meter.Recall] called on the other nodes. It must not block.
	Recall(key ledger.Key)
	// Err returns why the store is known to be down, or nil. A write then does not reach it.
	Err() error
	// Timeout is how long a request may wait for the store.
	Timeout() time.Duration
	// AllowOnError lets a node count alone while the store fails.
	AllowOnError() bool
}

// diskTimeout is how long a request may wait for the embedded store.
const diskTimeout = 10 * time.Second

// A Meter is safe for concurrent use. Close it when done.
type Meter struct {
	config Config
	node   uint64
	epochs atomic.Uint64
	// runs counts the meters that have had the table, this one included.
	runs uint64
	// table is nil if the counters are only on the heap.
	table  *mapped.Table
	shards [mapped.Shards]shard
	// shardCapacity is how many bytes a shard holds before idle accounts are evicted early.
	shardCapacity atomic.Int64
	// draining is set once the process may be killed at any moment.
	draining atomic.Bool
	// overageDropped is set while that has been warned of.
	overageDropped atomic.Bool

	urgentMu sync.Mutex
	urgent   []ledger.Key
	wake     chan struct{}

	writeMu sync.Mutex // held for each write
	// journaled counts the journal's entries, and journalStale says that it may lack some.
	// writeMu guards both.
	journaled    int
	journalStale bool

	stop    context.CancelFunc
	running sync.WaitGroup
}

// New starts a meter.
func New(config Config) *Meter {
	if config.Now == nil {
		config.Now = time.Now
	}
	m := &Meter{config: config, wake: make(chan struct{}, 1)}
	m.SetCapacity(64 << 20)
	m.recover()
	ctx, stop := context.WithCancel(context.Background())
	m.stop = stop
	m.running.Go(func() { m.loop(ctx) })
	return m
}

// SetCapacity sets how many bytes the counters take before idle ones are evicted early.
func (m *Meter) SetCapacity(bytes int64) { m.shardCapacity.Store(bytes / mapped.Shards) }

// Close stops the background work, and drains the meter. A fleet's table has then done its job.
func (m *Meter) Close() error {
	m.stop()
	m.running.Wait()
	err := m.Drain()
	if err == nil && m.config.Fleet != nil && !m.Busy() {
		err = m.RemoveTable()
	}
	return err
}

// RemoveTable is for a meter that has been closed with no error. The next is then a new node.
func (m *Meter) RemoveTable() error {
	if m.table == nil {
		return nil
	}
	for s := range m.lockedShards {
		s.cells, s.live, s.count = nil, nil, 0
	}
	return m.config.Tables.Remove(m.table)
}

// RenameTable replaces [Config.TableName].
func (m *Meter) RenameTable(name string) {
	if m.table != nil {
		m.config.Tables.Rename(m.table, name)
	}
}

// lostAfter is how long a node of a fleet may leave its spare units unused before they count
// as lost. A live one would have released them.
const lostAfter = idleTTL + time.Minute

// Expiry tells the dead holders: those of other runs, or in a fleet those that have long been silent.
func (m *Meter) Expiry() ledger.Expiry { return m.expiry(m.config.Now(), lostAfter) }

func (m *Meter) expiry(now time.Time, silence time.Duration) ledger.Expiry {
	if m.config.Fleet != nil {
		return ledger.Expiry{Before: now.Add(-silence).UnixMicro()}
	}
	e := ledger.Expiry{Before: math.MaxInt64, Live: m.node}
	if m.config.Run != nil {
		e.Cut = m.config.Run.record.Cut
	}
	return e
}

// Active returns the number of rows whose counters are in memory.
func (m *Meter) Active() (n int) {
	for s := range m.lockedShards {
		n += s.count
	}
	return n
}

// Bytes returns the memory that their cells take.
func (m *Meter) Bytes() (n int64) {
	for s := range m.lockedShards {
		if s.cells != nil {
			n += s.cells.Bytes()
		}
	}
	return n
}

// Busy reports whether a request has yet to commit, or holds a slot.
func (m *Meter) Busy() bool {
	for s := range m.lockedShards {
		for _, a := range s.live {
			if a.inFlight > 0 {
				return true
			}
		}
	}
	return false
}

// Resync syncs with a row that another writer has changed.
func (m *Meter) Resync(key ledger.Key) { m.with(key, m.flushNow) }

// Distrust has a row that is known to be damaged decide on each request with limits.
func (m *Meter) Distrust(key ledger.Key) {
	m.with(key, func(a *account) {
		a.syncedAt = 0
		_ = m.save(a) // it has a cell
	})
}

// Rewrite stores every account again, for a store that has lost its rows.
func (m *Meter) Rewrite() {
	m.forgetUnits()
	keys, _ := m.keys(func(ledger.Key, summary) bool { return true }) // the table reports its own damage
	for _, key := range keys {
		m.with(key, func(a *account) { a.flushDue = true })
	}
}

func (m *Meter) reportHealth(err error) {
	if m.config.Health != nil {
		m.config.Health(err)
	}
}
