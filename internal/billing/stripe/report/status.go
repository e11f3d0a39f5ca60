package report

import (
	"cmp"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// A task is a part of the work that can fail by itself. The status has the error of the first that does.
type task int

const (
	readingMeter task = iota
	sending
	passing
	counting
	tasks
)

// A backlog is the usage that Stripe has yet to confirm.
type backlog struct {
	units int64
	// oldest is the earliest timestamp, in Unix seconds, or 0.
	oldest int64
}

func (l *backlog) add(b *ledger.Batch) {
	l.units += b.Units
	l.oldest = min(cmp.Or(l.oldest, b.First), b.First)
}

// health is how a reporter has fared.
type health struct {
	log *zap.Logger

	mu       sync.Mutex
	errs     [tasks]error
	waiting  backlog
	inDoubt  int64
	sent     int64
	lastSent time.Time
}

// note logs when a task begins to fail.
func (h *health) note(t task, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil && h.errs[t] == nil && t != sending && t != counting { // those are logged where they are found
		h.log.Error("usage is not being reported to Stripe as it should", zap.Error(err))
	}
	h.errs[t] = err
}

func (h *health) noteDelivery(units int64, err error, now time.Time) {
	h.note(sending, err)
	if err != nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sent += units
	h.lastSent = now.UTC()
	h.waiting.units = max(h.waiting.units-units, 0)
	if h.waiting.units == 0 {
		h.waiting.oldest = 0
	}
}

func (h *health) setBacklog(waiting backlog, inDoubt int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.waiting, h.inDoubt = waiting, inDoubt
	if waiting.units == 0 { // another node has delivered it
		h.errs[sending] = nil
	}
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
	if err := cmp.Or(h.errs[:]...); err != nil {
		s.LastError = err.Error()
	}
	return s
}
