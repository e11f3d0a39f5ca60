package stripe

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

const (
	// syncTimeout is within [state.LockFor].
	syncTimeout = 20 * time.Second
	// visitTimeout is how long a person waits for Stripe.
	visitTimeout = 10 * time.Second
	// newsFor is how long after a purchase its mail is still sent. Stripe retries a webhook for as long.
	newsFor = 3 * 24 * time.Hour
)

// A subject is one of Stripe's objects that licenses follow.
type subject struct {
	kind kind
	id   string
	// at is the time of the event, for a Checkout or a payment.
	at stripeapi.Time
}

type kind string

const (
	subscriptionKind kind = "subscription"
	invoiceKind      kind = "invoice"
	checkoutKind     kind = "Checkout"
	paymentKind      kind = "payment"
	meteredKind      kind = "usage-based prices of"
)

func (s subject) String() string {
	if s.kind == checkoutKind { // whose id is a credential
		return "a Checkout"
	}
	return "the " + string(s.kind) + " " + s.id
}

// errGone is for a subject that Stripe does not have.
var errGone = errors.New("the account of the api_key has no such object")

// gone marks the error of the fetch of a subject itself.
func gone(err error) error {
	if stripeapi.IsMissing(err) {
		return errGone
	}
	return err
}

// sync makes licenses and credits agree with a subject. After an error it is tried again by itself.
func (s *Service) sync(ctx context.Context, h *state.Handle, subj subject) error {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	began := s.schedule.begin(subj)
	var err error
	switch subj.kind {
	case subscriptionKind:
		_, err = s.syncSubscription(ctx, h, subj.id, nil)
	case invoiceKind:
		err = s.syncInvoice(ctx, h, subj.id, nil)
	case checkoutKind:
		err = s.syncCheckout(ctx, h, subj)
	case meteredKind:
		err = s.addMetered(ctx, h, subj.id)
	case paymentKind:
		err = s.syncPayment(ctx, h, subj)
	}
	if errors.Is(err, errGone) {
		s.config.Log.Warn("an event is ignored; check that the webhook and the api_key are of one account", zap.Stringer("about", subj), zap.Error(err))
		err = nil
	}
	if err == nil {
		s.schedule.succeed(subj, began)
		return nil
	}
	err = fmt.Errorf("%s cannot be synced: %w", subj, err)
	if s.schedule.fail(subj, err, s.config.Now()) {
		s.config.Log.Warn("a change at Stripe has not reached its license, and will be tried again", zap.Error(err))
	}
	return err
}

// lock makes syncs of one of Stripe's objects follow each other, so that none stores an older state over a newer one.
func (s *Service) lock(ctx context.Context, h *state.Handle, stripeID string) (unlock func(), err error) {
	unlock, err = h.Lock(ctx, "tollgate stripe "+s.productID+" "+stripeID)
	if err != nil {
		return nil, fmt.Errorf("waiting for its turn: %w", err)
	}
	return unlock, nil
}
