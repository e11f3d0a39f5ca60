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
	// maxBuffered bounds the bytes of all bodies in flight, and one license gets a quarter.
	maxBuffered = 256 << 20
)

// licenseLimiter keeps one license from using up what all share: the keys' rate
// limits, and the memory for request bodies.
type licenseLimiter struct {
	mu sync.Mutex
	// drainedAt is when each license's leaky bucket of unbilled calls is empty.
	drainedAt map[string]time.Time
	sweptAt   time.Time
	buffered  map[string]int64
	total     int64
}

func newLicenseLimiter() *licenseLimiter {
	return &licenseLimiter{drainedAt: map[string]time.Time{}, buffered: map[string]int64{}}
}

// admit reserves size bytes for a body until release, or returns how long to wait.
func (f *licenseLimiter) admit(license string, size int64, now time.Time) (wait time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if at, ok := f.drainedAt[license]; ok && at.Sub(now) > unbilledBurst*unbilledEvery {
		return at.Sub(now) - unbilledBurst*unbilledEvery
	}
	if !f.reserveLocked(license, size) {
		return time.Second
	}
	return 0
}

// reserveLocked needs the lock.
func (f *licenseLimiter) reserveLocked(license string, size int64) bool {
	if f.total+size > maxBuffered || f.buffered[license]+size > maxBuffered/4 {
		return false
	}
	f.buffered[license] += size
	f.total += size
	return true
}

func (f *licenseLimiter) release(license string, size int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.total -= size
	f.buffered[license] -= size
	if f.buffered[license] == 0 {
		delete(f.buffered, license)
	}
}

// recordProviderError is recordUnbilled for a provider's fault. It never overfills
// the bucket by more than one call, so an outage costs the license one wait at most.
func (f *licenseLimiter) recordProviderError(license string, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.drainedAt[license].Sub(now) <= unbilledBurst*unbilledEvery {
		f.countLocked(license, now)
	}
}

func (f *licenseLimiter) recordUnbilled(license string, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.countLocked(license, now)
}

// countLocked needs the lock.
func (f *licenseLimiter) countLocked(license string, now time.Time) {
	if now.Sub(f.sweptAt) > time.Minute {
		f.sweptAt = now
		maps.DeleteFunc(f.drainedAt, func(_ string, at time.Time) bool { return at.Before(now) })
	}
	at := f.drainedAt[license]
	if at.Before(now) {
		at = now
	}
	f.drainedAt[license] = at.Add(unbilledEvery)
}

var errBufferFull = errors.New("no room for more of the body")

// A reservedBody reserves what arrives beyond its Content-Length, which a chunked body lacks.
type reservedBody struct {
	from           io.Reader
	limiter        *licenseLimiter
	license        string
	read, reserved int64
}

func (b *reservedBody) Read(p []byte) (int, error) {
	n, err := b.from.Read(p)
	b.read += int64(n)
	if b.read > b.reserved {
		b.limiter.mu.Lock()
		defer b.limiter.mu.Unlock()
		if !b.limiter.reserveLocked(b.license, b.read-b.reserved) {
			return n, errBufferFull
		}
		b.reserved = b.read
	}
	return n, err
}

func (b *reservedBody) release() { b.limiter.release(b.license, b.reserved) }
