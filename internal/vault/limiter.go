package vault

import (
	"errors"
	"io"
	"maps"
	"sync"
	"time"
)

const (
	// A license may make unbilledBurst calls that cost it nothing, and one more
	// each unbilledEvery. They would otherwise use up a key's rate for free.
	unbilledBurst = 20
	unbilledEvery = 6 * time.Second
	// maxBuffered bounds the bytes of all bodies under way, and one license gets a quarter.
	maxBuffered = 256 << 20
)

// fairness keeps one license from taking what all of them share.
type fairness struct {
	mu sync.Mutex
	// clearAt is when a license's unbilled calls are all forgotten.
	clearAt  map[string]time.Time
	sweptAt  time.Time
	buffered map[string]int64
	total    int64
}

func newLimiter() *fairness {
	return &fairness{clearAt: map[string]time.Time{}, buffered: map[string]int64{}}
}

// enter makes room for a body, or returns how long to wait. leave gives the room back.
func (f *fairness) enter(license string, size int64, now time.Time) (wait time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if at, ok := f.clearAt[license]; ok && at.Sub(now) > unbilledBurst*unbilledEvery {
		return at.Sub(now) - unbilledBurst*unbilledEvery
	}
	if !f.book(license, size) {
		return time.Second
	}
	return 0
}

// book needs the lock.
func (f *fairness) book(license string, size int64) bool {
	if f.total+size > maxBuffered || f.buffered[license]+size > maxBuffered/4 {
		return false
	}
	f.buffered[license] += size
	f.total += size
	return true
}

func (f *fairness) leave(license string, size int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.total -= size
	f.buffered[license] -= size
	if f.buffered[license] == 0 {
		delete(f.buffered, license)
	}
}

// failed is unbilled for a provider's fault, which costs the license one wait at most.
func (f *fairness) failed(license string, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.clearAt[license].Sub(now) <= unbilledBurst*unbilledEvery {
		f.count(license, now)
	}
}

func (f *fairness) unbilled(license string, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.count(license, now)
}

// count needs the lock.
func (f *fairness) count(license string, now time.Time) {
	if now.Sub(f.sweptAt) > time.Minute {
		f.sweptAt = now
		maps.DeleteFunc(f.clearAt, func(_ string, at time.Time) bool { return at.Before(now) })
	}
	at := f.clearAt[license]
	if at.Before(now) {
		at = now
	}
	f.clearAt[license] = at.Add(unbilledEvery)
}

var errNoRoom = errors.New("no room for more of the body")

// A bookedBody makes room for what arrives beyond its stated length, which a chunked one lacks.
type bookedBody struct {
	from         io.Reader
	fair         *fairness
	license      string
	read, booked int64
}

func (b *bookedBody) Read(p []byte) (int, error) {
	n, err := b.from.Read(p)
	b.read += int64(n)
	if b.read > b.booked {
		b.fair.mu.Lock()
		defer b.fair.mu.Unlock()
		if !b.fair.book(b.license, b.read-b.booked) {
			return n, errNoRoom
		}
		b.booked = b.read
	}
	return n, err
}

func (b *bookedBody) leave() { b.fair.leave(b.license, b.booked) }
