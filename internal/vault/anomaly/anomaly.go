// Package anomaly notices a provider key that is used too often, or that
// suddenly costs much more than it did, and names the license that is the cause.
// Start from [New].
package anomaly

import (
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// Rules say what is unusual.
type Rules struct {
	// RequestsPerMinute is what the licenses on a key share in any 60 seconds. 0 is off.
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

type request struct {
	at      time.Time
	license string
}

type activity struct {
	admitted []request      // in the last minute, oldest first
	counts   map[string]int // of admitted, by license

	minuteStart time.Time // of the current minute
	cost        usd.Amount
	costs       map[string]usd.Amount // the parts of cost, by license
	highest     usd.Amount            // of costs
	// blamed has the licenses whose spike this minute had, and "" if it was the key's. Each is reported once.
	blamed map[string]bool
	past   []usd.Amount
	// spike is the cost of the latest minute that had one, until [Detector.Accept].
	spike usd.Amount
}

// New returns a detector that has seen nothing.
func New(rules Rules) *Detector { return &Detector{rules: rules, keys: map[string]*activity{}} }

func (d *Detector) activityOf(key string) *activity {
	if d.keys[key] == nil {
		d.keys[key] = &activity{counts: map[string]int{}}
	}
	return d.keys[key]
}

// Request counts a license's request, unless it has to wait for retryAfter.
//
// A license that is alone may take all of a key's limit. One that comes later
// still gets an equal share, so the key can pass its limit, by as much again at
// most, until the first one's requests are a minute old.
func (d *Detector) Request(key, license string, now time.Time) (retryAfter time.Duration) {
	limit := d.rules.RequestsPerMinute
	if limit <= 0 {
		return 0
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.activityOf(key)
	a.expire(now)
	own, total := a.counts[license], len(a.admitted)
	if withinShare := own*len(a.counts) < limit; total >= limit && (!withinShare || total-limit >= limit) {
		return time.Minute - now.Sub(a.admitted[0].at)
	}
	a.admitted = append(a.admitted, request{now, license})
	a.counts[license]++
	return 0
}

func (a *activity) expire(now time.Time) {
	for len(a.admitted) > 0 && now.Sub(a.admitted[0].at) >= time.Minute {
		license := a.admitted[0].license
		a.admitted = a.admitted[1:]
		a.counts[license]--
		if a.counts[license] == 0 {
			delete(a.counts, license)
		}
	}
}

// A Spike is a minute that costs far more than a key's average.
type Spike struct {
	// License has caused it alone. It is "" if it is a spike even without the license that spent most.
	License string
}

// Cost adds to the key's current minute, and reports, once, that the minute has
// become a spike. Idle minutes are no part of the average, and in a key's first
// minute only the floor counts.
func (d *Detector) Cost(key, license string, cost usd.Amount, now time.Time) *Spike {
	if d.rules.SpikeFactor <= 0 || cost <= 0 {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.activityOf(key)
	if now.Sub(a.minuteStart) >= time.Minute {
		a.startMinute(now, d.rules.SpikeFloor/100)
	}
	cost = min(cost, usd.Max-a.cost)
	a.cost += cost
	a.costs[license] += cost
	a.highest = max(a.highest, a.costs[license])
	isSpike := func(cost usd.Amount) bool {
		return cost > d.rules.SpikeFloor && float64(cost) > d.rules.SpikeFactor*a.average()
	}
	switch {
	case !a.blamed[license] && isSpike(a.costs[license]):
		a.blamed[license] = true
		return &Spike{license}
	case !a.blamed[""] && isSpike(a.cost-a.highest):
		a.blamed[""] = true
		return &Spike{}
	}
	return nil
}

// startMinute keeps a spike out of the average, where it would hide the next one.
func (a *activity) startMinute(now time.Time, least usd.Amount) {
	usual := a.cost
	for license := range a.blamed {
		a.spike = a.cost
		usual -= a.costs[license]
	}
	if !a.blamed[""] {
		a.remember(usual, least)
	}
	a.minuteStart = now
	a.cost = 0
	a.highest = 0
	a.costs = map[string]usd.Amount{}
	a.blamed = map[string]bool{}
}

// remember leaves out a minute of least or less, so that a trickle of tiny calls cannot pull the average down.
func (a *activity) remember(minute, least usd.Amount) {
	if minute > least {
		a.past = append(a.past[max(len(a.past)+1-historyMinutes, 0):], minute)
	}
}

func (a *activity) average() float64 {
	var sum float64
	for _, minute := range a.past {
		sum += float64(minute)
	}
	return sum / float64(max(len(a.past), 1))
}

// Accept counts a key's latest spike in its average, since the operator has found it in order.
func (d *Detector) Accept(key string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.activityOf(key)
	if len(a.blamed) > 0 {
		a.spike = a.cost
	}
	a.remember(a.spike, 0)
	a.spike = 0
}

// Forget drops all that is known of a key.
func (d *Detector) Forget(key string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.keys, key)
}
