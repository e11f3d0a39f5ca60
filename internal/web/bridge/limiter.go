package bridge

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// burstSeconds is the size of a bucket, and so the time in which it fills.
	burstSeconds = 3
	// maxPeers bounds each of a limiter's two tables.
	maxPeers = 10_000
)

// A limiter keeps a token bucket for each address. A bucket that goes unused
// between two rotations is full again, so dropping it changes nothing.
type limiter struct {
	perSecond int

	mu            sync.Mutex
	rotated       time.Time
	recent, older map[string]*rate.Limiter
	// overflow serves all the addresses for which recent has no room.
	overflow *rate.Limiter
}

func newLimiter(perSecond int) *limiter {
	l := &limiter{perSecond: perSecond}
	l.overflow = l.newBucket()
	return l
}

func (l *limiter) newBucket() *rate.Limiter {
	return rate.NewLimiter(rate.Limit(l.perSecond), burstSeconds*l.perSecond)
}

func (l *limiter) allow(address string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.Sub(l.rotated) >= burstSeconds*time.Second {
		l.rotated = now
		l.older, l.recent = l.recent, map[string]*rate.Limiter{}
	}
	bucket := l.recent[address]
	switch {
	case bucket != nil:
	case len(l.recent) >= maxPeers:
		bucket = l.overflow
	default:
		bucket = l.older[address]
		if bucket == nil {
			bucket = l.newBucket()
		}
		l.recent[address] = bucket
	}
	return bucket.AllowN(now, 1)
}
