// Package cache remembers what was learned about license keys without keeping
// the keys. [Memory] is bounded by bytes and may forget anything at any time.
// [Records] lasts, and seals each record so that only someone with both the
// gateway's secret and the license key can find or read it.
package cache

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/dgraph-io/ristretto/v2"
)

// A Digest stands in for a license key, or names a scope.
type Digest [sha256.Size]byte

// Sum returns the digest of text.
func Sum(text string) Digest {
	return sha256.Sum256(unsafe.Slice(unsafe.StringData(text), len(text))) // read only, so no copy
}

// In returns the digest under which d is kept within scope, so that sources
// which trust different issuers can share one [Memory].
func (d Digest) In(scope Digest) Digest {
	subtle.XORBytes(d[:], d[:], scope[:])
	return d
}

// An Item is anything that a [Memory] can hold.
type Item interface {
	// Size estimates the bytes that the item keeps alive.
	Size() int64
}

// entryOverhead is what an entry and ristretto's two maps spend on each item.
const entryOverhead = 224

type entry struct {
	digest Digest // ristretto compares only 64 bits of it
	item   Item
}

// Memory is a concurrent cache that prefers the items used most often.
type Memory struct {
	items *ristretto.Cache[uint64, *entry]

	mu     sync.RWMutex // ristretto panics if a read or a write races with Close
	closed bool

	hits, misses atomic.Int64
}

// NewMemory returns a cache that holds about maxBytes. Close it when done.
func NewMemory(maxBytes int64) (*Memory, error) {
	const countersPerItem, typicalItem = 10, 512
	items, err := ristretto.NewCache(&ristretto.Config[uint64, *entry]{
		NumCounters:        max(maxBytes/typicalItem, 100) * countersPerItem,
		MaxCost:            maxBytes,
		BufferItems:        512, // each full buffer wakes a goroutine, which costs more than a Get
		IgnoreInternalCost: true,
	})
	if err != nil {
		return nil, err
	}
	return &Memory{items: items}, nil
}

// Get returns the item kept under d, or nil.
func (m *Memory) Get(d Digest) Item {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if e, ok := m.items.Get(slot(d)); ok && e.digest == d {
		m.hits.Add(1)
		return e.item
	}
	m.misses.Add(1)
	return nil
}

// Hits returns how often Get has found an item.
func (m *Memory) Hits() int64 { return m.hits.Load() }

// Misses returns how often Get has found none.
func (m *Memory) Misses() int64 { return m.misses.Load() }

// Set keeps item under d for ttl, or with no time limit if ttl is 0. When it
// returns, Get gives either this item or nothing, never an older one. Calls
// for one digest must not overlap.
func (m *Memory) Set(d Digest, item Item, ttl time.Duration) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if !m.closed {
		m.items.SetWithTTL(slot(d), &entry{d, item}, item.Size()+entryOverhead, ttl)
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

func slot(d Digest) uint64 { return binary.LittleEndian.Uint64(d[:]) }
