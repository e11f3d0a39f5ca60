package stripe

import (
	"context"
	"net/http"
	"strings"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/issuer/webhook"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// ServeHTTP takes Stripe's webhooks. It answers 2xx only once an event's effect is stored.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.endpoint.ServeHTTP(w, r) }

func (s *Service) readDelivery(r *http.Request, body []byte) (webhook.Effect, error) {
	event, err := stripeapi.ReadEvent(r.Header.Get(stripeapi.SignatureHeader), body, s.config.WebhookSecrets, s.config.Now())
	return webhook.Effect{Store: func(ctx context.Context) error { return s.takeEvent(ctx, event) }}, err
}

func (s *Service) takeEvent(ctx context.Context, event *stripeapi.Event) error {
	log := s.config.Log.With(zap.String("event", event.ID), zap.String("type", event.Type))
	if event.Livemode != s.client.Live() {
		log.Warn("an event from " + modeName(event.Livemode) + " mode is ignored, since the api_key is for " + modeName(s.client.Live()) + " mode")
		return nil
	}
	if event.Account != "" {
		log.Info("an event of a connected account is ignored")
		return nil
	}
	h, ok := s.config.Hub.Enter(ctx)
	if !ok {
		return state.ErrNotRunning
	}
	defer h.Leave()
	var err error
	if subj, ok := s.subjectOf(event); ok {
		err = s.sync(ctx, h, subj)
	} else if s.config.OtherEvent != nil {
		err = s.config.OtherEvent(ctx, h, event)
	}
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.lastEvent = s.config.Now().UTC()
	}
	return err
}

// The events that tell what a list of the subscriptions does not.
const (
	checkoutCompleted = "checkout.session.completed"
	checkoutPaid      = "checkout.session.async_payment_succeeded"
	invoicePaid       = "invoice.paid"
	chargeRefunded    = "charge.refunded"
	refundUpdated     = "charge.refund.updated"
	disputeCreated    = "charge.dispute.created"
	disputeClosed     = "charge.dispute.closed"
)

func (s *Service) subjectOf(event *stripeapi.Event) (subj subject, ok bool) {
	object := event.Data.Object
	switch t := event.Type; {
	case strings.HasPrefix(t, "customer.subscription."):
		subj = subject{kind: subscriptionKind, id: object.ID}
	case t == checkoutCompleted, t == checkoutPaid:
		subj = subject{kind: checkoutKind, id: object.ID, at: event.Created}
	case t == invoicePaid, t == "invoice.payment_failed", t == "invoice.finalized", t == "invoice.voided", t == "invoice.marked_uncollectible":
		subj = subject{kind: invoiceKind, id: object.ID}
	case t == chargeRefunded, t == refundUpdated, strings.HasPrefix(t, "charge.dispute."):
		subj = subject{kind: paymentKind, id: object.PaymentIntent.ID, at: event.Created}
	}
	return subj, subj.id != ""
}
