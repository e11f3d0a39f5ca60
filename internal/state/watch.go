package state

import (
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/state/metrics"
)

// watchEvery is how far a [Watch] may lag.
const watchEvery = 5 * time.Second

// A Watch is what the console shows of this process's traffic.
type Watch struct {
	Since       time.Time
	Decisions   *metrics.History
	TopLicenses meter.TopLicenses
}

// Watch returns the hub's watch. The first call starts it, so a gateway with no
// console does none of its work.
func (h *Hub) Watch() *Watch {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.watch == nil {
		w := &Watch{Since: time.Now(), Decisions: h.Metrics.NewHistory()}
		h.watch = w
		h.jobs.every(watchEvery, "sampling for the console", func() error {
			if ready := h.ready.Load(); ready != nil {
				w.Decisions.Sample(time.Now())
				w.TopLicenses.Update(ready.Meter())
			}
			return nil
		})
	}
	return h.watch
}
