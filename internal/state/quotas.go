package state

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// maxWatched bounds each map of a quotaWatch. What is left out costs a later check.
const maxWatched = 100_000

// quotaWatch turns the meter's hints into events. Requests leave pending checks, and
// a job reads their usage.
type quotaWatch struct {
	mu      sync.RWMutex
	pending map[watchedQuota]quotaCheck
	// emitted has the thresholds that need no more checks within hour. No period ends sooner.
	emitted map[watchedQuota]meter.Thresholds
	hour    ledger.Hour
}

// A subject is what a check is about: a quota, or what pays once that is used up.
type subject int32

const (
	aboutQuota subject = iota
	aboutCredits
	aboutOverage
)

// A watchedQuota includes the limit, or for credits the sum of all grants, so a new one arms its thresholds again.
type watchedQuota struct {
	ledger.Key
	subject          subject
	limit            int64
	period, cycleDay int32
}

type quotaCheck struct {
	// Request has the one quota as its limits.
	meter.Request
	// due has the thresholds that look reached.
	due meter.Thresholds
	// refused is the cost of a request that the quota has refused, or 0.
	refused int64
	retried bool
}

// QuotaLow is given a committed request that may have reached one of warnAt, and the
// limits that were enforced on it. It does no I/O.
func (h *Handle) QuotaLow(r *meter.Request, limits policy.Limits, warnAt meter.Thresholds) {
	for i := range limits {
		l, quota := &limits[i], limits[i:i+1]
		if l.Kind != policy.Quota {
			continue
		}
		h.quotas.note(aboutQuota, r, quota, warnAt.ReachedAt(r.Levels.ByPeriod[l.Period]), 0)
		h.quotas.note(aboutCredits, r, quota, warnAt.ReachedAt(r.Levels.Credits), 0)
		if r.Levels.Overage && l.Overage != 0 {
			h.quotas.note(aboutOverage, r, quota, meter.ThresholdsOf(meter.Spent), 0)
		}
	}
}

// QuotaRefused is given a request that a limit has denied. It does no I/O.
func (h *Handle) QuotaRefused(r *meter.Request, over *meter.Exceeded, warnAt meter.Thresholds) {
	i := slices.Index(r.Limits, over.Limit)
	if i < 0 || over.Kind != policy.Quota {
		return
	}
	if r.Cost <= over.Max {
		h.quotas.note(aboutQuota, r, r.Limits[i:i+1], warnAt, r.Cost)
	}
	if over.HasCredits {
		r.Levels.Granted = over.Granted
		h.quotas.note(aboutCredits, r, r.Limits[i:i+1], warnAt, r.Cost)
	}
}

// note asks for a check of quota, which is one limit, unless each of due has had or will have one.
func (w *quotaWatch) note(about subject, r *meter.Request, quota policy.Limits, due meter.Thresholds, refused int64) {
	if due.Empty() || about == aboutQuota && quota[0].Max == 0 {
		return
	}
	key := watchedQuota{r.Key, about, quota[0].Max, int32(quota[0].Period), int32(r.CycleDay)}
	if about == aboutCredits {
		key = watchedQuota{Key: r.Key, subject: about, limit: r.Levels.Granted}
	}
	hour := ledger.HourOf(time.Now())
	w.mu.RLock()
	if w.hour == hour {
		due = due.Without(w.emitted[key])
	}
	known := due.Empty() || w.isPending(key, due, refused)
	w.mu.RUnlock()
	if !known {
		check := quotaCheck{Request: *r, due: due, refused: refused}
		check.Limits = quota
		w.add(key, check)
	}
}

func (w *quotaWatch) isPending(key watchedQuota, due meter.Thresholds, refused int64) bool {
	check := w.pending[key]
	return due.Without(check.due).Empty() && refused <= check.refused
}

func (w *quotaWatch) add(key watchedQuota, check quotaCheck) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.pending == nil {
		w.pending = map[watchedQuota]quotaCheck{}
	}
	if earlier, ok := w.pending[key]; ok || len(w.pending) < maxWatched {
		check.due = check.due.With(earlier.due)
		check.refused = max(check.refused, earlier.refused)
		w.pending[key] = check
	}
}

func (w *quotaWatch) remember(key watchedQuota, hour ledger.Hour, thresholds meter.Thresholds) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.emitted == nil || w.hour != hour || len(w.emitted) >= maxWatched {
		w.emitted, w.hour = map[watchedQuota]meter.Thresholds{}, hour
	}
	w.emitted[key] = w.emitted[key].With(thresholds)
}

// checkQuotasAtStop lets a license's last requests raise their webhooks. With no endpoint
// it leaves them to the next request, since Caddy's events app no longer listens.
func (h *Handle) checkQuotasAtStop() {
	if len(h.notifier().Status()) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_ = h.checkQuotas(ctx) // the license's next request has it checked again
}

func (h *Handle) checkQuotas(ctx context.Context) error {
	w := &h.quotas
	w.mu.Lock()
	pending := w.pending
	w.pending = nil
	w.mu.Unlock()
	return h.runChecks(ctx, pending)
}

// checkQuotasOf is for a row that is about to get credits, which would hide that the last ones ran out.
func (h *Handle) checkQuotasOf(ctx context.Context, row ledger.Key) {
	w, own := &h.quotas, map[watchedQuota]quotaCheck{}
	w.mu.Lock()
	for key, check := range w.pending {
		if key.Key == row {
			own[key] = check
			delete(w.pending, key)
		}
	}
	w.mu.Unlock()
	_ = h.runChecks(ctx, own) // what fails is pending again
}

func (h *Handle) runChecks(ctx context.Context, pending map[watchedQuota]quotaCheck) (err error) {
	w := &h.quotas
	for key, check := range pending {
		if ctx.Err() != nil {
			w.add(key, check)
			continue
		}
		hour := ledger.HourOf(time.Now())
		emitted, checkErr := h.checkQuota(ctx, key.subject, check)
		w.remember(key, hour, emitted)
		err = cmp.Or(err, checkErr)
		check.due = check.due.Without(emitted)
		if !check.due.Empty() && (checkErr != nil || !check.retried) { // another node's usage may be on its way
			check.retried = true
			w.add(key, check)
		}
	}
	return err
}

// checkQuota emits the events that are due for check, and returns the thresholds that
// have had theirs, now or earlier.
func (h *Handle) checkQuota(ctx context.Context, about subject, check quotaCheck) (meter.Thresholds, error) {
	snapshot, err := h.Meter().Snapshot(ctx, check.Request)
	if err != nil {
		return meter.Thresholds{}, err
	}
	status := snapshot.Limits[0]
	switch about {
	case aboutCredits:
		return h.checkCredits(ctx, check, &snapshot)
	case aboutOverage:
		return h.checkOverage(ctx, check, status)
	default:
	}
	left := status.Unspent() - status.Lost
	if left < check.refused {
		left = 0
	}
	return h.emitEach(ctx, check.due.ReachedAt(meter.PercentUsed(status.Max, left)), func(percent int) onceEvent {
		return quotaEvent{check.Key, percent, status}
	})
}
