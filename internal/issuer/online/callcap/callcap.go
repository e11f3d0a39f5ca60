// Package callcap limits the calls made to one issuer account, so that
// made-up keys can neither use up its rate limit nor crowd out customers.
// Start from [New] and [Cap.Acquire].
//
// Within each window, unknown keys get at most half of the calls and never the
// last tenth; one address gets at most half of what the others have left.
// Background refreshes get at most three quarters. One license gets at most a
// quarter, and only its first few calls reach into the last quarter. Optional
// calls get at most a quarter, never the last, and half of a license's share.
package callcap

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/peers"
)

// A Window allows Calls calls in any span of Period.
type Window struct {
	Calls  int
	Period time.Duration
}

// A Lane is a class of calls.
type Lane int

// The lanes.
const (
	Unknown    Lane = iota // a request waits, with a key not known to be good
	Known                  // a request waits, with a key that was good
	Background             // a refresh; nobody waits
	Optional               // a request waits, but an earlier answer would do
	lanes
)

const (
	maxWaiting           = 1024
	maxWaitingPerAddress = 128
	guaranteedCalls      = 4 // for each license, enough for most look-ups
	firstPause           = time.Second
	longestPause         = 8 * time.Second
)

// A Busy error means that no call may be made now.
type Busy struct {
	Reason     string
	RetryAfter time.Duration
}

func (b *Busy) Error() string { return b.Reason }

// A Cap is safe for concurrent use.
type Cap struct {
	mu       sync.Mutex
	windows  []*window
	inFlight map[netip.Prefix]int // calls in the Unknown lane, whose keys may yet prove genuine
	waiting  map[netip.Prefix]int
	waiters  int
	changed  chan struct{}

	pausedUntil   time.Time
	pause         time.Duration // non-zero while the issuer is unreachable
	trialInFlight bool          // the one call that tests the issuer after a pause
}

type window struct {
	Window
	calls     []*Permit // oldest first
	byLane    [lanes]int
	byAddress map[netip.Prefix]int
	byLicense map[string]int
}

// A Permit allows one call. [Permit.Done] or [Permit.Cancel] must follow.
type Permit struct {
	owner   *Cap
	at      time.Time
	lane    Lane
	address netip.Prefix
	license string
	trial   bool
}

// New returns a cap that holds to all of windows.
func New(windows ...Window) *Cap {
	c := &Cap{inFlight: map[netip.Prefix]int{}, waiting: map[netip.Prefix]int{}, changed: make(chan struct{})}
	for _, w := range windows {
		c.windows = append(c.windows, &window{Window: w, byAddress: map[netip.Prefix]int{}, byLicense: map[string]int{}})
	}
	return c
}

// Acquire returns a permit for one call, or a [*Busy] error. who is whose share it
// comes from: the client's address in the [Unknown] lane, and otherwise any name for
// the license, or "" for none. With wait it waits for room until ctx ends.
// Without, it waits only for calls from the same address, which give their share
// back if their keys prove genuine.
func (c *Cap) Acquire(ctx context.Context, lane Lane, who string, wait bool) (*Permit, error) {
	p := &Permit{owner: c, lane: lane}
	if lane == Unknown {
		p.address = peers.Network(who)
	} else {
		p.license = who
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		busy := c.admit(p, time.Now())
		if busy == nil {
			return p, nil
		}
		mayGetShare := lane == Unknown && c.pause == 0 && c.inFlight[p.address] > 0 &&
			c.waiters < maxWaiting && c.waiting[p.address] < maxWaitingPerAddress
		if !wait && !mayGetShare || !c.sleep(ctx, p.address, busy.RetryAfter) {
			return nil, busy
		}
	}
}

// sleep releases the lock until something changes, and reports whether ctx is still live.
func (c *Cap) sleep(ctx context.Context, address netip.Prefix, longest time.Duration) bool {
	changed := c.changed
	c.waiters++
	add(c.waiting, address, 1)
	c.mu.Unlock()
	select {
	case <-changed:
	case <-time.After(longest):
	case <-ctx.Done():
	}
	c.mu.Lock()
	c.waiters--
	add(c.waiting, address, -1)
	return ctx.Err() == nil
}

