package state

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen/reporter"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/keygen"
)

// Reporting describes how usage goes to one Keygen account.
type Reporting struct {
	Client   *keygen.Client
	Interval time.Duration
	// Windows are those of the account's [Online] source, which must exist.
	Windows []callcap.Window
	// Settings is whatever else sets the client apart, such as keys and tokens.
	Settings string
}

// reporters keeps one reporter for each distinct [Reporting].
type reporters struct {
	mu      sync.Mutex
	running map[cache.Digest]*sharedReporter
}

type sharedReporter struct {
	*reporter.Reporter
	stop  context.CancelFunc
	users int
}

// note gives the license a turn with each reporter.
func (rs *reporters) note(licenseID string) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, r := range rs.running {
		r.Note(licenseID)
	}
}

// Reporter returns the reporter for r, and the function that gives it back.
func (h *Hub) Reporter(r Reporting) (_ *reporter.Reporter, release func()) {
	capID := issuer.Scope(r.Client.AccountURL(), fmt.Sprint(r.Windows))
	id := cache.Sum(issuer.Scope(capID, r.Settings, r.Interval.String()))
	h.issuers.mu.Lock()
	calls := h.issuers.caps[capID]
	h.issuers.mu.Unlock()

	rs := &h.reporters
	rs.mu.Lock()
	defer rs.mu.Unlock()
	shared := rs.running[id]
	if shared == nil {
		ctx, stop := context.WithCancel(h.life)
		shared = &sharedReporter{stop: stop, Reporter: reporter.New(reporter.Config{
			Client: r.Client, Interval: r.Interval, Cap: calls, Books: h, Log: h.log.Load,
		})}
		if rs.running == nil {
			rs.running = map[cache.Digest]*sharedReporter{}
		}
		rs.running[id] = shared
		h.chores.Go(func() {
			select {
			case <-h.opened:
				shared.Run(ctx)
			case <-ctx.Done():
			}
		})
	}
	shared.users++
	return shared.Reporter, func() {
		rs.mu.Lock()
		defer rs.mu.Unlock()
		if shared.users--; shared.users == 0 {
			delete(rs.running, id)
			shared.stop()
		}
	}
}
