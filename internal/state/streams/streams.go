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
	// Recheck ends the stream if its license no longer allows it. It must not
	// block, and may be called once more after the stream was removed.
	Recheck(now time.Time)
}

// A Registry is safe for concurrent use. The zero value is empty.
type Registry struct {
	shards [16]Shard
}

// A Shard holds some of a registry's streams.
type Shard struct {
	mu      sync.Mutex
	streams map[Stream]struct{}
}

// Add has s rechecked until it is removed from the shard that is returned.
func (r *Registry) Add(s Stream) *Shard {
	p := &r.shards[rand.N(len(r.shards))]
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.streams == nil {
		p.streams = map[Stream]struct{}{}
	}
	p.streams[s] = struct{}{}
	return p
}

// Remove undoes [Registry.Add].
func (p *Shard) Remove(s Stream) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.streams, s)
}

// Sweep rechecks every stream. One sweep runs at a time.
func (r *Registry) Sweep() {
	for i := range r.shards {
		p := &r.shards[i]
		p.mu.Lock()
		open := slices.Collect(maps.Keys(p.streams))
		p.mu.Unlock()
		now := time.Now()
		for _, s := range open {
			s.Recheck(now)
		}
	}
}

// Len returns the number of streams.
func (r *Registry) Len() (n int) {
	for i := range r.shards {
		p := &r.shards[i]
		p.mu.Lock()
		n += len(p.streams)
		p.mu.Unlock()
	}
	return n
}
