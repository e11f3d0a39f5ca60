package meter

import (
	"hash/maphash"
	"maps"
	"slices"
	"sync"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// An account is a row in memory. There is one for each active license, so its
// size counts.
type account struct {
	localView
	key   ledger.Key
	shard *shard
	// next has the same hash: it is, as a rule, the license on another meter.
	next  *account
	epoch uint64
	hint  []byte
	// reading is the latest that the row has been given.
	reading ledger.Reading

	// waiters are served in order: while there are any, no request with limits passes them.
	waiters  []*waiter
	inFlight int32
	// newHits counts the rate-limited requests that are not yet in the row.
	newHits int32
	// demand sizes the increment, from the requests that were admitted.
	demand demand
	// increment is how many spare units the account aims to hold.
	increment int64
	// lastRequest and lastRecall are in Unix microseconds.
	lastRequest, lastRecall int64

	// flushDue asks for the row to be written soon, and urgent at once.
	flushDue, urgent bool
	// rowDirty: some usage is not yet in the stored row. journalDirty: it is not in the
	// journal either.
	rowDirty, journalDirty bool
	tracked, writing       bool
	// scarce is set when so little is left that other nodes may soon need it.
	scarce bool

	// inline backs the slices of a typical account, which avoids cache misses.
	inline struct {
		leases  [1]lease
		windows [1]ledger.Window
		buckets [2]ledger.Bucket
	}
}

// flushSoon has a's row written within [flushEvery]. The caller holds its shard.
func (a *account) flushSoon() {
	a.flushDue = true
	a.track()
}

func (a *account) track() {
	if !a.tracked {
		a.tracked = true
		a.shard.tracked = append(a.shard.tracked, a)
	}
}

// releaseSpare has the next write return the spare units, and lease no more.
func (a *account) releaseSpare() {
	a.increment, a.demand.cost = 0, 0
	a.flushSoon()
}

func (a *account) hasSpare() bool {
	return slices.ContainsFunc(a.leases, func(l lease) bool { return l.spare() > 0 })
}

const shardCount = 256

// A shard's lock guards all of its accounts.
type shard struct {
	sync.Mutex
	// accounts is keyed by the hash of the license id, which makes the map a third of the
	// size that one with whole keys has.
	accounts    map[uint64]*account
	tracked     []*account
	count, peak int
	_           [8]byte // fills a cache line
}

// lock locks the shard for key, and returns it with key's account, or nil.
func (m *Meter) lock(key ledger.Key) (s *shard, a *account, hash uint64) {
	hash = maphash.String(m.seed, key.License)
	s = &m.shards[hash%shardCount]
	s.Lock()
	for a = s.accounts[hash]; a != nil && a.key != key; {
		a = a.next
	}
	return s, a, hash
}

// account returns the account for r, with its shard locked.
func (m *Meter) account(r *Request) *account {
	s, a, hash := m.lock(r.Key)
	if a != nil {
		return a
	}
	a = &account{key: r.Key, shard: s, next: s.accounts[hash], epoch: m.epochs.Add(1)}
	a.anchor, a.leases = r.IssuedAt.UTC().Day(), a.inline.leases[:0]
	if i := slices.IndexFunc(r.Limits, func(l policy.Limit) bool { return l.Kind == policy.Rate }); i >= 0 {
		a.hits = append(a.inline.windows[:0], ledger.Window{Span: r.Limits[i].Window, Buckets: a.inline.buckets[:0]})
	}
	if s.accounts == nil {
		s.accounts = map[uint64]*account{}
	}
	s.accounts[hash] = a
	s.count++
	s.peak = max(s.peak, s.count)
	return a
}

// lockedShards yields each shard, and holds it meanwhile.
func (m *Meter) lockedShards(yield func(*shard) bool) {
	for i, more := 0, true; more && i < shardCount; i++ {
		m.shards[i].Lock()
		more = yield(&m.shards[i])
		m.shards[i].Unlock()
	}
}

// all yields the shard's accounts. The caller holds it.
func (s *shard) all(yield func(*account) bool) {
	for _, a := range s.accounts {
		for ; a != nil; a = a.next {
			if !yield(a) {
				return
			}
		}
	}
}

// drop removes the accounts for which evict is true. The caller holds the shard.
func (s *shard) drop(evict func(*account) bool) {
	for hash, first := range s.accounts {
		before := s.count
		for link := &first; *link != nil; {
			if a := *link; evict(a) {
				*link = a.next
				s.count--
			} else {
				link = &a.next
			}
		}
		if first == nil {
			delete(s.accounts, hash)
		} else if s.count != before {
			s.accounts[hash] = first
		}
	}
	if s.count < s.peak/4 || s.count == 0 { // a map never shrinks
		s.accounts, s.tracked, s.peak = maps.Collect(maps.All(s.accounts)), slices.Clone(s.tracked), s.count
	}
}
