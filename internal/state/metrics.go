package state

import (
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/state/metrics"
)

func (h *Hub) newMetrics() *metrics.Metrics {
	m := metrics.New()
	gauge := func(name, help string, read func() int) {
		m.Gauge(name, help, func() int64 {
			if !h.open.Load() {
				return 0
			}
			return int64(read())
		})
	}
	m.Counter("cache_hits_total", "Genuine keys that were found in memory.", h.Memory.Positive.Hits)
	m.Counter("cache_misses_total", "Searches of memory that found no genuine key.", h.Memory.Positive.Misses)
	m.Gauge("cache_bytes", "Estimated size of the keys in memory.", func() int64 { return h.Memory.Positive.Bytes() + h.Memory.Negative.Bytes() })
	gauge("active_licenses", "Licenses whose counters are in memory.", func() int { return h.Meter().Active() })
	gauge("revoked_licenses", "Revoked ids.", func() int { return h.Revoked.Len() })
	gauge("open_streams", "Responses under way that have no known end.", h.Streams.Len)
	gauge("store_up", "1 if the latest write of usage succeeded.", func() int {
		if h.storeHealth.failure() != nil {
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

func (h *Hub) wrote(err error) {
	s := &h.storeHealth
	s.mu.Lock()
	defer s.mu.Unlock()
	result := "ok"
	if s.err = err; err != nil {
		result = "error"
	}
	h.Metrics.StoreWrites.WithLabelValues(result).Inc()
	switch {
	case err != nil && !s.reported && time.Since(s.lastLog) > time.Minute:
		s.reported, s.lastLog = true, time.Now()
		h.log.Load().Error("usage cannot be stored; until it can, requests that cannot be counted get 503, unless on_error allows them", zap.Error(err))
	case err == nil && s.reported:
		s.reported = false
		h.log.Load().Info("usage is being stored again")
	}
}
