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
func (l *licenseLimiter) admit(license string, size int64, now time.Time) (wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if at, ok := l.drainedAt[license]; ok && at.Sub(now) > unbilledBurst*unbilledEvery {
		return at.Sub(now) - unbilledBurst*unbilledEvery
	}
	if !l.reserveLocked(license, size) {
		return time.Second
	}
	return 0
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
	if l.drainedAt[license].Sub(now) <= unbilledBurst*unbilledEvery {
		l.countLocked(license, now)
	}
}

func (l *licenseLimiter) recordUnbilled(license string, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.countLocked(license, now)
}

// countLocked needs the lock.
func (l *licenseLimiter) countLocked(license string, now time.Time) {
	if now.Sub(l.sweptAt) > time.Minute {
		l.sweptAt = now
		maps.DeleteFunc(l.drainedAt, func(_ string, at time.Time) bool { return at.Before(now) })
	}
	at := l.drainedAt[license]
	if at.Before(now) {
		at = now
	}
	l.drainedAt[license] = at.Add(unbilledEvery)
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
