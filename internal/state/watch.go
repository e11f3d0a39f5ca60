package state

import (
	"time"

	"github.com/tollgate-gateway/tollgate/internal/state/metrics"
)

// watchEvery is how far a [Watch] may lag.
const watchEvery = 5 * time.Second

// A Watch is what the console shows of this process's traffic.
type Watch struct {
	Since    time.Time
	Requests *metrics.History
}

// Watch returns the hub's watch. The first call starts it, so a gateway with no
// console does none of its work.
func (h *Hub) Watch() *Watch {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.watch == nil {
		w := &Watch{Since: time.Now(), Requests: h.Metrics.NewHistory()}
		h.watch = w
		h.jobs.every(watchEvery, "sampling for the console", func() error {
			w.Requests.Sample(time.Now())
			return nil
		})
	}
	return h.watch
}
