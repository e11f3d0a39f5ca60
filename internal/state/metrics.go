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
	gauge("store_up", "1 if the latest write of usage succeeded.", func(h *Handle) int { return int(oneIf(h.health.failure() == nil)) })
	h.addOutboxMetrics(m)
	h.addBillingMetrics(m)
	return m
}

func (h *Hub) addOutboxMetrics(m *metrics.Metrics) {
	perOutbox := func(name, help string, read func(*OutboxStatus) int64) {
		m.Gauges("outbox_"+name, help, []string{"endpoint"}, func(set func(int64, ...string)) {
			if ready := h.ready.Load(); ready != nil {
				for _, outbox := range ready.notifier().Status() {
					set(read(&outbox), outbox.Endpoint)
				}
			}
		})
	}
	perOutbox("up", "1 unless messages fail to reach the endpoint.", func(s *OutboxStatus) int64 { return oneIf(s.LastError == "" && !s.Disabled) })
	perOutbox("waiting_messages", "Messages that are not yet delivered.", func(s *OutboxStatus) int64 { return int64(s.Waiting) })
	perOutbox("dropped_messages", "Messages that will never be delivered.", func(s *OutboxStatus) int64 { return int64(s.Dropped) })
}

func (h *Hub) addBillingMetrics(m *metrics.Metrics) {
	blocks := func() []BillingStatus {
		if ready := h.ready.Load(); ready != nil {
			return ready.billingStatus()
		}
		return nil
	}
	perBlock := func(name, help string, read func(*BillingStatus) int64) {
		m.Gauges("stripe_"+name, help, []string{"product"}, func(set func(int64, ...string)) {
			for _, block := range blocks() {
				set(read(&block), block.Product)
			}
		})
	}
	perReport := func(name, help string, read func(*ReportStatus) int64) {
		m.Gauges("stripe_report_"+name, help, []string{"product", "event_name"}, func(set func(int64, ...string)) {
			for _, block := range blocks() {
				for _, report := range block.Reports {
					set(read(&report), block.Product, report.Event)
				}
			}
		})
	}
	perBlock("sync_up", "1 unless licenses fail to follow Stripe.", func(s *BillingStatus) int64 { return oneIf(s.LastError == "") })
	perBlock("sync_failing", "Subscriptions and payments that wait for another try.", func(s *BillingStatus) int64 { return int64(s.Failing) })
	perBlock("reconciled_timestamp_seconds", "When all subscriptions were last compared, or 0.", func(s *BillingStatus) int64 { return max(s.Reconciled.Unix(), 0) })
	perReport("up", "1 unless usage fails to reach Stripe's meter.", func(s *ReportStatus) int64 { return oneIf(s.LastError == "") })
	perReport("waiting_units", "Units that Stripe has yet to confirm.", func(s *ReportStatus) int64 { return s.Waiting })
	perReport("in_doubt_units", "Units of the last week that may not have reached Stripe.", func(s *ReportStatus) int64 { return s.InDoubt })
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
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
