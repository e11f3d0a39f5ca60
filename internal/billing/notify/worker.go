package notify

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

const (
	// pollEvery is how soon a node takes up what another has left, or tries a store again.
	pollEvery = 5 * time.Second
	// claimSize is the most messages that a crash has delivered twice.
	claimSize = 100
	// lease is how long a node that dies holds up a fleet's outbox. Its attempts
	// end within roundTime and attemptTimeout, which leaves the rest for clock skew.
	lease = time.Minute
	// stopGrace is what attempts in flight get at a reload or a stop.
	stopGrace = 2 * time.Second
)

// A worker queues and delivers one endpoint's messages.
type worker struct {
	Endpoint
	notifier    *Notifier
	log         *zap.Logger
	wake        chan struct{}
	own, shared outboxState

	mu sync.Mutex
	// lost counts the messages that no store took.
	lost         int
	dropsLogged  time.Time
	lastError    string
	lastDelivery time.Time
}

// An outboxState is what a worker knows of its outbox in one store.
type outboxState struct {
	// backend may return nil.
	backend func() store.Backend

	// These are for the worker's run alone.
	resumed   bool
	unsettled *store.Claim

	refreshing sync.Mutex // keeps an older reading from replacing a newer one
	// The worker's lock guards these.
	stats store.OutboxStats
	err   error
}

func (w *worker) outbox(box *outboxState) (o store.Outbox, ok bool) {
	backend := box.backend()
	if backend == nil {
		return o, false
	}
	return outbox(backend, w.ID), true
}

func (w *worker) inUse() *outboxState {
	if w.notifier.fleet() != nil {
		return &w.shared
	}
	return &w.own
}

func (w *worker) run(ctx context.Context) {
	sending, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	go func() {
		<-ctx.Done()
		idle.Sleep(sending, stopGrace, nil)
		cancel()
	}()
	boxes := []*outboxState{&w.own, &w.shared}
	for _, box := range boxes {
		w.refresh(ctx, box)
	}
	for wait := time.Duration(0); idle.Sleep(ctx, wait, w.wake); {
		wait = pollEvery
		for _, box := range boxes {
			next, err := w.visit(ctx, sending, box)
			if ctx.Err() != nil {
				return
			}
			w.noteStore(box, err)
			if err == nil {
				w.refresh(ctx, box)
			}
			if err == nil && !next.IsZero() {
				wait = min(wait, time.Until(next))
			}
		}
	}
}

// visit delivers one claim, if any message is due. It returns when the next may be, or zero.
func (w *worker) visit(ctx, sending context.Context, box *outboxState) (next time.Time, err error) {
	o, ok := w.outbox(box)
	if !ok {
		return next, nil
	}
	if !box.resumed { // a start or a reload may have mended what failed
		if err := o.Resume(ctx, box == &w.own); err != nil {
			return next, err
		}
		box.resumed = true
	}
	if box.unsettled == nil {
		// A stop must not cut a claim short, or its lease would have to run out.
		claiming, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
		claim, next, err := o.Claim(claiming, claimSize, lease)
		cancel()
		if claim == nil {
			return next, err
		}
		w.deliver(ctx, sending, claim)
		box.unsettled = claim
	}
	settling, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	if err := o.Settle(settling, box.unsettled); err != nil {
		return next, err
	}
	box.unsettled = nil
	return time.Now(), nil
}

// refresh keeps the last figures of a store that fails.
func (w *worker) refresh(ctx context.Context, box *outboxState) {
	o, ok := w.outbox(box)
	if !ok {
		return
	}
	box.refreshing.Lock()
	defer box.refreshing.Unlock()
	if stats, err := o.Stats(ctx); err == nil {
		w.mu.Lock()
		box.stats = stats
		w.mu.Unlock()
	}
}

func (w *worker) noteStore(box *outboxState, err error) {
	w.mu.Lock()
	began := err != nil && box.err == nil
	box.err = err
	w.mu.Unlock()
	if began {
		w.log.Warn("an outbox cannot be used, so the notifications in it wait", zap.Bool("in_redis", box == &w.shared), zap.Error(err))
	}
}

// noteAttempt logs when attempts begin to fail, and when they work again.
func (w *worker) noteAttempt(err error) {
	w.mu.Lock()
	wasFailing := w.lastError != ""
	if err == nil {
		w.lastError, w.lastDelivery = "", time.Now().UTC()
	} else {
		w.lastError = err.Error()
	}
	w.mu.Unlock()
	switch {
	case err != nil && !wasFailing:
		w.log.Warn("a notification was not delivered, and will be tried again", zap.Error(err))
	case err == nil && wasFailing:
		w.log.Info("notifications are delivered again")
	}
}

func (w *worker) status() state.OutboxStatus {
	w.mu.Lock()
	defer w.mu.Unlock()
	s := state.OutboxStatus{Endpoint: w.Name, Limit: Limit, Dropped: w.lost, LastError: w.lastError, LastDelivery: w.lastDelivery}
	for _, box := range []*outboxState{&w.own, &w.shared} {
		s.Waiting += box.stats.Waiting
		s.Dropped += box.stats.Dropped
		s.Disabled = s.Disabled || box.stats.Disabled
		if oldest := box.stats.Oldest; !oldest.IsZero() && (s.Oldest.IsZero() || oldest.Before(s.Oldest)) {
			s.Oldest = oldest
		}
		if s.LastError == "" && box.err != nil {
			s.LastError = "the outbox cannot be used: " + box.err.Error()
		}
	}
	return s
}
