// Package callcap rations the calls made to one issuer account, so that
// made-up keys can neither use up its rate limit nor crowd out customers.
// Start from [New] and [Cap.Acquire].
//
// Within each window, keys that nobody vouches for get at most half of the
// calls and never the last tenth; one address gets at most half of what the
// others have left. Background refreshes get at most three quarters. One license
// gets at most a quarter, and only its first few calls reach into the last
// quarter. Calls that a request can do without get at most a quarter, never the
// last, and half of a license's share.
package callcap

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"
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
	Stranger   Lane = iota // a request waits, with a key not known to be good
	Known                  // a request waits, with a key that was good
	Background             // a refresh; nobody waits
	Spare                  // a request waits, but an earlier answer would do
	lanes
)

const (
	maxWaiting           = 1024
	maxWaitingPerAddress = 128
	assuredCalls         = 4 // for each license, enough for most look-ups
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
	inFlight map[netip.Prefix]int // strangers' calls, which may yet prove genuine
	waiting  map[netip.Prefix]int
	waiters  int
	changed  chan struct{}

	pausedUntil time.Time
	pause       time.Duration // non-zero while the issuer is unreachable
	probing     bool
}

type window struct {
	Window
	calls     []*Call // oldest first
	byLane    [lanes]int
	byAddress map[netip.Prefix]int
	byLicense map[string]int
}

// A Call is leave to make one call. [Call.Done] or [Call.Cancel] must follow.
type Call struct {
	owner   *Cap
	at      time.Time
	lane    Lane
	address netip.Prefix
	license string
	probe   bool
}

// New returns a cap that holds to all of windows.
func New(windows ...Window) *Cap {
	c := &Cap{inFlight: map[netip.Prefix]int{}, waiting: map[netip.Prefix]int{}, changed: make(chan struct{})}
	for _, w := range windows {
		c.windows = append(c.windows, &window{Window: w, byAddress: map[netip.Prefix]int{}, byLicense: map[string]int{}})
	}
	return c
}

// Acquire gives leave for a call, or a [*Busy] error. who is whose share it
// comes from: the client's address for a [Stranger], and otherwise any name for
// the license, or "" for none. With wait it waits for room until ctx ends.
// Without, it waits only for calls from the same address, which give their share
// back if their keys prove genuine.
func (c *Cap) Acquire(ctx context.Context, lane Lane, who string, wait bool) (*Call, error) {
	call := &Call{owner: c, lane: lane}
	if lane == Stranger {
		call.address = network(who)
	} else {
		call.license = who
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		busy := c.admit(call, time.Now())
		if busy == nil {
			return call, nil
		}
		hopeful := lane == Stranger && c.pause == 0 && c.inFlight[call.address] > 0 &&
			c.waiters < maxWaiting && c.waiting[call.address] < maxWaitingPerAddress
		if !wait && !hopeful || !c.sleep(ctx, call.address, busy.RetryAfter) {
			return nil, busy
		}
	}
}

// sleep lets go of the lock until something changes, and reports whether ctx lives.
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

func (c *Cap) admit(call *Call, now time.Time) *Busy {
	if now.Before(c.pausedUntil) || c.probing {
		return &Busy{"calls to the issuer are paused after a failure", max(c.pausedUntil.Sub(now), time.Second)}
	}
	for _, w := range c.windows {
		w.expire(now)
		if !w.hasRoom(call) {
			return &Busy{"the cap on calls to the issuer is reached", w.calls[0].at.Add(w.Period).Sub(now)}
		}
	}
	call.at = now
	call.probe = c.pause != 0
	c.probing = call.probe
	for _, w := range c.windows {
		w.calls = append(w.calls, call)
		w.count(call, 1)
	}
	if call.lane == Stranger {
		add(c.inFlight, call.address, 1)
	}
	return nil
}

func (w *window) hasRoom(call *Call) bool {
	quarter, used := w.Calls/4, w.byLicense[call.license]
	switch free := w.Calls - len(w.calls); call.lane {
	case Stranger:
		left := min((w.Calls+1)/2-w.byLane[Stranger], free-w.Calls/10)
		return w.byAddress[call.address] < left
	case Background:
		return free > 0 && w.byLane[Background] < w.Calls-quarter
	case Spare:
		return free > quarter && w.byLane[Spare] < max(quarter, 1) && used < max(quarter/2, 1)
	default:
		return free > 0 && used < min(assuredCalls, (w.Calls+1)/2) || free > quarter && used < quarter
	}
}

func (w *window) expire(now time.Time) {
	for len(w.calls) > 0 && now.Sub(w.calls[0].at) >= w.Period {
		w.count(w.calls[0], -1)
		w.calls[0] = nil
		w.calls = w.calls[1:]
	}
}

func (w *window) count(call *Call, n int) {
	w.byLane[call.lane] += n
	if call.lane == Stranger {
		add(w.byAddress, call.address, n)
	} else if call.license != "" {
		add(w.byLicense, call.license, n)
	}
}

// An Outcome is what a call showed.
type Outcome struct {
	// Genuine is set if the key belongs to a customer. The call then no longer
	// counts as a stranger's.
	Genuine bool
	// Unreachable is set if no response came. Calls then pause, so that each
	// request does not wait for a time-out of its own. An error response does
	// not pause them: it is quick, and a stranger's key could provoke one.
	Unreachable bool
	// RetryAfter is how long the issuer asked to be left alone.
	RetryAfter time.Duration
}

// Done reports how the call went.
func (call *Call) Done(o Outcome) {
	c, now := call.owner, time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if call.lane == Stranger {
		add(c.inFlight, call.address, -1)
		if o.Genuine {
			c.promote(call, now)
		}
	}
	if call.probe {
		c.probing = false
	}
	switch {
	case !o.Unreachable:
		c.pause = 0
	case call.probe || c.pause == 0:
		c.pause = min(max(2*c.pause, firstPause), longestPause)
		o.RetryAfter = max(o.RetryAfter, c.pause)
	}
	if until := now.Add(o.RetryAfter); o.RetryAfter > 0 && until.After(c.pausedUntil) {
		c.pausedUntil = until
	}
	c.wake()
}

// Cancel gives back the leave for a background call that was not made.
func (call *Call) Cancel() {
	c := call.owner
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, w := range c.windows {
		if i := slices.Index(w.calls, call); i >= 0 {
			w.count(call, -1)
			w.calls = slices.Delete(w.calls, i, i+1)
		}
	}
	if call.probe {
		c.probing = false
	}
	c.wake()
}

func (c *Cap) wake() {
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *Cap) promote(call *Call, now time.Time) {
	for _, w := range c.windows {
		w.expire(now)
		if now.Sub(call.at) < w.Period {
			w.count(call, -1)
			w.byLane[Known]++
		}
	}
	call.lane = Known
}

// network gives an IPv6 client its /64, since it can pick any address in that.
func network(address string) netip.Prefix {
	ip, _ := netip.ParseAddr(address) // clients with no address share the zero prefix
	ip = ip.Unmap()
	prefix, _ := ip.Prefix(min(ip.BitLen(), 64))
	return prefix
}

func add[K comparable](counts map[K]int, key K, n int) {
	if counts[key] += n; counts[key] == 0 {
		delete(counts, key)
	}
}
