package meter

import (
	"maps"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
)

// An account is a row in memory. It is on the heap while it has requests in flight or
// usage to store. Each change also goes to its cell in the table, which is all that is
// left of it in between.
type account struct {
	localView
	key ledger.Key
	// name is the key as text.
	name  string
	shard *shard
	epoch uint64
	hint  []byte
	// reading is the latest that the row has been given.
	reading ledger.Reading
	// cycleDay, unless it is 0, is to be the row's anchor.
	cycleDay int

	// waiters are served in order: while there are any, no request with limits passes them.
	waiters  []*waiter
	inFlight int32
	// newHits counts the rate-limited requests that are not yet in the row.
	newHits int32
	// demand sizes the increment, from the requests that were admitted.
	demand demand
	// increment is how many spare units the account aims to hold.
	increment int64
	// These are in Unix microseconds. firstAdmitted is set only before the row has been read.
	lastRequest, lastRecall, firstAdmitted int64
	// inDoubtAt is the Unix microseconds of a write to a fleet's store that has had no answer, or 0.
	inDoubtAt int64

	// flushDue asks for the row to be written soon, and urgent at once.
	flushDue, urgent bool
	// rowDirty: some usage is not yet in the stored row. journalDirty: it is not in the
	// journal either.
	rowDirty, journalDirty bool
	writing                bool
	// leaving has the account evicted once its row is written, unless a request comes first.
	leaving bool
	// polling is set while a timer is to write the row again, for a request that waits for a recall.
	polling bool
	// noSpare is set if the stored holder may have [ledger.NoSpare].
	noSpare bool

	cell cellState
	// savedRequest is lastRequest as the cell has it.
	savedRequest int64

	// inline backs the slices of a typical account, which saves allocations.
	inline struct {
		leases  [1]lease
		windows [1]ledger.Window
		buckets [2]ledger.Bucket
	}
}

// accountSize is about what an account on the heap takes, in bytes.
const accountSize = 900

func (s *shard) newAccount(name string) *account {
	a := &account{key: ledger.ParseKey(name), name: name, shard: s}
	a.inline.windows[0].Buckets = a.inline.buckets[:0]
	a.leases, a.hits = a.inline.leases[:0], a.inline.windows[:0]
	return a
}

// releaseSpare has the next write return the spare units, and lease no more.
func (a *account) releaseSpare() {
	a.increment, a.demand.cost = 0, 0
	a.flushDue = true
}

func (a *account) hasSpare() bool {
	return slices.ContainsFunc(a.leases, func(l lease) bool { return l.spare() > 0 })
}

// isIdle reports whether nothing refers to a, and no write is due.
func (a *account) isIdle() bool {
	return a.inFlight == 0 && len(a.waiters) == 0 && !a.flushDue && !a.urgent && !a.writing && !a.journalDirty
}

// A shard's lock guards all of its accounts.
type shard struct {
	sync.Mutex
	// live has the accounts that are on the heap.
	live map[ledger.Key]*account
	peak int
	// cells is nil for a meter with no table.
	cells *mapped.Shard
	// count is the number of accounts, live or not.
	count int
	buf   []byte
	// watches are told of each commit.
	watches []*watchShard
}

// shardIndex gives all meters of a license one shard. It is part of the table's format.
func shardIndex(license string) uint64 { return xxhash.Sum64String(license) % mapped.Shards }

func (m *Meter) shardOf(license string) *shard { return &m.shards[shardIndex(license)] }

// find returns key's account, or nil if it has none. The caller holds the shard.
func (s *shard) find(key ledger.Key) (*account, error) {
	if a := s.live[key]; a != nil || s.cells == nil {
		return a, nil
	}
	a, err := s.load(key.String())
	if a != nil {
		s.addLive(a)
	}
	return a, err
}

func (s *shard) addLive(a *account) {
	if s.live == nil {
		s.live = map[ledger.Key]*account{}
	}
	s.live[a.key] = a
	s.peak = max(s.peak, len(s.live))
}

// with calls change with key's account, if it has one, and holds its shard meanwhile.
func (m *Meter) with(key ledger.Key, change func(*account)) {
	s := m.shardOf(key.License)
	s.Lock()
	defer s.Unlock()
	if a, _ := s.find(key); a != nil { // the table reports its own damage
		change(a)
	}
}

// create starts key's account. The caller holds its shard.
func (m *Meter) create(s *shard, key ledger.Key) *account {
	a := s.newAccount(key.String())
	a.epoch = m.epochs.Add(1)
	s.addLive(a)
	s.count++
	return a
}

// evict forgets an account whose row has all of it. The caller holds the shard.
func (s *shard) evict(a *account) {
	delete(s.live, a.key)
	s.count--
	if a.cell != noCell {
		s.cells.Delete(a.name)
	}
}

// shrink is needed because a map never gives memory back.
func (s *shard) shrink() {
	if s.peak > 64 && len(s.live) < s.peak/8 {
		s.live, s.peak = maps.Collect(maps.All(s.live)), len(s.live)
	}
}

// bytes returns the memory that the shard's accounts take. The caller holds it.
func (s *shard) bytes() int64 {
	size := int64(len(s.live)) * accountSize
	if s.cells != nil {
		size += s.cells.Bytes()
	}
	return size
}

// lockedShards yields each shard, and holds it meanwhile.
func (m *Meter) lockedShards(yield func(*shard) bool) {
	for i, more := 0, true; more && i < len(m.shards); i++ {
		m.shards[i].Lock()
		more = yield(&m.shards[i])
		m.shards[i].Unlock()
	}
}
