// Package scrub removes provider keys from text, headers and streams: the
// keys that a Set holds, and anything shaped like a well-known key.
//
// The shapes are sk-proj-, sk-svcacct-, sk-admin-, sk-ant-api, sk-ant-admin,
// sk-ant-oat or AQ. and 40 or more characters; AIza and exactly 35; and older
// sk- keys with the marker T3BlbkFJ.
package scrub

import (
	"crypto/rand"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"

	"github.com/tollgate-gateway/tollgate/internal/vault/locked"
)

const (
	// Redacted replaces a key. It is safe inside a JSON string and a header value.
	Redacted = "[REDACTED]"
	// MinKey is the shortest key: a shorter one would match ordinary words.
	MinKey = 8
	// MaxKey is the longest key.
	MaxKey = 1024

	// minPrefixMatch is the length from which the start of a held key counts as the
	// key, for servers that quote a truncated one.
	minPrefixMatch = 32
	// isEnd is the bit of a tag that marks a whole key.
	isEnd = 1
)

// ErrClosed ends a stream whose Set can no longer recognize its keys.
var ErrClosed = errors.New("the scrubber is closed")

// Set recognizes keys without keeping their text. It keeps a seeded hash, a
// tag, of every prefix of every key. Tags give a key away to whoever can read
// them with the seed, so both stay in locked memory, like the master key.
//
// The zero Set holds no keys. A Set is safe for concurrent use.
type Set struct {
	mu     sync.RWMutex
	closed bool
	keys   []*Entry
	region *locked.Region // the seed, then tags, then table
	seed   []uint64       // one word
	tags   []uint64       // each key's tags, in the order of keys
	table  []uint64       // the tags by open addressing; 0 is a free slot
}

// Entry is the handle of a key in a Set.
type Entry struct{ length int }

// step extends a prefix's tag by one byte. The result is never 0 and has
// isEnd clear. Case is ignored, because HTTP changes it in header names.
func step(tag uint64, c byte) uint64 {
	if 'A' <= c && c <= 'Z' {
		c += 'a' - 'A'
	}
	hi, lo := bits.Mul64(tag^(uint64(c)+1)*0x9e3779b97f4a7c15, 0xe7037ed1a0b428db)
	return (hi^lo)&^isEnd | 2
}

// slot finds the tag, or the free slot where it belongs.
func (s *Set) slot(tag uint64) *uint64 {
	mask := uint64(len(s.table) - 1)
	for i := tag >> 32; ; i++ {
		if at := &s.table[i&mask]; *at == 0 || *at&^isEnd == tag {
			return at
		}
	}
}

// Add starts removing key. It keeps no reference to the slice.
func (s *Set) Add(key []byte) (*Entry, error) {
	if len(key) < MinKey || len(key) > MaxKey {
		return nil, fmt.Errorf("a key has %d to %d characters, and this one has %d", MinKey, MaxKey, len(key))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, ErrClosed
	}
	count := len(s.tags) + len(key)
	slots := max(256, 1<<bits.Len(uint(2*count)))
	region, err := locked.New(8 * (1 + count + slots))
	if err != nil {
		return nil, err
	}
	words := region.Words()
	if s.region == nil {
		rand.Read(region.Bytes()[:8])
	}
	copy(words, s.seed)
	tags := words[1 : 1 : 1+count]
	tags = append(tags, s.tags...)
	tag := words[0]
	for _, c := range key {
		tag = step(tag, c)
		tags = append(tags, tag)
	}
	tags[count-1] |= isEnd

	s.region.Free()
	s.region = region
	s.seed = words[:1]
	s.tags = tags
	s.table = words[1+count:][:slots]
	held := &Entry{length: len(key)}
	s.keys = append(s.keys, held)
	s.index()
	return held, nil
}

// Remove wipes what the Set knows of a key.
func (s *Set) Remove(held *Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at := 0
	for i, k := range s.keys {
		if k == held {
			s.tags = slices.Delete(s.tags, at, at+k.length) // zeroes the tail
			s.keys = slices.Delete(s.keys, i, i+1)
			s.index()
			return
		}
		at += k.length
	}
}

// index rebuilds the table. A tag is stored with isEnd if a key ends there,
// and once more, as its step by 0, if a longer key also passes through.
func (s *Set) index() {
	clear(s.table)
	for _, tag := range s.tags {
		*s.slot(tag &^ isEnd) |= tag
	}
	for _, tag := range s.tags {
		if tag&isEnd == 0 && *s.slot(tag)&isEnd != 0 {
			*s.slot(step(tag, 0)) = step(tag, 0)
		}
	}
}

// Close wipes the Set. Its readers then fail, and its other methods return
// nothing of their input.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.region.Free()
	s.closed = true
	s.keys, s.region, s.seed, s.tags, s.table = nil, nil, nil, nil, nil
}

// matchKnown matches the Set's keys at the start of text.
func (s *Set) matchKnown(text []byte, esc escaping) (m match) {
	if len(s.keys) == 0 {
		return m
	}
	tag := s.seed[0]
	for at, depth := 0, 1; ; depth++ {
		c, n := m.next(text[at:], esc)
		if n == 0 || c == 0 {
			return m
		}
		tag = step(tag, c)
		found := *s.slot(tag)
		if found == 0 {
			return m
		}
		at += n
		if found&isEnd != 0 || depth >= minPrefixMatch {
			m.length = at
		}
		if found&isEnd != 0 && *s.slot(step(tag, 0)) == 0 {
			return m
		}
	}
}
