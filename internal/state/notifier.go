package state

import (
	"context"
	"sync"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A Notifier delivers events to the vendor. Each configuration has its own.
type Notifier interface {
	// Queue returns once events are stored, or counted as dropped. No request may call it.
	Queue(events ...Event)
	// TryQueue is Queue for a caller that tries again after an error.
	TryQueue(events ...Event) error
	// RecordsChanged is given each change to a record, whoever made it. It does no I/O.
	RecordsChanged(changes []record.Change)
	// Run delivers until ctx ends. It is called once the last notifier's Run has returned.
	Run(ctx context.Context)
	// Status calls no server.
	Status() []OutboxStatus
}

// noNotifier is for settings that have none, and for the time before the first.
type noNotifier struct{}

func (noNotifier) Queue(...Event)                 {}
func (noNotifier) TryQueue(...Event) error        { return nil }
func (noNotifier) RecordsChanged([]record.Change) {}
func (noNotifier) Run(context.Context)            {}
func (noNotifier) Status() []OutboxStatus         { return nil }

func (h *Handle) notifier() Notifier { return h.current.Load().notifier }

// Embedded returns this node's own store, whichever backend is in use.
func (h *Handle) Embedded() store.Backend { return h.db }

// Billers returns those of the settings in effect.
func (h *Handle) Billers() []Biller { return h.current.Load().billers }

// runNotifier runs the notifier and the billers in effect, in place of the last. It needs the hub's lock.
func (h *Handle) runNotifier(markRemoved func(context.Context, *Handle)) {
	notifier, billers, stopLast := h.notifier(), h.Billers(), h.stopNotifier
	ctx, cancel := context.WithCancel(h.jobs.ctx)
	done := make(chan struct{})
	h.stopNotifier = func() {
		cancel()
		<-done
	}
	h.jobs.Go(func() {
		defer close(done)
		if stopLast != nil {
			stopLast()
		}
		var running sync.WaitGroup
		for _, biller := range billers {
			running.Go(func() { biller.Run(ctx, h) })
		}
		if markRemoved != nil {
			running.Go(func() { markRemoved(ctx, h) })
		}
		notifier.Run(ctx)
		running.Wait()
	})
}

// queueDeferred queues the events that were raised where nothing may wait for a store. It
// also waits for those that another caller has taken.
func (h *Handle) queueDeferred() {
	h.queuing.Lock()
	defer h.queuing.Unlock()
	if events := h.hub.events.takeDeferred(); events != nil {
		h.notifier().Queue(events...)
	}
}
