package state

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// issuers lets blocks and reloads with the same settings share look-ups, refreshes and reports.
type issuers struct {
	sources   pool[cache.Digest, *online.Source]
	reporters pool[cache.Digest, runningReporter]
	// caps are never released, so that no reload starts an issuer's count of calls anew.
	caps pool[string, *callcap.Cap]
	// longest is the most that any source has let an approval serve, in nanoseconds.
	longest atomic.Int64
}

func (is *issuers) callCap(name string, windows []callcap.Window) (id string, calls *callcap.Cap) {
	id = issuer.Scope(name, fmt.Sprint(windows))
	return id, is.caps.acquire(id, func() *callcap.Cap { return callcap.New(windows...) })
}

// Online describes a source that asks an issuer.
type Online struct {
	Issuer online.Issuer
	Timing online.Timing
	// Windows caps all calls to the issuer of this name.
	Windows []callcap.Window
	// Settings is whatever else sets the source apart, such as keys and tokens.
	Settings string
}

// Online returns the source for o, and the function that releases it. The source
// is for use between [Hub.Enter] and [Handle.Leave].
func (h *Hub) Online(o Online) (src *online.Source, release func()) {
	is, name := &h.issuers, o.Issuer.Name()
	capID, calls := is.callCap(name, o.Windows)
	id := cache.Sum(issuer.Scope(o.Issuer.Scope(), o.Settings, capID, fmt.Sprint(o.Timing)))
	src = is.sources.acquire(id, func() *online.Source {
		is.longest.Store(max(is.longest.Load(), int64(o.Timing.TTL+o.Timing.Grace)))
		return online.New(online.Config{
			Issuer: o.Issuer, Timing: o.Timing, Cap: calls,
			// What an earlier source with these settings left in memory may be stale.
			ID:     id.In(cache.Sum(time.Now().String())),
			Memory: h.Memory, Records: currentRecords{h},
			Shared:  func() online.Shared { return h.ready.Load().peers().sharedCache() },
			Notices: func() *revocation.Set { return h.ready.Load().Revoked },
			Log:     h.jobs.log, Observe: h.Metrics.IssuerCalls(name), OnHealth: h.events.issuerHealth(name),
		})
	})
	return src, func() { is.sources.release(id, h.retireSource) }
}

func (h *Hub) retireSource(src *online.Source) bool {
	if h.jobs.ctx.Err() != nil { // a hub that is closing takes no more jobs
		src.Close()
		return true
	}
	h.jobs.Go(func() {
		if src.Used() {
			h.jobs.lingerWhile(src.Used)
		}
		src.Close()
	})
	return true
}

// currentRecords follows a reload that changes the secret.
type currentRecords struct{ hub *Hub }

func (c currentRecords) Load(ctx context.Context, scope, key string) ([]byte, error) {
	return c.hub.ready.Load().current.Load().records.Load(ctx, scope, key)
}

func (c currentRecords) Save(ctx context.Context, scope, key string, record []byte, keepUntil time.Time) error {
	return c.hub.ready.Load().current.Load().records.Save(ctx, scope, key, record, keepUntil)
}

// Reporting describes how usage goes to one issuer's external counter.
type Reporting struct {
	// Issuer and Windows name the cap on calls, which the reporter shares with the issuer's sources.
	Issuer  string
	Windows []callcap.Window
	// Settings is whatever else sets the reporter apart, such as keys and tokens.
	Settings string
	New      func(calls *callcap.Cap, log func() *zap.Logger) issuer.Reporter
}

type runningReporter struct {
	issuer.Reporter
	stop context.CancelFunc
}

// Reporter returns the reporter for r, and the function that releases it. It runs
// once the hub has started.
func (h *Hub) Reporter(r Reporting) (reporter issuer.Reporter, release func()) {
	capID, calls := h.issuers.callCap(r.Issuer, r.Windows)
	id := cache.Sum(issuer.Scope(capID, r.Settings))
	running := h.issuers.reporters.acquire(id, func() runningReporter {
		ctx, stop := context.WithCancel(h.jobs.ctx)
		created := r.New(calls, h.jobs.log)
		h.jobs.Go(func() {
			select {
			case <-h.started:
				created.Run(ctx, h.ready.Load())
			case <-ctx.Done():
			}
		})
		return runningReporter{created, stop}
	})
	return running.Reporter, func() {
		h.issuers.reporters.release(id, func(r runningReporter) bool {
			r.stop()
			return true
		})
	}
}
