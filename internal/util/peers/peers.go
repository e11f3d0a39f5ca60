// Package peers limits what each client address may do, in bounded memory. Start
// from [NewLimiter].
package peers

import (
	"cmp"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// Network gives an IPv6 client its /64, since it can pick any address in that.
func Network(address string) netip.Prefix {
	ip, _ := netip.ParseAddr(address) // clients with no address share the zero prefix
	ip = ip.Unmap()
	prefix, _ := ip.Prefix(min(ip.BitLen(), 64))
	return prefix
}

// Max bounds each of a limiter's two tables.
const Max = 10_000

// A Limiter keeps a token bucket for each peer. A bucket that goes unused
// between two rotations is full again, so dropping it changes nothing.
type Limiter struct {
	burst  int
	refill time.Duration

	mu            sync.Mutex
	rotated       time.Time
	recent, older map[string]*rate.Limiter
	// overflow serves all the peers for which recent has no room.
	overflow *rate.Limiter
}

// NewLimiter returns a limiter whose buckets hold burst tokens, and fill from empty in refill.
func NewLimiter(burst int, refill time.Duration) *Limiter {
	l := &Limiter{burst: burst, refill: refill}
	l.overflow = l.newBucket()
	return l
}

func (l *Limiter) newBucket() *rate.Limiter {
	return rate.NewLimiter(rate.Limit(float64(l.burst)/l.refill.Seconds()), l.burst)
}

// Allow takes a token from the peer's bucket, and reports whether there was one.
func (l *Limiter) Allow(peer string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket := l.find(peer, now)
	if bucket != l.overflow {
		if bucket == nil {
			bucket = l.newBucket()
		}
		l.recent[peer] = bucket
	}
	return bucket.AllowN(now, 1)
}

// Delay returns how long it is until the peer's bucket has a token. It takes none.
func (l *Limiter) Delay(peer string, now time.Time) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket := l.find(peer, now)
	if bucket == nil {
		return 0
	}
	missing := max(0, 1-bucket.TokensAt(now))
	return time.Duration(missing / float64(l.burst) * float64(l.refill))
}

// find returns nil for a peer that has no bucket yet, and room for one.
func (l *Limiter) find(peer string, now time.Time) *rate.Limiter {
	if now.Sub(l.rotated) >= l.refill {
		l.rotated = now
		l.older, l.recent = l.recent, map[string]*rate.Limiter{}
	}
	if len(l.recent) >= Max {
		return cmp.Or(l.recent[peer], l.overflow)
	}
	return cmp.Or(l.recent[peer], l.older[peer])
}
