package bearer

import (
	"net/netip"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/peers"
)

const (
	// Allowance is the wrong tokens that an address may send at once, and in each minute after.
	Allowance = 10
	// trustFor is how long a right token exempts its address, for that token.
	trustFor   = 30 * 24 * time.Hour
	maxTrusted = 1000
)

// A Throttle counts wrong tokens by address. One should serve all the guards of a
// process, so that a reload neither renews an allowance nor forgets who is trusted.
type Throttle struct {
	now func() time.Time

	// mu makes an attempt one step, so that guesses sent at once each count.
	mu    sync.Mutex
	wrong *peers.Limiter
	// trusted has when each caller was last admitted.
	trusted map[caller]time.Time
}

// A caller includes the token, so that holding one is no license to guess another.
type caller struct {
	network netip.Prefix
	token   Token
}

// NewThrottle returns a throttle that reads the time from now.
func NewThrottle(now func() time.Time) *Throttle {
	return &Throttle{now: now, wrong: peers.NewLimiter(Allowance, time.Minute), trusted: map[caller]time.Time{}}
}

// attempt returns how long c must wait, or 0 if it may learn whether it was right.
// Past the allowance a right token waits too, or else a guesser would need only to
// look for the answer that is not 429. A trusted caller does not, so that a stranger
// behind the same proxy cannot lock it out.
func (t *Throttle) attempt(guard Token, c caller, right bool) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, peer := t.now(), string(guard[:])+c.network.String()
	last, seen := t.trusted[c]
	trusted := right && seen && now.Sub(last) < trustFor
	if delay := t.wrong.Delay(peer, now); delay > 0 && !trusted {
		return delay
	}
	if !right {
		t.wrong.Allow(peer, now)
		return 0
	}
	if !seen && len(t.trusted) >= maxTrusted {
		t.dropOldest()
	}
	t.trusted[c] = now
	return 0
}

func (t *Throttle) dropOldest() {
	var oldest caller
	var at time.Time
	for c, last := range t.trusted {
		if at.IsZero() || last.Before(at) {
			oldest, at = c, last
		}
	}
	delete(t.trusted, oldest)
}
