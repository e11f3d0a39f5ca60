package revocation

import (
	"crypto/sha256"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
)

// A table holds the revocations in memory with no pointer for each, since the
// garbage collector would follow them all at the expense of every request.
//
// Calls of get, put and appendTo must not overlap; revoked may run beside them.
type table struct {
	filter atomic.Pointer[filter] // nil until an id is revoked

	mu          sync.RWMutex // keeps put and revoked apart
	entries     map[[sha256.Size]byte]packedEntry
	ids         []byte
	origins     []string
	originIndex map[string]int // into origins
}

type packedEntry struct {
	idStart, idEnd, origin int
	seconds                int64
	nanos                  int32
	revoked                bool
}

// A filter is a Bloom filter, with three bits set for each id that was ever revoked. With 100,000
// of those, about one other id in 2,000 has all of its bits among them.
type filter [1 << 16]atomic.Uint64

var filterSeed = maphash.MakeSeed()

func (f *filter) bitsFor(id string) (word *atomic.Uint64, bits uint64) {
	h := maphash.String(filterSeed, id)
	return &f[h>>48], 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63)
}

func keyOf(id string) [sha256.Size]byte {
	var room [128]byte // spares an allocation
	return sha256.Sum256(append(room[:0], id...))
}

func (t *table) revoked(id string) bool {
	f := t.filter.Load()
	if f == nil {
		return false
	}
	if word, bits := f.bitsFor(id); word.Load()&bits != bits {
		return false
	}
	key := keyOf(id)
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.entries[key].revoked
}

// get returns the zero entry for an id that has none.
func (t *table) get(id string) Entry {
	if r, ok := t.entries[keyOf(id)]; ok {
		return t.entry(id, r)
	}
	return Entry{}
}

func (t *table) entry(id string, r packedEntry) Entry {
	return Entry{id, r.revoked, time.Unix(r.seconds, int64(r.nanos)).UTC(), t.origins[r.origin]}
}

func (t *table) put(e Entry) {
	key := keyOf(e.ID)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.entries == nil {
		t.entries, t.originIndex = map[[sha256.Size]byte]packedEntry{}, map[string]int{}
	}
	r, known := t.entries[key]
	if !known {
		r.idStart, r.idEnd = len(t.ids), len(t.ids)+len(e.ID)
		t.ids = append(t.ids, e.ID...)
	}
	r.origin, known = t.originIndex[e.Origin]
	if !known {
		r.origin = len(t.origins)
		t.origins = append(t.origins, e.Origin)
		t.originIndex[e.Origin] = r.origin
	}
	r.seconds, r.nanos = e.At.Unix(), int32(e.At.Nanosecond())
	r.revoked = e.Revoked
	t.entries[key] = r
	if e.Revoked {
		if t.filter.Load() == nil {
			t.filter.Store(new(filter))
		}
		word, bits := t.filter.Load().bitsFor(e.ID)
		word.Or(bits)
	}
}

func (t *table) appendTo(entries []Entry) []Entry {
	for _, r := range t.entries {
		entries = append(entries, t.entry(string(t.ids[r.idStart:r.idEnd]), r))
	}
	return entries
}
