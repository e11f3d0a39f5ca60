package stripe

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A Claim is the answer to a buyer who has come back from Checkout.
type Claim struct {
	Outcome Outcome
	// LicenseID is set only for [Claimed]. Key is then its first key, unless it had one already.
	LicenseID, Key string
	// Credits is set for [ToppedUp].
	Credits int64
}

// An Outcome says what a Checkout's id is good for.
type Outcome int

// The outcomes. Only Claimed makes the buyer a license's owner.
const (
	// Unknown is for an id that Stripe does not have, or that has bought none of our prices.
	Unknown Outcome = iota
	// Pending is for a payment that is under way.
	Pending
	// Failed is for a payment that has failed or was never made.
	Failed
	// ToppedUp is for credits that have gone to a license that was there before.
	ToppedUp
	// Spent is for an id that has been used, or is too old.
	Spent
	Claimed
)

const (
	// claimFor is how long after a license is made its Checkout's id works.
	claimFor = time.Hour
	// checkoutFor is the day that a buyer has to finish a Checkout, and claimFor.
	checkoutFor = 24*time.Hour + claimFor
	// WaitFor is how long after a Checkout began a buyer who has had to wait can claim it.
	WaitFor = 21 * 24 * time.Hour
)

var checkoutShape = regexp.MustCompile(`^cs_\w{1,250}$`)

// IsCheckoutID reports whether text has the form of one.
func IsCheckoutID(text string) bool { return checkoutShape.MatchString(text) }

// A Visit is a browser's return from Checkout.
type Visit struct {
	CheckoutID string
	// Arrived is when the browser first came with that id, or zero for now. An outage since then costs it nothing.
	Arrived time.Time
	// Waited is set if it has been told [Pending] for that id.
	Waited bool
}

// inTime is for a visit to a Checkout that has made license.
func (v Visit) inTime(checkout *stripeapi.Checkout, license *record.Record, now time.Time) bool {
	arrived := cmp.Or(v.Arrived, now)
	return v.Waited || arrived.Sub(license.Created) <= claimFor && arrived.Sub(checkout.Created.UTC()) <= checkoutFor
}

// Claim fulfills a Checkout, if that has not been done, and uses up its id. After an error, try again.
func (s *Service) Claim(ctx context.Context, h *state.Handle, visit Visit) (Claim, error) {
	if !IsCheckoutID(visit.CheckoutID) {
		return Claim{}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, visitTimeout)
	defer cancel()
	checkout, err := s.client.Checkout(ctx, visit.CheckoutID)
	switch {
	case stripeapi.IsMissing(err):
		return Claim{}, nil
	case err != nil:
		return Claim{}, err
	case checkout.Livemode != s.client.Live():
		return Claim{}, nil
	case s.config.Now().Sub(checkout.Created.UTC()) > WaitFor:
		return Claim{Outcome: Spent}, nil
	case checkout.Expired():
		return Claim{Outcome: Failed}, nil
	case !checkout.Complete():
		return Claim{Outcome: Pending}, nil
	}
	got, err := s.fulfill(ctx, h, checkout)
	switch {
	case err != nil:
		return Claim{}, err
	case got.own:
		return s.claimLicense(ctx, h, checkout, got.license, visit)
	case got.license != nil:
		return Claim{Outcome: ToppedUp, Credits: got.credits}, nil
	case got.ended:
		return Claim{Outcome: Failed}, nil
	case got.pending:
		return Claim{Outcome: Pending}, nil
	case checkout.Paid() || checkout.Mode != stripeapi.PaymentMode:
		return Claim{}, nil
	}
	return s.awaitPayment(ctx, checkout)
}

// awaitPayment asks the payment, since a Checkout stays unpaid after that has failed.
func (s *Service) awaitPayment(ctx context.Context, checkout *stripeapi.Checkout) (Claim, error) {
	if checkout.PaymentIntent.ID == "" {
		return Claim{Outcome: Pending}, nil
	}
	intent, err := s.client.PaymentIntent(ctx, checkout.PaymentIntent.ID)
	switch {
	case err != nil:
		return Claim{}, err
	case intent.Failed():
		return Claim{Outcome: Failed}, nil
	}
	return Claim{Outcome: Pending}, nil
}

var errClaimed = errors.New("the license has been claimed")

func (s *Service) claimLicense(ctx context.Context, h *state.Handle, checkout *stripeapi.Checkout, r *record.Record, visit Visit) (Claim, error) {
	now := s.config.Now()
	if r.Billing.Claimed || !visit.inTime(checkout, r, now) {
		return Claim{Outcome: Spent}, nil
	}
	if err := ctx.Err(); err != nil { // the key would be shown to nobody
		return Claim{}, err
	}
	claim := Claim{Outcome: Claimed, LicenseID: r.ID}
	_, err := h.Records.Update(ctx, Origin, record.Edit{ID: r.ID, Apply: func(r *record.Record) error {
		b := billingOf(r)
		if b.Claimed || !r.Forgotten.IsZero() || r.Stamps[record.Email] != 0 { // the license may have a new owner
			return errClaimed
		}
		b.Claimed = true
		r.Billing = &b
		claim.Key = ""
		if len(r.Keys) == 0 {
			claim.Key = customers.MakeKey(r, now)
		}
		return nil
	}})
	switch {
	case errors.Is(err, errClaimed):
		return Claim{Outcome: Spent}, nil
	case err != nil:
		return Claim{}, err
	}
	return claim, nil
}
