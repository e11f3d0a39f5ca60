// Package revocation is the set of revoked license ids, and of the suspensions
// and notices that webhooks bring. Start from [Load]. Package control
// distributes revocations to gateways that share no store.
//
// Each id has one entry, and the later of two entries wins. Lists from other
// nodes can therefore be merged in any order, and any number of times.
package revocation

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// An Entry says whether an id is revoked or has been restored.
type Entry struct {
	ID      string    `json:"id"`
	Revoked bool      `json:"revoked"`
	At      time.Time `json:"at"`
	// Origin says who made the change.
	Origin string `json:"origin,omitempty"`
}

// Supersedes reports whether e takes the place of old. At a tie, revoked wins.
func (e Entry) Supersedes(old Entry) bool {
	switch {
	case !e.At.Equal(old.At):
		return e.At.After(old.At)
	case e.Revoked != old.Revoked:
		return e.Revoked
	}
	return e.Origin > old.Origin // any rule will do that all nodes share
}

// A Store keeps entries through a restart.
type Store interface {
	// Revocations visits each entry once, in no order.
	Revocations(ctx context.Context, visit func(Entry)) error
	// PutRevocations stores each entry, unless a later one is stored for its id.
	PutRevocations(ctx context.Context, entries []Entry) error
	// DeleteRevocations removes each entry, unless a later one is stored for its id.
	DeleteRevocations(ctx context.Context, entries []Entry) error
}

// A Set is safe for concurrent use. [Set.Has] never waits for the store.
type Set struct {
	revocations table
	suspended   sync.Map // has the ids as its keys
	notices     sync.Map // a notice's or its issuer's id -> noticeTime
	epoch       atomic.Uint64

	mu      sync.Mutex
	store   Store
	entries map[string]Entry // the notices and suspensions
	unsaved []Entry
	count   int
	watcher func([]Change)
}

// A Change is an entry that has revoked or suspended a license, or undone that. Its ID is the license's.
type Change struct {
	Entry
	// Suspension is set if it concerns a suspension, and not a revocation.
	Suspension bool
	// Relayed is set if it came through [Set.MergeRemote].
	Relayed bool
	// Since is the date of the entry that it replaces, or zero.
	Since time.Time
}

// Watch has watcher called with each later change, once and in order. The set is
// locked during the call.
func (s *Set) Watch(watcher func([]Change)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watcher = watcher
}

// Load returns the set that is kept in store.
func Load(store Store) (*Set, error) {
	s := &Set{store: store, entries: map[string]Entry{}}
	return s, store.Revocations(context.Background(), func(e Entry) {
		// A store may have entries for both spellings of a token's id.
		e.ID = Canonical(e.ID)
		if e.Supersedes(s.get(e.ID)) {
			s.put(e)
		}
	})
}

// Has reports whether id, as [ParseID] gives it, is revoked.
func (s *Set) Has(id string) bool { return s.revocations.revoked(Canonical(id)) }

// A Status says whether a license may be used.
type Status int

// The statuses. A license that is both revoked and suspended is Revoked.
const (
	Active Status = iota
	Suspended
	Revoked
)

// Status returns that of id, as [ParseID] gives it. It takes no lock for
// nearly any id that was never revoked.
func (s *Set) Status(id string) Status {
	if s.Has(id) {
		return Revoked
	}
	if _, ok := s.suspended.Load(id); ok {
		return Suspended
	}
	return Active
}

// Len returns the number of revoked ids.
func (s *Set) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.count
}

// Entries returns the revocations, those of restored ids included, in no order.
func (s *Set) Entries() []Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.revocations.appendTo(nil)
}

// All returns [Set.Entries] with the notices and suspensions.
func (s *Set) All() []Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.revocations.appendTo(slices.Collect(maps.Values(s.entries)))
}

// Next returns the entry that would change id now, whatever the clock has done.
func (s *Set) Next(id string, revoked bool, origin string) Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	id = Canonical(id)
	at := time.Now().UTC().Truncate(time.Microsecond)
	if last := s.get(id).At; !at.After(last) {
		at = last.Add(time.Microsecond)
	}
	return Entry{id, revoked, at, origin}
}

// Merge puts entries into effect, and returns those that were new. After an
// error they are in effect all the same, and the next Merge tries again to store them.
func (s *Set) Merge(entries ...Entry) (applied []Entry, err error) { return s.merge(entries, false) }

// MergeRemote is [Set.Merge] for entries from another node.
func (s *Set) MergeRemote(entries []Entry) (applied []Entry, err error) {
	return s.merge(entries, true)
}

// batchSize is the most entries in one write. The store and the watcher take
// about 2 KB for each until the write is done.
const batchSize = 100_000

func (s *Set) merge(entries []Entry, relayed bool) (applied []Entry, err error) {
	if len(entries) <= batchSize {
		return s.mergeBatch(entries, relayed)
	}
	for batch := range slices.Chunk(entries, batchSize) {
		var more []Entry
		// Only the last error counts, since each write makes up for those that failed.
		more, err = s.mergeBatch(batch, relayed)
		applied = append(applied, more...)
	}
	return applied, err
}

func (s *Set) mergeBatch(entries []Entry, relayed bool) (applied []Entry, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var changes []Change
	for _, e := range entries {
		e.ID = Canonical(e.ID)
		old := s.get(e.ID)
		if !e.Supersedes(old) {
			continue
		}
		s.put(e)
		applied = append(applied, e)
		c := Change{Entry: e, Relayed: relayed, Since: old.At}
		c.ID, c.Suspension = strings.CutPrefix(e.ID, suspensionPrefix)
		if s.watcher != nil && e.Revoked != old.Revoked && IsLicense(c.ID) {
			changes = append(changes, c)
		}
	}
	if changes != nil {
		defer s.watcher(changes) // after the store, which matters more
	}
	s.unsaved = append(s.unsaved, applied...)
	if s.unsaved != nil {
		if err = s.store.PutRevocations(context.Background(), s.unsaved); err == nil {
			s.unsaved = nil
		}
	}
	return applied, err
}

func (s *Set) get(id string) Entry {
	if IsLicense(id) {
		return s.revocations.get(id)
	}
	return s.entries[id]
}

func (s *Set) put(e Entry) {
	if IsLicense(e.ID) {
		switch was := s.Has(e.ID); {
		case e.Revoked && !was:
			s.count++
		case !e.Revoked && was:
			s.count--
		}
		s.revocations.put(e)
		return
	}
	s.entries[e.ID] = e
	switch id, suspension := strings.CutPrefix(e.ID, suspensionPrefix); {
	case strings.HasPrefix(e.ID, noticePrefix):
		s.indexNotice(e)
	case suspension && e.Revoked:
		s.suspended.Store(id, nil)
	case suspension:
		s.suspended.Delete(id)
	}
}
