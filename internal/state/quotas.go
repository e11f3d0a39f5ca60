package state

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

type quotaEvent struct {
	name string
	key  ledger.Key
	meter.Status
}

func (e quotaEvent) Describe() (string, map[string]any) {
	return e.name, map[string]any{
		"license_id": e.key.License, "meter": e.key.Meter, "period": e.Period.String(),
		"limit": e.Max, "used": e.Used, "resets_at": e.resetsAt(),
	}
}

func (e quotaEvent) resetsAt() string {
	if e.Reset.IsZero() {
		return ""
	}
	return e.Reset.UTC().Format(time.RFC3339)
}

// maxWatched bounds each map of a quotaWatch. What is left out costs a later check.
const maxWatched = 100_000

// quotaWatch turns the meter's hints into events. Requests leave pending checks, and
// a job reads their usage.
type quotaWatch struct {
	mu      sync.RWMutex
	pending map[ledger.Key]quotaCheck
	// emitted has the thresholds that need no more checks within hour. No period ends sooner.
	emitted map[ledger.Key]meter.Thresholds
	hour    ledger.Hour
}

type quotaCheck struct {
	meter.Request
	// refused is the cost of a request that a quota has refused, or 0.
	refused int64
	retried bool
}

// QuotaLow is given a committed request that has crossed a threshold. It does no I/O.
func (h *Handle) QuotaLow(r *meter.Request) { h.quotas.add(quotaCheck{Request: *r}) }

// QuotaRefused is given a request that a limit has denied. It does no I/O.
func (h *Handle) QuotaRefused(r *meter.Request, over *meter.Exceeded) {
	if over.Kind == policy.Quota && r.Cost <= over.Max {
		s := quotaCheck{Request: *r, refused: r.Cost}
		s.Thresholds = meter.Low(over.Period) | meter.Spent(over.Period)
		h.quotas.add(s)
	}
}

func (w *quotaWatch) add(s quotaCheck) {
	hour := ledger.HourOf(time.Now())
	w.mu.RLock()
	known := w.pending[s.Key].Thresholds
	if w.hour == hour {
		known |= w.emitted[s.Key]
	}
	w.mu.RUnlock()
	if s.Thresholds&^known == 0 {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.pending == nil {
		w.pending = map[ledger.Key]quotaCheck{}
	}
	if earlier, ok := w.pending[s.Key]; ok || len(w.pending) < maxWatched {
		s.Limits = s.Limits.And(earlier.Limits)
		s.Thresholds |= earlier.Thresholds
		s.refused = max(s.refused, earlier.refused)
		w.pending[s.Key] = s
	}
}

func (w *quotaWatch) remember(key ledger.Key, hour ledger.Hour, thresholds meter.Thresholds) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.emitted == nil || w.hour != hour || len(w.emitted) >= maxWatched {
		w.emitted, w.hour = map[ledger.Key]meter.Thresholds{}, hour
	}
	w.emitted[key] |= thresholds
}

func (h *Handle) checkQuotas() (err error) {
	w := &h.quotas
	w.mu.Lock()
	pending := w.pending
	w.pending = nil
	w.mu.Unlock()
	for key, s := range pending {
		if h.jobs.ctx.Err() != nil {
			return nil
		}
		hour := ledger.HourOf(time.Now())
		emitted, checkErr := h.checkQuota(s)
		w.remember(key, hour, emitted)
		err = cmp.Or(err, checkErr)
		if checkErr != nil || !s.retried { // another node's usage may be on its way
			s.retried = true
			w.add(s)
		}
	}
	return err
}

// checkQuota emits the events that are due for s, and returns the thresholds that
// have had theirs, now or earlier.
func (h *Handle) checkQuota(s quotaCheck) (emitted meter.Thresholds, err error) {
	statuses, _, err := h.Meter().Status(h.jobs.ctx, s.Request)
	for _, status := range statuses {
		if status.Kind != policy.Quota || status.Max == 0 {
			continue
		}
		left := status.Max - status.Used - status.Lost
		spent := left < max(s.refused, 1) && s.Thresholds&meter.Spent(status.Period) != 0
		emit := func(name string, threshold meter.Thresholds) {
			if emitErr := h.emitOnce(quotaEvent{name, s.Key, status}); emitErr != nil {
				err = emitErr
			} else {
				emitted |= threshold
			}
		}
		if spent || meter.IsLow(&status.Limit, left) {
			emit("license_quota_warning", meter.Low(status.Period))
		}
		if spent {
			emit("license_quota_spent", meter.Spent(status.Period))
		}
	}
	return emitted, err
}

// emitOnce emits e unless the store, or the fleet's, remembers it for this period.
func (h *Handle) emitOnce(e quotaEvent) error {
	name := fmt.Sprintf("told1 %s %s %q %quntil %s", e.name, e.Period, e.key.License, e.key.Meter, e.resetsAt())
	var ttl time.Duration // for ever
	if !e.Reset.IsZero() {
		ttl = time.Until(e.Reset) + time.Hour
	}
	first, err := h.Backend().TryLock(h.jobs.ctx, cache.Sum(name), ttl)
	if err == nil && first {
		h.hub.events.emit(e)
	}
	return err
}
