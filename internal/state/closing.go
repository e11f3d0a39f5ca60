package state

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"
)

// Drain is for a process that has been told to stop. From here on, even a power cut
// costs only the requests in flight.
func (h *Hub) Drain() {
	ready := h.ready.Load()
	if ready == nil {
		return
	}
	h.draining.Store(true)
	for _, m := range ready.backends.meters() {
		_ = m.Drain() // [Hub.Release] tries again, and reports
	}
}

// Hold keeps a hub that is in use open until one more [Hub.Release].
func (h *Hub) Hold() { hubs.acquire(h.dir, func() *Hub { return h }) }

// Idle reports whether no request is in flight.
func (h *Hub) Idle() bool { return h.inFlight.idle() }

// Release gives the hub back. The last user's release saves all that is
// unsaved, and the hub closes when its last request has left. What can no longer
// be saved is reported as a [*LossError].
func (h *Hub) Release() (err error) {
	hubs.release(h.dir, func(*Hub) bool {
		if h.inFlight.closeIfIdle() {
			err = h.close()
			return true
		}
		go closeWhenIdle(h.dir)
		if ready := h.ready.Load(); ready != nil {
			exiting := h.draining.Load() // the process ends before those requests do
			if exiting {
				ready.Unsettled.SettleAll()
			}
			err = ready.flush()
			if exiting {
				err = ready.reportLoss(ready.backends.meters(), err)
			}
		}
		return false
	})
	return err
}

func closeWhenIdle(dir string) {
	for waiting := true; waiting; {
		time.Sleep(100 * time.Millisecond)
		waiting = hubs.evict(dir, func(h *Hub) bool {
			if !h.inFlight.closeIfIdle() {
				return false
			}
			if err := h.close(); err != nil {
				h.jobs.log().Error("closing the store", zap.Error(err))
			}
			return true
		})
	}
}

// flush stores all that is only in memory.
func (h *Handle) flush() error {
	h.hub.mu.Lock()
	defer h.hub.mu.Unlock()
	defer h.saveInstallation()
	defer h.flushSightings()
	defer h.queueDeferred()
	if h.hub.draining.Load() {
		defer h.checkQuotasAtStop()
	}
	_ = h.SeatTable().Save(context.Background()) // at worst, a seat lapses a minute early
	return errors.Join(h.backends.embedded.meter.Sync(), h.Meter().Sync(), h.saveUnsaved())
}

func (h *Hub) close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	opened := h.opened
	if opened == nil {
		h.stopJobs()
		return nil
	}
	meters := opened.backends.meters() // a retiring Redis leaves the list as its job stops
	h.stopJobs()
	defer opened.audit.Close()
	opened.checkQuotasAtStop()
	opened.queueDeferred()
	opened.closeRecords()
	opened.saveInstallation()
	_ = opened.backends.embedded.seats.Close() // as in [Handle.flush]
	var err error
	if f := opened.fleet(); f != nil {
		err = f.close()
	}
	err = opened.reportLoss(meters, errors.Join(err, opened.backends.embedded.meter.Close()))
	return errors.Join(err, opened.db.Close(), opened.counters.tables.Close()) // in this order, for the last stamp
}

func (h *Hub) stopJobs() {
	h.jobs.cancel()
	for src := range h.issuers.sources.all {
		src.Close()
	}
	h.jobs.Wait()
	h.Memory.Close()
}
