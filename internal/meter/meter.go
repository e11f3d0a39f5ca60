// Package meter admits requests within their limits, and counts what they use.
// Start from [New], then [Meter.Reserve] and [Ticket.Settle].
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
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Config is what a [Meter] is made of.
type Config struct {
	Store ledger.Store
	// Fleet is nil if this process is the store's only user.
	Fleet Fleet
	// Journaled says that the caller takes back a dead run's claims with
	// [Reclaim]. A node that stands alone then needs no small blocks.
	Journaled bool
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
	// Patience is how long a request may wait for the store.
	Patience() time.Duration
	// AllowOnError lets a node count alone while the store fails.
	AllowOnError() bool
}

// diskPatience is how long a request may wait for the embedded store.
const diskPatience = 10 * time.Second

// A Meter is safe for concurrent use. Close it when done.
type Meter struct {
	config Config
	node   uint64
	epochs atomic.Uint64
	seed   maphash.Seed
	shards [shardCount]shard
	// room is how many accounts a shard holds before idle ones leave early.
	room atomic.Int64

	urgentMu sync.Mutex
	urgent   []*account
	wake     chan struct{}

	turn    sync.Mutex // held for each write
	stop    context.CancelFunc
	running sync.WaitGroup
}

const shardCount = 256

// A shard's lock guards all of its accounts.
type shard struct {
	sync.Mutex
	accounts map[ledger.Key]*account
	watched  []*account
	peak     int
	_        [16]byte // fills a cache line
}

// New returns a meter that is at work.
func New(config Config) *Meter {
	if config.Now == nil {
		config.Now = time.Now
	}
	m := &Meter{config: config, node: rand.Uint64() >> 8, seed: maphash.MakeSeed(), wake: make(chan struct{}, 1)}
	m.SetRoom(1 << 17)
	ctx, stop := context.WithCancel(context.Background())
	m.stop = stop
	m.running.Go(func() { m.run(ctx) })
	return m
}

// SetRoom sets how many licenses stay in memory before idle ones leave early.
func (m *Meter) SetRoom(licenses int64) { m.room.Store(licenses/shardCount + 1) }

// Close stops the background work, and gives back all that the meter holds.
func (m *Meter) Close() error {
	m.stop()
	m.running.Wait()
	return m.Flush(true)
}

// Active returns the number of licenses in memory.
func (m *Meter) Active() (n int) {
	for i := range m.shards {
		s := &m.shards[i]
		s.Lock()
		n += len(s.accounts)
		s.Unlock()
	}
	return n
}

// Recall gives back what this node has to spare of one row.
func (m *Meter) Recall(key ledger.Key) {
	s := m.shardOf(key)
	s.Lock()
	defer s.Unlock()
	if a := s.accounts[key]; a != nil && a.current().spare() > 0 {
		a.giveBack()
		m.hurry(a)
	}
}

// Reread has the meter take in a change that another writer made to a row.
func (m *Meter) Reread(key ledger.Key) {
	s := m.shardOf(key)
	s.Lock()
	defer s.Unlock()
	if a := s.accounts[key]; a != nil {
		m.hurry(a)
	}
}

// Rewrite stores every account again, for a store that has lost its rows.
func (m *Meter) Rewrite() {
	for i := range m.shards {
		s := &m.shards[i]
		s.Lock()
		for _, a := range s.accounts {
			a.touch()
		}
		s.Unlock()
	}
}

func (m *Meter) shardOf(key ledger.Key) *shard {
	return &m.shards[maphash.String(m.seed, key.License)%shardCount]
}

// account returns the account for r. The caller holds the shard.
func (m *Meter) account(s *shard, r *Request) *account {
	a := s.accounts[r.Key]
	if a == nil {
		a = &account{key: r.Key, shard: s, epoch: m.epochs.Add(1)}
		a.anchor, a.leases = r.IssuedAt.UTC().Day(), a.room.leases[:0]
		if i := slices.IndexFunc(r.Limits, func(l policy.Limit) bool { return l.Kind == policy.Rate }); i >= 0 {
			a.hits = append(a.room.windows[:0], ledger.Window{Span: r.Limits[i].Window, Buckets: a.room.buckets[:0]})
		}
		if s.accounts == nil {
			s.accounts = map[ledger.Key]*account{}
		}
		s.accounts[r.Key] = a
		s.peak = max(s.peak, len(s.accounts))
	}
	return a
}

// hurry has a written without delay. The caller holds its shard.
func (m *Meter) hurry(a *account) {
	if a.hurried {
		return
	}
	a.hurried = true
	m.urgentMu.Lock()
	m.urgent = append(m.urgent, a)
	m.urgentMu.Unlock()
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// An account is a row in memory.
type account struct {
	book
	key   ledger.Key
	shard *shard
	epoch uint64
	hint  []byte
	// reading is the latest that the row has been shown.
	reading ledger.Reading

	// waiters go first: while there are any, no request with limits passes them.
	waiters []*waiter
	tickets int32
	// newHits is the requests under a rate that the store has not heard of.
	newHits int32
	// quotas and cost are those of the latest request that had a quota.
	quotas policy.Limits
	cost   int64
	// limits and expires are those of the latest request, admitted or not.
	limits  policy.Limits
	expires int64
	// block is how much the account means to have to spare.
	block int64
	// used and recalled are the Unix microseconds of the latest request and recall.
	used, recalled int64

	changed, hurried, watched, writing bool
	// scarce is set when so little is left that other nodes may soon need it.
	scarce bool

	// room keeps the usual account in one piece of memory, which is quicker to reach.
	room struct {
		leases  [1]lease
		windows [1]ledger.Window
		buckets [2]ledger.Bucket
	}
}

// touch has a written within [flushEvery]. The caller holds its shard.
func (a *account) touch() {
	a.changed = true
	if !a.watched {
		a.watched = true
		a.shard.watched = append(a.shard.watched, a)
	}
}

// giveBack has the next write return what is spare, and ask for no more.
func (a *account) giveBack() {
	a.block, a.quotas = 0, nil
	a.touch()
}
