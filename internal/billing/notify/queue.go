package notify

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// Queue implements [state.Notifier].
func (n *Notifier) Queue(events ...state.Event) {
	for page := range n.pages(events) {
		if slices.ContainsFunc(page, func(d draft) bool { return d.event == state.Restored }) {
			n.expiry.scanBy(time.Now()) // scans have passed over the license while it was revoked
		}
		for _, w := range n.workers {
			messages := w.seal(page)
			if err := w.queue(messages); err != nil {
				w.lose(len(messages), err)
			}
		}
	}
}

// TryQueue implements [state.Notifier].
func (n *Notifier) TryQueue(events ...state.Event) (err error) {
	for page := range n.pages(events) {
		for _, w := range n.workers {
			err = errors.Join(err, w.queue(w.seal(page)))
		}
	}
	return err
}

// pages leaves out an event that is older than its mark lasts, since it may be a repeat.
func (n *Notifier) pages(events []state.Event) iter.Seq[[]draft] {
	return func(yield func([]draft) bool) {
		if len(n.workers) == 0 {
			return
		}
		for page := range slices.Chunk(events, store.OutboxPage) {
			var drafts []draft
			now := time.Now()
			for _, e := range page {
				if d := newDraft(e, now); d.mark.Key == "" || d.mark.Until.After(now) {
					drafts = append(drafts, d)
				}
			}
			if !yield(drafts) {
				return
			}
		}
	}
}

// seal returns the messages of those drafts that the endpoint wants.
func (w *worker) seal(drafts []draft) (messages []store.Message) {
	sealer := w.notifier.stores.Sealer()
	for _, d := range drafts {
		if w.wants(d.event) {
			messages = append(messages, store.Message{Body: sealer.Seal(sealName(w.ID), d.plain), Mark: d.mark})
		}
	}
	return messages
}

// queue turns to this node's own store if the fleet's fails. That may have taken
// the messages all the same, and they are then delivered twice under one id.
func (w *worker) queue(messages []store.Message) error {
	if len(messages) == 0 {
		return nil
	}
	box := w.inUse()
	err := w.add(box, messages)
	if err != nil && box != &w.own {
		err = w.add(&w.own, messages)
	}
	return err
}

// add is not cut short by a reload or a stop, since the events' cause has taken effect.
func (w *worker) add(box *outboxState, messages []store.Message) error {
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	o, ok := w.outbox(box)
	if !ok {
		return store.ErrClosed
	}
	dropped, err := o.Add(ctx, messages...)
	if err != nil {
		return err
	}
	w.refresh(ctx, box)
	idle.Wake(w.wake)
	if dropped > 0 && w.mayLogDrops() {
		w.log.Error("notifications are being dropped, because the endpoint's outbox is full; `license status` counts them", zap.Int("limit", Limit))
	}
	return nil
}

// lose counts messages that no store has taken.
func (w *worker) lose(messages int, cause error) {
	w.mu.Lock()
	w.lost += messages
	w.lastError = "notifications cannot be stored: " + cause.Error()
	w.mu.Unlock()
	if w.mayLogDrops() {
		w.log.Error("notifications are being dropped, because no store takes them; `license status` counts them", zap.Error(cause))
	}
}

// mayLogDrops reports true once a minute.
func (w *worker) mayLogDrops() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.dropsLogged) < time.Minute {
		return false
	}
	w.dropsLogged = time.Now()
	return true
}