func (c *Cap) admit(p *Permit, now time.Time) *Busy {
	if now.Before(c.pausedUntil) || c.trialInFlight {
		return &Busy{"calls to the issuer are paused after a failure", max(c.pausedUntil.Sub(now), time.Second)}
	}
	for _, w := range c.windows {
		w.expire(now)
		if !w.hasRoom(p) {
			return &Busy{"the cap on calls to the issuer is reached", w.calls[0].at.Add(w.Period).Sub(now)}
		}
	}
	p.at = now
	p.trial = c.pause != 0
	c.trialInFlight = p.trial
	for _, w := range c.windows {
		w.calls = append(w.calls, p)
		w.count(p, 1)
	}
	if p.lane == Unknown {
		add(c.inFlight, p.address, 1)
	}
	return nil
}

func (w *window) hasRoom(p *Permit) bool {
	quarter, used := w.Calls/4, w.byLicense[p.license]
	switch free := w.Calls - len(w.calls); p.lane {
	case Unknown:
		left := min((w.Calls+1)/2-w.byLane[Unknown], free-w.Calls/10)
		return w.byAddress[p.address] < left
	case Background:
		return free > 0 && w.byLane[Background] < w.Calls-quarter
	case Optional:
		return free > quarter && w.byLane[Optional] < max(quarter, 1) && used < max(quarter/2, 1)
	default:
		return free > 0 && used < min(guaranteedCalls, (w.Calls+1)/2) || free > quarter && used < quarter
	}
}

func (w *window) expire(now time.Time) {
	for len(w.calls) > 0 && now.Sub(w.calls[0].at) >= w.Period {
		w.count(w.calls[0], -1)
		w.calls[0] = nil
		w.calls = w.calls[1:]
	}
}

func (w *window) count(p *Permit, n int) {
	w.byLane[p.lane] += n
	if p.lane == Unknown {
		add(w.byAddress, p.address, n)
	} else if p.license != "" {
		add(w.byLicense, p.license, n)
	}
}

// An Outcome is what a call showed.
type Outcome struct {
	// Genuine is set if the key belongs to a customer. The call then moves
	// to the [Known] lane.
	Genuine bool
	// Unreachable is set if no response came. Calls then pause, so that each
	// request does not wait for a time-out of its own. An error response does
	// not pause them: it is quick, and a made-up key could provoke one.
	Unreachable bool
	// RetryAfter is how long the issuer asked for calls to pause.
	RetryAfter time.Duration
}

// Done reports how the call went.
func (p *Permit) Done(o Outcome) {
	c, now := p.owner, time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if p.lane == Unknown {
		add(c.inFlight, p.address, -1)
		if o.Genuine {
			c.promote(p, now)
		}
	}
	if p.trial {
		c.trialInFlight = false
	}
	switch {
	case !o.Unreachable:
		c.pause = 0
	case p.trial || c.pause == 0:
		c.pause = min(max(2*c.pause, firstPause), longestPause)
		o.RetryAfter = max(o.RetryAfter, c.pause)
	}
	if until := now.Add(o.RetryAfter); o.RetryAfter > 0 && until.After(c.pausedUntil) {
		c.pausedUntil = until
	}
	c.wake()
}

// Cancel gives back a permit whose call was not made.
func (p *Permit) Cancel() {
	c := p.owner
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, w := range c.windows {
		if i := slices.Index(w.calls, p); i >= 0 {
			w.count(p, -1)
			w.calls = slices.Delete(w.calls, i, i+1)
		}
	}
	if p.lane == Unknown {
		add(c.inFlight, p.address, -1)
	}
	if p.trial {
		c.trialInFlight = false
	}
	c.wake()
}

func (c *Cap) wake() {
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *Cap) promote(p *Permit, now time.Time) {
	for _, w := range c.windows {
		w.expire(now)
		if now.Sub(p.at) < w.Period {
			w.count(p, -1)
			w.byLane[Known]++
		}
	}
	p.lane = Known
}

func add[K comparable](counts map[K]int, key K, n int) {
	counts[key] += n
	if counts[key] == 0 {
		delete(counts, key)
	}
}
