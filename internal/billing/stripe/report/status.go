package report

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// A task is a part of the work that can fail by itself. Sending fails batch by batch.
type task int

const (
	readingMeter task = iota
	passing
	counting
	tasks
)

// A backlog is the usage that Stripe has yet to confirm.
type backlog struct {
	units int64
	// oldest is the earliest timestamp, in Unix seconds, or 0.
	oldest int64
	// batches has the id of each, with an error if it is overdue.
	batches map[string]error
}

func (l *backlog) add(licenseID string, b *ledger.Batch, now time.Time) {
	if l.batches == nil {
		l.batches = map[string]error{}
	}
	l.batches[b.ID] = nil
	if !b.Open && isOverdue(b, now) {
		l.batches[b.ID] = fmt.Errorf("license %s: Stripe has not confirmed its usage in over %d minutes", licenseID, overdueAfter/time.Minute)
	}
	l.units += b.Units
	l.oldest = min(cmp.Or(l.oldest, b.First), b.First)
}

// health is how a reporter has fared.
type health struct {
	log *zap.Logger

	mu   sync.Mutex
	errs [tasks]error
	// failing has why a batch waits, by its id, so that no other's delivery hides it.
	failing  map[string]error
	waiting  backlog
	inDoubt  int64
	sent     int64
	lastSent time.Time
}

// note logs when a task begins to fail.
func (h *health) note(t task, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil && h.errs[t] == nil && t != counting { // that is logged where it is found
		h.log.Error("usage is not being reported to Stripe as it should", zap.Error(err))
	}
	h.errs[t] = err
}

func (h *health) noteDelivery(licenseID string, b *ledger.Batch, err error, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil {
		h.failing[b.ID] = fmt.Errorf("license %s: %w", licenseID, err)
		return
	}
	delete(h.failing, b.ID)
	h.sent += b.Units
	h.lastSent = now.UTC()
	h.waiting.units = max(h.waiting.units-b.Units, 0)
	if h.waiting.units == 0 {
		h.waiting.oldest = 0
	}
}

func (h *health) setBacklog(waiting backlog, inDoubt int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.waiting, h.inDoubt = waiting, inDoubt
	failing := map[string]error{} // without those that another node has delivered
	for id, overdue := range waiting.batches {
		if err := cmp.Or(h.failing[id], overdue); err != nil {
			failing[id] = err
		}
	}
	h.failing = failing
}

// failure returns nil while all goes well. It needs the lock.
func (h *health) failure() error {
	if err := cmp.Or(h.errs[readingMeter], h.errs[passing]); err != nil {
		return err
	}
	if len(h.failing) == 0 {
		return h.errs[counting]
	}
	err := h.failing[slices.Min(slices.Collect(maps.Keys(h.failing)))]
	if len(h.failing) > 1 {
		return fmt.Errorf("%d batches fail, such as that of %w", len(h.failing), err)
	}
	return err
}

// Status calls no server.
func (r *Reporter) Status() state.ReportStatus {
	h := &r.health
	h.mu.Lock()
	defer h.mu.Unlock()
	s := state.ReportStatus{
		Event: r.config.Event, Measure: r.config.Measure.String(), Meter: r.config.Meter,
		Sent: h.sent, LastSent: h.lastSent, Waiting: h.waiting.units, InDoubt: h.inDoubt,
	}
	if h.waiting.oldest != 0 {
		s.Oldest = time.Unix(h.waiting.oldest, 0).UTC()
	}
	if err := h.failure(); err != nil {
		s.LastError = err.Error()
	}
	return s
}
