package vault

import (
	"errors"
	"io"
	"maps"
	"sync"
	"time"
)

const (
	// A license may make unbilledBurst calls that the provider rejects, and one more
	// each unbilledEvery. They would otherwise use up a key's rate for free.
	unbilledBurst = 20
	unbilledEvery = 6 * time.Second
	// Likewise for model lists and token counts, which a coding agent makes by the dozen.
	freeBurst = 100
	freeEvery = time.Second
	// maxBuffered bounds the bytes of all bodies in flight, and one license gets a quarter.
	maxBuffered = 256 << 20
)

// licenseLimiter keeps one license from using up what all share: the keys' rate
// limits, and the memory for request bodies.
type licenseLimiter struct {
	mu             sync.Mutex
	unbilled, free leakyBuckets
	buffered       map[string]int64
	total          int64
}

func newLicenseLimiter() *licenseLimiter {
	return &licenseLimiter{
		unbilled: leakyBuckets{burst: unbilledBurst, every: unbilledEvery, drainedAt: map[string]time.Time{}},
		free:     leakyBuckets{burst: freeBurst, every: freeEvery, drainedAt: map[string]time.Time{}},
		buffered: map[string]int64{},
	}
}

// admit reserves size bytes for a body until release, or returns how long to wait.
func (l *licenseLimiter) admit(license string, size int64, now time.Time) (wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if wait := l.unbilled.wait(license, now); wait > 0 {
		return wait
	}
	if !l.reserveLocked(license, size) {
		return time.Second
	}
	return 0
}

// admitFree counts a call to a free route, or returns how long to wait. That holds up no billed call.
func (l *licenseLimiter) admitFree(license string, now time.Time) (wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if wait = l.free.wait(license, now); wait == 0 {
		l.free.add(license, now)
	}
	return wait
}

// reserveLocked needs the lock.
func (l *licenseLimiter) reserveLocked(license string, size int64) bool {
	if l.total+size > maxBuffered || l.buffered[license]+size > maxBuffered/4 {
		return false
	}
	l.buffered[license] += size
	l.total += size
	return true
}

func (l *licenseLimiter) release(license string, size int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total -= size
	l.buffered[license] -= size
	if l.buffered[license] == 0 {
		delete(l.buffered, license)
	}
}

// recordProviderError is recordUnbilled for a provider's fault. It never overfills
// the bucket by more than one call, so an outage costs the license one wait at most.
func (l *licenseLimiter) recordProviderError(license string, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.unbilled.wait(license, now) == 0 {
		l.unbilled.add(license, now)
	}
}

func (l *licenseLimiter) recordUnbilled(license string, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unbilled.add(license, now)
}

// leakyBuckets has a bucket for each license.
type leakyBuckets struct {
	burst int
	every time.Duration
	// drainedAt is when each bucket is empty.
	drainedAt map[string]time.Time
	sweptAt   time.Time
}

func (b *leakyBuckets) wait(license string, now time.Time) time.Duration {
	return max(b.drainedAt[license].Sub(now.Add(time.Duration(b.burst)*b.every)), 0)
}

func (b *leakyBuckets) add(license string, now time.Time) {
	if now.Sub(b.sweptAt) > time.Minute {
		b.sweptAt = now
		maps.DeleteFunc(b.drainedAt, func(_ string, at time.Time) bool { return at.Before(now) })
	}
	at := b.drainedAt[license]
	if at.Before(now) {
		at = now
	}
	b.drainedAt[license] = at.Add(b.every)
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
