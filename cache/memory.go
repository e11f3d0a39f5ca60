// Package cache remembers what was learned about license keys without keeping
// the keys. [Memory] is bounded by bytes and may forget anything at any time.
// [Records] lasts, and seals each record so that only someone with both the
// gateway's secret and the license key can find or read it.
package cache

import (
	"crypto/sha256"
	"encoding/binary"
	"time"
	"unsafe"

	"github.com/dgraph-io/ristretto/v2"
	"github.com/puzpuzpuz/xsync/v4"
)

// A Digest stands in for a license key, or names a scope.
type Digest [sha256.Size]byte

// Sum returns the digest of text.
func Sum(text string) Digest {
	return sha256.Sum256(unsafe.Slice(unsafe.StringData(text), len(text))) // read only, so no copy
}

// In returns the digest under which d is kept within scope, so that sources
// which trust different issuers can share one [Memory]. No two pairs give the
// same result, even if a client chooses both parts, so calls can be chained.
func (d Digest) In(scope Digest) Digest {
	var pair [2 * sha256.Size]byte
	copy(pair[:], scope[:])
	copy(pair[sha256.Size:], d[:])
	return sha256.Sum256(pair[:])
}

// An Item is anything that a [Memory] can hold.
type Item interface {
	// Size estimates the bytes that the item keeps alive.
	Size() int64
}

// entryOverhead is what ristretto's two maps spend on each item, once items have come and gone.
const entryOverhead = 208

// An entry lies in ristretto's map itself, which saves a trip to main memory.
type entry struct {
	rest [sha256.Size - slotSize]byte // of the digest, since ristretto compares only the slot
	item Item
}

const slotSize = 8

func slot(d Digest) uint64 { return binary.LittleEndian.Uint64(d[:]) }

func rest(d Digest) [sha256.Size - slotSize]byte { return [sha256.Size - slotSize]byte(d[slotSize:]) }

// Memory is a concurrent cache that prefers the items used most often.
type Memory struct {
	items *ristretto.Cache[uint64, entry]

	mu     *xsync.RBMutex // ristretto panics if a read or a write races with Close
	closed bool

	hits, misses *xsync.Counter
}

// NewMemory returns a cache that holds about maxBytes. Close it when done.
func NewMemory(maxBytes int64) (*Memory, error) {
	const countersPerItem, typicalItem = 10, 512
	items, err := ristretto.NewCache(&ristretto.Config[uint64, entry]{
		NumCounters:        max(maxBytes/typicalItem, 100) * countersPerItem,
		MaxCost:            maxBytes,
		BufferItems:        512, // each full buffer wakes a goroutine, which costs more than a Get
		IgnoreInternalCost: true,
	})
	if err != nil {
		return nil, err
	}
	return &Memory{items: items, mu: xsync.NewRBMutex(), hits: xsync.NewCounter(), misses: xsync.NewCounter()}, nil
}

// Get returns the item kept under d, or nil.
func (m *Memory) Get(d Digest) Item {
	defer m.mu.RUnlock(m.mu.RLock())
	if e, ok := m.items.Get(slot(d)); ok && e.rest == rest(d) {
		m.hits.Inc()
		return e.item
	}
	m.misses.Inc()
	return nil
}

// Hits returns how often Get has found an item.
func (m *Memory) Hits() int64 { return m.hits.Value() }

// Misses returns how often Get has found none.
func (m *Memory) Misses() int64 { return m.misses.Value() }

// Set keeps item under d for ttl, or with no time limit if ttl is 0. When it
// returns, Get gives either this item or nothing, never an older one. Calls
// for one digest must not overlap.
func (m *Memory) Set(d Digest, item Item, ttl time.Duration) {
	defer m.mu.RUnlock(m.mu.RLock())
	if !m.closed {
		m.items.SetWithTTL(slot(d), entry{rest(d), item}, item.Size()+entryOverhead, ttl)
		m.items.Wait()
	}
}

// Resize changes the bound.
func (m *Memory) Resize(maxBytes int64) { m.items.UpdateMaxCost(maxBytes) }

// Bytes returns the estimated size of what is held.
func (m *Memory) Bytes() int64 { return m.items.MaxCost() - m.items.RemainingCost() }

// Close frees the cache. After it, Get finds nothing and Set does nothing.
func (m *Memory) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	m.items.Close()
}
