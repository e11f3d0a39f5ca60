package issuer

import (
	"encoding/json"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/verify"
)

// strangersShare is the part of the bound, as a divisor, that goes to keys
// which nobody vouches for.
const strangersShare = 16

// Memory is the cache that all sources of a process share. It has two parts,
// so that made-up keys cannot push customers out.
type Memory struct {
	Positive *cache.Memory
	Negative *cache.Memory
}

// NewMemory returns caches that together hold about maxBytes.
func NewMemory(maxBytes int64) (*Memory, error) {
	genuine, err := cache.NewMemory(maxBytes - maxBytes/strangersShare)
	if err != nil {
		return nil, err
	}
	strangers, err := cache.NewMemory(maxBytes / strangersShare)
	if err != nil {
		genuine.Close()
		return nil, err
	}
	return &Memory{genuine, strangers}, nil
}

// Resize changes the bound.
func (m *Memory) Resize(maxBytes int64) {
	m.Positive.Resize(maxBytes - maxBytes/strangersShare)
	m.Negative.Resize(maxBytes / strangersShare)
}

// Close frees both caches.
func (m *Memory) Close() {
	m.Positive.Close()
	m.Negative.Close()
}

// LicenseSize estimates the bytes that lic keeps alive. Entitlements count in
// full, although licenses with the same ones share them.
func LicenseSize(lic *verify.License) int64 {
	if lic == nil {
		return 0
	}
	return 272 + int64(len(lic.Entitlements.String()))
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
