package stripe

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// Run implements [state.Biller].
func (s *Service) Run(ctx context.Context, h *state.Handle) {
	var running sync.WaitGroup
	running.Go(func() {
		for wait := time.Duration(0); idle.Sleep(ctx, wait, s.schedule.wake); {
			wait = time.Minute // a clock may step
			if next := s.RunDue(ctx, h); !next.IsZero() {
				wait = min(wait, next.Sub(s.config.Now()))
			}
		}
	})
	failures := 0
	for wait := time.Duration(0); idle.Sleep(ctx, wait, nil); {
		if wait > 0 && failures == 0 && !s.hasTurn(ctx, h) {
			continue
		}
		wait = s.config.Reconcile
		if s.Reconcile(ctx, h) == nil {
			failures = 0
			continue
		}
		failures++
		wait = min(wait, backoff(failures))
	}
	running.Wait()
}

// hasTurn lets one node of a fleet make each periodic comparison.
func (s *Service) hasTurn(ctx context.Context, h *state.Handle) bool {
	if !h.UsesRedis() {
		return true
	}
	won, err := h.Locks().TryLock(ctx, cache.Sum("tollgate stripe reconcile "+s.productID), s.config.Reconcile*9/10)
	return won || err != nil
}

// RunDue syncs the subjects whose grace has run out or that have failed before. It returns when the next is due, or zero.
func (s *Service) RunDue(ctx context.Context, h *state.Handle) (next time.Time) {
	subjects, next := s.schedule.due(s.config.Now())
	for _, subj := range subjects {
		if ctx.Err() == nil {
			_ = s.sync(ctx, h, subj) // which logs a failure, and schedules it again
		}
	}
	return next
}

// Reconcile makes up for lost events, and takes in what was sold before there were any. Its error
// is for a comparison that is incomplete; a single subject that fails is tried again by itself.
func (s *Service) Reconcile(ctx context.Context, h *state.Handle) error {
	s.reconciling.Lock()
	defer s.reconciling.Unlock()
	pass := &pass{Service: s, handle: h}
	err := cmp.Or(s.loadMetered(ctx, h), s.checkMode(ctx, h), pass.compareSubscriptions(ctx), pass.replayEvents(ctx))
	if ctx.Err() != nil {
		return ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case err != nil && s.reconcileErr == nil:
		s.config.Log.Warn("the licenses cannot be compared with Stripe, so they stay as they are for now", zap.Error(err))
	case err == nil && s.reconcileErr != nil:
		s.config.Log.Info("the licenses are compared with Stripe again")
	}
	s.reconcileErr = err
	if err == nil {
		s.reconciled = s.config.Now().UTC()
	}
	return err
}

// A pass is one comparison.
type pass struct {
	*Service
	handle *state.Handle
	// failures counts the syncs in a row that have failed, and lastErr is the latest's.
	failures int
	lastErr  error
}

// maxFailures is how many syncs in a row may fail before Stripe or the store is taken to be down.
const maxFailures = 10

func (p *pass) try(ctx context.Context, subj subject) (ok bool) {
	if p.lastErr = p.sync(ctx, p.handle, subj); p.lastErr != nil {
		p.failures++
		return false
	}
	p.failures = 0
	return true
}

func (p *pass) compareSubscriptions(ctx context.Context) error {
	for sub, err := range p.client.Subscriptions(ctx, "") {
		if err != nil {
			return fmt.Errorf("listing subscriptions: %w", err)
		}
		if !p.agrees(ctx, p.handle, sub) && !p.try(ctx, subject{kind: subscriptionKind, id: sub.ID}) && p.failures >= maxFailures {
			return p.lastErr
		}
	}
	return nil
}

// overlap is how much later than others an event may show up in the list.
const overlap = 5 * time.Minute

// replayEvents goes oldest first, as the webhooks would have. The cursor stays behind an event that has failed.
func (p *pass) replayEvents(ctx context.Context) error {
	cursor, err := p.readCursor(ctx, p.handle)
	if err != nil {
		return err
	}
	types := []string{checkoutCompleted, checkoutPaid, chargeRefunded, refundUpdated, disputeCreated, disputeClosed}
	if len(p.config.Catalog.Credits) > 0 {
		types = append(types, invoicePaid)
	}
	var events []*stripeapi.Event
	for event, err := range p.client.Events(ctx, time.Unix(max(cursor.Created-int64(overlap/time.Second), 1), 0), types) {
		if err != nil {
			return fmt.Errorf("listing events: %w", err)
		}
		events = append(events, event)
	}
	replayed, reached, failed := map[string]bool{}, cursor.Created, false
	p.failures = 0
	for _, event := range slices.Backward(events) {
		subj, ok := p.subjectOf(event)
		replayed[event.ID] = !ok || p.replayed[event.ID] || p.try(ctx, subj)
		failed = failed || !replayed[event.ID]
		if !failed {
			reached = max(reached, int64(event.Created))
		}
		if p.failures >= maxFailures {
			err = p.lastErr
			break
		}
	}
	p.replayed = replayed
	return cmp.Or(err, cursor.advance(ctx, reached))
}

// checkMode holds the licenses that were bought in test mode once the key is live, since anyone has a test card.
func (s *Service) checkMode(ctx context.Context, h *state.Handle) error {
	if s.modeChecked {
		return nil
	}
	ids, err := s.findBilled(h, record.BilledTestLine, "")
	if err != nil {
		return err
	}
	isModeHold := func(hold record.Hold) bool { return hold.Reason == record.TestMode }
	for batch := range slices.Chunk(ids, 100) {
		records, err := h.Records.GetAll(ctx, batch)
		if err != nil {
			return err
		}
		for _, r := range records {
			if r == nil || slices.ContainsFunc(billingOf(r).Holds, isModeHold) == s.client.Live() {
				continue
			}
			_, err := s.store(ctx, h, r.ID, stripeapi.Contact{}, func(b *record.Billing) error {
				holds := slices.DeleteFunc(slices.Clone(b.Holds), isModeHold)
				if s.client.Live() {
					holds = append(holds, record.Hold{Reason: record.TestMode})
				}
				b.Holds = keepWaivers(holds, b.Holds)
				return nil
			})
			if err != nil {
				return err
			}
		}
	}
	s.modeChecked = true
	return nil
}
