package notify

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// Expiring is the event of a license that expires within a week.
const Expiring = "license_expiring"

const (
	leadTime = 7 * 24 * time.Hour
	// scanEvery is the longest time between scans, for what no change has announced.
	scanEvery = time.Hour
	// restFactor keeps scans to half a percent of one core, however many licenses there are.
	restFactor = 200
	// scanPage is the most summaries in one read of the store.
	scanPage = 50_000
	// expiringRoom is how full these events may make an outbox. Unlike others, they can be found again.
	expiringRoom = Limit / 4
)

type expiringEvent struct {
	id string
	at time.Time
}

func (e expiringEvent) Describe() (string, map[string]any) {
	return Expiring, map[string]any{"license_id": e.id, "expires_at": e.at.UTC().Format(time.RFC3339)}
}

// Mark outlasts the expiry by a day, for nodes whose clocks are behind.
func (e expiringEvent) Mark() store.Mark {
	return store.Mark{Key: fmt.Sprintf("expiry %q at %d", e.id, e.at.Unix()), Until: e.at.Add(24 * time.Hour)}
}

// An expiryWatch has the time at which a scan may next find something.
type expiryWatch struct {
	wake chan struct{}

	mu   sync.Mutex
	next time.Time
}

// scanBy asks for a scan at the given time, or sooner.
func (w *expiryWatch) scanBy(at time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if at.Before(w.next) {
		w.next = at
		idle.Wake(w.wake)
	}
}

// begin reports whether a scan is due, or else how long it is until one is.
func (w *expiryWatch) begin(now time.Time) (due bool, wait time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if wait = w.next.Sub(now); wait > 0 && wait <= scanEvery { // any longer, and the clock has been set back
		return false, wait
	}
	w.next = now.Add(scanEvery).Round(0)
	return true, 0
}

// RecordsChanged implements [state.Notifier].
func (n *Notifier) RecordsChanged(changes []record.Change) {
	if !n.wants(Expiring) {
		return
	}
	now := time.Now()
	for _, c := range changes {
		expires := c.After.License().ExpiresAt
		wasBarred := c.Before.Suspended() || c.Before.IssuerRefusal() != ""
		if expires.After(now) && (wasBarred || !expires.Equal(c.Before.License().ExpiresAt)) {
			n.expiry.scanBy(expires.Add(-leadTime))
		}
	}
}

func (n *Notifier) watchExpiries(ctx context.Context) {
	failing := false
	for ctx.Err() == nil {
		if due, wait := n.expiry.begin(time.Now()); !due {
			idle.Sleep(ctx, wait, n.expiry.wake)
			continue
		}
		s := expiryScan{Notifier: n}
		err := s.run(ctx)
		if err != nil {
			n.expiry.scanBy(time.Now().Add(pollEvery))
		}
		if err != nil && !failing && ctx.Err() == nil {
			n.log.Warn("looking for licenses that expire soon failed, and will be tried again", zap.Error(err))
		}
		failing = err != nil
		idle.Sleep(ctx, min(max(s.cost*restFactor, time.Second), scanEvery), nil)
	}
}

// An expiryScan is one pass over the summaries, which decodes no record.
type expiryScan struct {
	*Notifier
	// cost is the time spent on reading.
	cost time.Duration
}

func (s *expiryScan) run(ctx context.Context) (err error) {
	for cursor := ""; ctx.Err() == nil; {
		var found []expiringEvent
		if found, cursor, err = s.readPage(cursor); err != nil {
			return err
		}
		for _, w := range s.workers {
			if len(found) > 0 && w.wants(Expiring) {
				err = errors.Join(err, s.queue(ctx, w, found))
			}
		}
		if err != nil || cursor == "" {
			return err
		}
	}
	return ctx.Err()
}

// readPage returns the cursor "" after the last.
func (s *expiryScan) readPage(cursor string) (found []expiringEvent, next string, err error) {
	start := time.Now()
	now, read := start.Unix(), 0
	soonest := start.Add(leadTime + scanEvery).Unix()
	err = s.licenses.summaries(cursor, func(summary *record.Summary) bool {
		switch {
		case summary.Expires <= now || summary.State(now) != record.Active:
		case !summary.ExpiresWithin(leadTime, now):
			soonest = min(soonest, summary.Expires)
		case !s.licenses.barred(summary.ID):
			found = append(found, expiringEvent{strings.Clone(summary.ID), time.Unix(summary.Expires, 0)})
		}
		if read++; read == scanPage || len(found) == store.OutboxPage {
			next = strings.Clone(summary.Cursor)
		}
		return next == ""
	})
	s.expiry.scanBy(time.Unix(soonest, 0).Add(-leadTime))
	s.cost += time.Since(start)
	return found, next, err
}

// queue does not turn to this node's own store, which lacks the fleet's marks.
func (s *expiryScan) queue(ctx context.Context, w *worker, found []expiringEvent) error {
	start, box := time.Now(), w.inUse()
	o, ok := w.outbox(box)
	if !ok {
		return store.ErrClosed
	}
	marks := make([]store.Mark, len(found))
	for i, e := range found {
		marks[i] = storedMark(e)
	}
	repeats, err := o.Repeats(ctx, marks)
	s.cost += time.Since(start)
	var news []state.Event
	for i, repeat := range repeats {
		if !repeat {
			news = append(news, found[i])
		}
	}
	if news == nil {
		return err
	}
	if w.status().Waiting >= expiringRoom {
		s.expiry.scanBy(time.Now().Add(time.Minute))
		return nil
	}
	for page := range s.pages(news) {
		err = errors.Join(err, w.add(box, w.seal(page)))
	}
	return err
}
