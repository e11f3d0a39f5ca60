// Package streams keeps track of responses that may go on for ever, so that
// they can be cut when their license ends. Start from [Registry.Add].
package streams

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// SweepEvery is how often [Registry.Sweep] is to be called.
const SweepEvery = 250 * time.Millisecond

// A Stream is a response in flight.
type Stream interface {
	// Review ends the stream if its license no longer allows it. It must not
	// block, and may be called once more after the stream was removed.
	Review(now time.Time)
}

// A Registry is safe for concurrent use. The zero value is empty.
type Registry struct {
	parts [16]Part
}

// A Part holds some of a registry's streams.
type Part struct {
	mu      sync.Mutex
	streams map[Stream]struct{}
}

// Add has s reviewed until it is removed from the part that is returned.
func (r *Registry) Add(s Stream) *Part {
	p := &r.parts[rand.N(len(r.parts))]
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.streams == nil {
		p.streams = map[Stream]struct{}{}
	}
	p.streams[s] = struct{}{}
	return p
}

// Remove undoes [Registry.Add].
func (p *Part) Remove(s Stream) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.streams, s)
}

// Sweep reviews every stream. One sweep runs at a time.
func (r *Registry) Sweep() {
	for i := range r.parts {
		p := &r.parts[i]
		p.mu.Lock()
		open := slices.Collect(maps.Keys(p.streams))
		p.mu.Unlock()
		now := time.Now()
		for _, s := range open {
			s.Review(now)
		}
	}
}

// Len returns the number of streams.
func (r *Registry) Len() (n int) {
	for i := range r.parts {
		p := &r.parts[i]
		p.mu.Lock()
		n += len(p.streams)
		p.mu.Unlock()
	}
	return n
}
