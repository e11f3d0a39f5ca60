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

// historyMinutes is the number of a key's minutes with a cost that make its average.
const historyMinutes = 60

// A Detector is safe for concurrent use. It remembers each key until [Detector.Forget].
type Detector struct {
	rules Rules
	mu    sync.Mutex
	keys  map[string]*activity
}

type activity struct {
	admitted   []time.Time // in the last minute, oldest first
	reportedAt time.Time   // when a throttle was last reported as the first

	minuteStart time.Time // of the current minute
	cost        usd.Amount
	spiked      bool
	past        []usd.Amount
}

// New returns a watch that has seen nothing.
func New(rules Rules) *Detector { return &Detector{rules: rules, keys: map[string]*activity{}} }

func (d *Detector) activityOf(key string) *activity {
	if d.keys[key] == nil {
		d.keys[key] = &activity{}
	}
	return d.keys[key]
}

// Request counts a request, unless it has to wait for retryAfter. first is set
// for at most one throttled request a minute.
func (d *Detector) Request(key string, now time.Time) (retryAfter time.Duration, first bool) {
	if d.rules.RequestsPerMinute <= 0 {
		return 0, false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.activityOf(key)
	for len(a.admitted) > 0 && now.Sub(a.admitted[0]) >= time.Minute {
		a.admitted = a.admitted[1:]
	}
	if len(a.admitted) < d.rules.RequestsPerMinute {
		a.admitted = append(a.admitted, now)
		return 0, false
	}
	first = now.Sub(a.reportedAt) >= time.Minute
	if first {
		a.reportedAt = now
	}
	return time.Minute - now.Sub(a.admitted[0]), first
}

// Cost adds to the key's current minute, and reports, once, that the minute has
// become a spike. Idle minutes are no part of the average, and in a key's first
// minute only the floor counts.
func (d *Detector) Cost(key string, cost usd.Amount, now time.Time) (spike bool) {
	if d.rules.SpikeFactor <= 0 || cost <= 0 {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.activityOf(key)
	if now.Sub(a.minuteStart) >= time.Minute {
		if a.cost > 0 {
			a.past = append(a.past[max(len(a.past)+1-historyMinutes, 0):], a.cost)
		}
		a.minuteStart = now
		a.cost = 0
		a.spiked = false
	}
	a.cost = min(a.cost+min(cost, usd.Max), usd.Max)
	if a.spiked || a.cost <= d.rules.SpikeFloor {
		return false
	}
	var sum float64
	for _, minute := range a.past {
		sum += float64(minute)
	}
	a.spiked = float64(a.cost) > d.rules.SpikeFactor*sum/float64(max(len(a.past), 1))
	return a.spiked
}

// Forget drops all that is known of a key.
func (d *Detector) Forget(key string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.keys, key)
}
