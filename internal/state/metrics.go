package state

import (
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/state/metrics"
)

func (h *Hub) newMetrics() *metrics.Metrics {
	m := metrics.New()
	gauge := func(name, help string, read func(*Handle) int) {
		m.Gauge(name, help, func() int64 {
			if ready := h.ready.Load(); ready != nil {
				return int64(read(ready))
			}
			return 0
		})
	}
	m.Counter("cache_hits_total", "Genuine keys that were found in memory.", h.Memory.Positive.Hits)
	m.Counter("cache_misses_total", "Searches of memory that found no genuine key.", h.Memory.Positive.Misses)
	m.Gauge("cache_bytes", "Estimated size of the keys in memory.", h.Memory.Bytes)
	gauge("active_licenses", "Licenses whose counters are in memory.", func(h *Handle) int { return h.Meter().Active() })
	gauge("revoked_licenses", "Revoked ids.", func(h *Handle) int { return h.Revoked.Len() })
	gauge("open_streams", "Responses under way that have no known end.", func(h *Handle) int { return h.Streams.Len() })
	gauge("store_up", "1 if the latest write of usage succeeded.", func(h *Handle) int {
		if h.health.failure() != nil {
			return 0
		}
		return 1
	})
	return m
}

// storeHealth logs when writes begin to fail and when they work again, and at
// most once a minute if they keep changing.
type storeHealth struct {
	mu       sync.Mutex
	err      error
	reported bool
	lastLog  time.Time
}

func (s *storeHealth) failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// onWrite hears how each write of usage went.
func (h *Handle) onWrite(err error) {
	s := &h.health
	s.mu.Lock()
	defer s.mu.Unlock()
	result := "ok"
	s.err = err
	if err != nil {
		result = "error"
	}
	h.hub.Metrics.StoreWrites.WithLabelValues(result).Inc()
	switch {
	case err != nil && !s.reported && time.Since(s.lastLog) > time.Minute:
		s.reported, s.lastLog = true, time.Now()
		h.jobs.log().Error("usage cannot be stored; until it can, requests that cannot be counted get 503, unless on_error allows them", zap.Error(err))
	case err == nil && s.reported:
		s.reported = false
		h.jobs.log().Info("usage is being stored again")
	}
}
