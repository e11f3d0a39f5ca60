// Package state holds what all license blocks of a process share, and what has
// to outlast a reload. Start from [Acquire].
//
// A [Hub] is there from the moment that a configuration is read, and does no I/O
// until [Hub.OpenStore]. All that needs an open store and settings in effect is on
// a [Handle], which only [Hub.Enter] gives out.
//
// Below this package, streams tracks the responses that have no known end, and
// metrics names what is reported to Prometheus.
package state

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/state/metrics"
)

// A Hub is the state that belongs to one data directory.
type Hub struct {
	Memory  *issuer.Memory
	Metrics *metrics.Metrics

	dir      string
	jobs     *jobs
	events   events
	issuers  issuers
	control  controlPlane
	inFlight inFlight
	draining atomic.Bool

	// ready is set, and started closed, by the first [Change.Apply].
	ready   atomic.Pointer[Handle]
	started chan struct{}

	mu     sync.Mutex // orders starting and closing
	opened *Handle    // set by [Hub.OpenStore]
	watch  *Watch
}

// hubs has one hub for each data directory.
var hubs pool[string, *Hub]

// Acquire returns the hub for the absolute path dir. [Hub.Release] must follow.
func Acquire(dir string) (*Hub, error) {
	return hubs.tryAcquire(dir, func() (*Hub, error) {
		memory, err := issuer.NewMemory(DefaultCacheSize / keyShare)
		if err != nil {
			return nil, err
		}
		h := &Hub{Memory: memory, dir: dir, jobs: newJobs(), started: make(chan struct{})}
		h.events.log = h.jobs.log
		h.inFlight.entered, h.inFlight.left = xsync.NewCounter(), xsync.NewCounter()
		h.Metrics = h.newMetrics()
		return h, nil
	})
}

// startWait bounds how long a request that arrives before [Change.Apply] waits.
const startWait = 5 * time.Second

// awaitReady returns nil if the hub has not started in time.
func (h *Hub) awaitReady(ctx context.Context) *Handle {
	if ready := h.ready.Load(); ready != nil {
		return ready
	}
	select {
	case <-h.started:
	case <-h.jobs.ctx.Done():
	case <-ctx.Done():
	case <-time.After(startWait):
	}
	return h.ready.Load()
}

// ErrNotRunning says why [Hub.Enter] has failed.
var ErrNotRunning = errors.New("the gateway is starting or stopping")

// Enter returns the handle, or false if the hub is not running. The hub then stays
// open until [Handle.Leave], even if the request outlasts its configuration.
func (h *Hub) Enter(ctx context.Context) (*Handle, bool) {
	ready := h.awaitReady(ctx)
	if ready == nil {
		return nil, false
	}
	h.inFlight.entered.Inc()
	if h.inFlight.closed.Load() {
		ready.Leave()
		return nil, false
	}
	return ready, true
}

// Leave ends what [Hub.Enter] began.
func (h *Handle) Leave() { h.hub.inFlight.left.Inc() }

// inFlight counts requests, on counters for which cores do not contend.
type inFlight struct {
	entered, left *xsync.Counter
	closed        atomic.Bool
}

// idle reads left first, so a request that passes meanwhile can only make it false.
func (f *inFlight) idle() bool { return f.left.Value() == f.entered.Value() }

// closeIfIdle keeps new requests out if none is in flight, and reports whether it has.
func (f *inFlight) closeIfIdle() bool {
	if f.idle() {
		f.closed.Store(true)
		f.closed.Store(f.idle()) // one may have entered in between
	}
	return f.closed.Load()
}
