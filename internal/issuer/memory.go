package issuer

import (
	"encoding/json"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/verify"
)

// negativeShare is the part of the bound, as a divisor, that goes to the negative cache.
const negativeShare = 16

// Memory is the cache that all sources of a process share. Genuine keys and
// all others are kept apart, so that made-up keys cannot push customers out.
type Memory struct {
	Positive *cache.Memory
	Negative *cache.Memory
}

// NewMemory returns caches that together hold about maxBytes.
func NewMemory(maxBytes int64) (*Memory, error) {
	positive, err := cache.NewMemory(maxBytes - maxBytes/negativeShare)
	if err != nil {
		return nil, err
	}
	negative, err := cache.NewMemory(maxBytes / negativeShare)
	if err != nil {
		positive.Close()
		return nil, err
	}
	return &Memory{positive, negative}, nil
}

// Resize changes the bound.
func (m *Memory) Resize(maxBytes int64) {
	m.Positive.Resize(maxBytes - maxBytes/negativeShare)
	m.Negative.Resize(maxBytes / negativeShare)
}

// Cached returns the entry under id in either cache, or the zero value.
func Cached[Entry cache.Item](m *Memory, id cache.Digest) Entry {
	entry, ok := m.Positive.Get(id).(Entry)
	if !ok {
		entry, _ = m.Negative.Get(id).(Entry)
	}
	return entry
}

// Bytes returns the estimated size of both caches.
func (m *Memory) Bytes() int64 { return m.Positive.Bytes() + m.Negative.Bytes() }

// Close frees both caches.
func (m *Memory) Close() {
	m.Positive.Close()
	m.Negative.Close()
}

// Scope joins the settings that a cached result depends on into one
// unambiguous text.
func Scope(parts ...string) string {
	text, _ := json.Marshal(parts) // strings always encode
	return string(text)
}

// Fingerprints identifies a list of keys within a [Scope].
func Fingerprints(keys []verify.PublicKey) string {
	var prints []string
	for _, key := range keys {
		prints = append(prints, key.Fingerprint())
	}
	return Scope(prints...)
}
