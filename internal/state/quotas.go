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

// quotaWatch turns the meter's hints into events. Requests leave suspects, and
// a chore reads their usage.
type quotaWatch struct {
	mu       sync.RWMutex
	suspects map[ledger.Key]suspect
	// told has the marks that need no more checks within hour. No period ends sooner.
	told map[ledger.Key]meter.Marks
	hour ledger.Hour
}

type suspect struct {
	meter.Request
	// refused is the cost of a request that a quota has refused, or 0.
	refused int64
	retried bool
}

// QuotaLow hears of a charged request that has marks. It does no I/O.
func (h *Hub) QuotaLow(r *meter.Request) { h.quotas.add(suspect{Request: *r}) }

// QuotaRefused hears of a request that a limit has barred. It does no I/O.
func (h *Hub) QuotaRefused(r *meter.Request, over *meter.Exceeded) {
	if over.Kind == policy.Quota && r.Cost <= over.Max {
		s := suspect{Request: *r, refused: r.Cost}
		s.Marks = meter.Low(over.Period) | meter.Spent(over.Period)
		h.quotas.add(s)
	}
}

func (w *quotaWatch) add(s suspect) {
	hour := ledger.HourOf(time.Now())
	w.mu.RLock()
	known := w.suspects[s.Key].Marks
	if w.hour == hour {
		known |= w.told[s.Key]
	}
	w.mu.RUnlock()
	if s.Marks&^known == 0 {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.suspects == nil {
		w.suspects = map[ledger.Key]suspect{}
	}
	if earlier, ok := w.suspects[s.Key]; ok || len(w.suspects) < maxWatched {
		s.Limits, s.Marks = s.Limits.And(earlier.Limits), s.Marks|earlier.Marks
		s.refused = max(s.refused, earlier.refused)
		w.suspects[s.Key] = s
	}
}

func (w *quotaWatch) remember(key ledger.Key, hour ledger.Hour, marks meter.Marks) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.told == nil || w.hour != hour || len(w.told) >= maxWatched {
		w.told, w.hour = map[ledger.Key]meter.Marks{}, hour
	}
	w.told[key] |= marks
}

func (h *Hub) checkQuotas() (err error) {
	w := &h.quotas
	w.mu.Lock()
	suspects := w.suspects
	w.suspects = nil
	w.mu.Unlock()
	for key, s := range suspects {
		if h.life.Err() != nil {
			return nil
		}
		hour := ledger.HourOf(time.Now())
		told, checkErr := h.checkQuota(s)
		w.remember(key, hour, told)
		if err = cmp.Or(err, checkErr); checkErr != nil || !s.retried { // another node's usage may be on its way
			s.retried = true
			w.add(s)
		}
	}
	return err
}

// checkQuota emits the events that are due for s, and returns the marks that
// have had theirs, now or earlier.
func (h *Hub) checkQuota(s suspect) (told meter.Marks, err error) {
	statuses, _, err := h.Meter().Status(h.life, s.Request)
	for _, status := range statuses {
		if status.Kind != policy.Quota || status.Max == 0 {
			continue
		}
		left := status.Max - status.Used - status.Lost
		spent := left < max(s.refused, 1) && s.Marks&meter.Spent(status.Period) != 0
		tell := func(name string, mark meter.Marks) {
			if tellErr := h.emitOnce(quotaEvent{name, s.Key, status}); tellErr != nil {
				err = tellErr
			} else {
				told |= mark
			}
		}
		if spent || meter.IsLow(&status.Limit, left) {
			tell("license_quota_warning", meter.Low(status.Period))
		}
		if spent {
			tell("license_quota_spent", meter.Spent(status.Period))
		}
	}
	return told, err
}

// emitOnce emits e unless the store, or the fleet's, remembers it for this period.
func (h *Hub) emitOnce(e quotaEvent) error {
	name := fmt.Sprintf("told1 %s %s %q %quntil %s", e.name, e.Period, e.key.License, e.key.Meter, e.resetsAt())
	var life time.Duration // for ever
	if !e.Reset.IsZero() {
		life = time.Until(e.Reset) + time.Hour
	}
	first, err := h.Locks().TryLock(h.life, cache.Sum(name), life)
	if err == nil && first {
		h.emit(e)
	}
	return err
}
