// Package anomaly notices a provider key that is used too often, or that
// suddenly costs much more than it did. Start from [New].
package anomaly

import (
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// Rules say what is unusual.
type Rules struct {
	// RequestsPerMinute is the most that a key admits in any 60 seconds. 0 is off.
	RequestsPerMinute int
	// SpikeFactor is how many times its average a key may cost in a minute. 0 is off.
	SpikeFactor float64
	// SpikeFloor is the cost of a minute up to which nothing is a spike.
	SpikeFloor usd.Amount
	// UnknownKey and AfterExhaustion say whether the vault raises an alert for a
	// key id that it does not hold, and for a request that a spent budget rejects.
	UnknownKey, AfterExhaustion bool
}

// DefaultRules returns the rules that hold unless others are set.
func DefaultRules() Rules {
	return Rules{RequestsPerMinute: 100, SpikeFactor: 10, SpikeFloor: 10 * usd.Dollar, UnknownKey: true, AfterExhaustion: true}
}

// history is the number of a key's minutes with a cost that make its average.
const history = 60

// A Watch is safe for concurrent use. It remembers each key until [Watch.Forget].
type Watch struct {
	rules Rules
	mu    sync.Mutex
	keys  map[string]*activity
}

type activity struct {
	admitted []time.Time // in the last minute, oldest first
	told     time.Time   // when a throttle was last reported as the first

	began  time.Time // of the current minute
	cost   usd.Amount
	spiked bool
	past   []usd.Amount
}

// New returns a watch that has seen nothing.
func New(rules Rules) *Watch { return &Watch{rules: rules, keys: map[string]*activity{}} }

func (w *Watch) of(key string) *activity {
	if w.keys[key] == nil {
		w.keys[key] = &activity{}
	}
	return w.keys[key]
}

// Request counts a request, unless it has to wait for retryAfter. first is set
// for at most one throttled request a minute.
func (w *Watch) Request(key string, now time.Time) (retryAfter time.Duration, first bool) {
	if w.rules.RequestsPerMinute <= 0 {
		return 0, false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	a := w.of(key)
	for len(a.admitted) > 0 && now.Sub(a.admitted[0]) >= time.Minute {
		a.admitted = a.admitted[1:]
	}
	if len(a.admitted) < w.rules.RequestsPerMinute {
		a.admitted = append(a.admitted, now)
		return 0, false
	}
	first = now.Sub(a.told) >= time.Minute
	if first {
		a.told = now
	}
	return time.Minute - now.Sub(a.admitted[0]), first
}

// Cost adds to the key's current minute, and reports, once, that the minute has
// become a spike. Idle minutes are no part of the average, and in a key's first
// minute only the floor counts.
func (w *Watch) Cost(key string, cost usd.Amount, now time.Time) (spike bool) {
	if w.rules.SpikeFactor <= 0 || cost <= 0 {
		return false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	a := w.of(key)
	if now.Sub(a.began) >= time.Minute {
		if a.cost > 0 {
			a.past = append(a.past[max(len(a.past)+1-history, 0):], a.cost)
		}
		a.began = now
		a.cost = 0
		a.spiked = false
	}
	a.cost = min(a.cost+min(cost, usd.Max), usd.Max)
	if a.spiked || a.cost <= w.rules.SpikeFloor {
		return false
	}
	var sum float64
	for _, minute := range a.past {
		sum += float64(minute)
	}
	a.spiked = float64(a.cost) > w.rules.SpikeFactor*sum/float64(max(len(a.past), 1))
	return a.spiked
}

// Forget drops all that is known of a key.
func (w *Watch) Forget(key string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.keys, key)
}
