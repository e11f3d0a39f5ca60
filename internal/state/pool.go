package state

import "sync"

// A pool shares one value for each key among its users, and counts them. That is
// how a value outlasts a reload: Caddy starts the new configuration before it
// cleans up the old. The zero value is empty.
type pool[K comparable, V any] struct {
	mu      sync.Mutex
	entries map[K]*pooled[V]
}

type pooled[V any] struct {
	value V
	users int
}

// acquire returns key's value, which create makes if there is none.
func (p *pool[K, V]) acquire(key K, create func() V) V {
	value, _ := p.tryAcquire(key, func() (V, error) { return create(), nil })
	return value
}

// tryAcquire is for a create that can fail. After an error there is nothing to release.
func (p *pool[K, V]) tryAcquire(key K, create func() (V, error)) (V, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.entries == nil {
		p.entries = map[K]*pooled[V]{}
	}
	if p.entries[key] == nil {
		value, err := create()
		if err != nil {
			return value, err
		}
		p.entries[key] = &pooled[V]{value: value}
	}
	p.entries[key].users++
	return p.entries[key].value, nil
}

// release undoes one acquire. For the last user it calls retire, with the pool
// locked. If retire reports false, the value stays for a later acquire or evict.
func (p *pool[K, V]) release(key K, retire func(V) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.entries[key]
	e.users--
	if e.users == 0 && retire(e.value) {
		delete(p.entries, key)
	}
}

// evict offers a value that has no users to retire again, and reports whether it is still waiting.
func (p *pool[K, V]) evict(key K, retire func(V) bool) (waiting bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.entries[key]
	if e == nil || e.users > 0 {
		return false
	}
	if !retire(e.value) {
		return true
	}
	delete(p.entries, key)
	return false
}

// all yields the values, with the pool locked.
func (p *pool[K, V]) all(yield func(V) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range p.entries {
		if !yield(e.value) {
			return
		}
	}
}
