package stripe

import (
	"cmp"
	"context"
	"encoding/hex"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A fulfillment is what a paid Checkout has brought.
type fulfillment struct {
	// license is nil if it has brought nothing, or nothing yet.
	license *record.Record
	// own is set if the Checkout has made the license.
	own bool
	// pending is set for a subscription whose first payment is under way, and ended for one that is over.
	pending, ended bool
	credits        int64
}

func (s *Service) syncCheckout(ctx context.Context, h *state.Handle, subj subject) error {
	checkout, err := s.client.Checkout(ctx, subj.id)
	if err != nil {
		return gone(err)
	}
	got, err := s.fulfill(ctx, h, checkout)
	if err != nil || !got.own || !s.isNews(subj.at.UTC()) {
		return err
	}
	return s.welcome(h, got.license)
}

func (s *Service) fulfill(ctx context.Context, h *state.Handle, checkout *stripeapi.Checkout) (fulfillment, error) {
	if checkout.Mode == stripeapi.PaymentMode {
		return s.syncPurchase(ctx, h, checkout, nil)
	}
	if checkout.Subscription.ID == "" {
		return fulfillment{}, nil
	}
	sub, err := s.syncSubscription(ctx, h, checkout.Subscription.ID, nil)
	if err != nil {
		return fulfillment{}, err
	}
	got := fulfillment{license: sub.license, own: sub.license != nil, ended: sub.ended()}
	if sub.awaitsFirstPayment() && sub.sale.prices != nil {
		got.ended = sub.invoice().Status == stripeapi.InvoiceVoid
		got.pending = !got.ended
	}
	if invoice := sub.invoice(); got.own && invoice.Status == stripeapi.InvoicePaid && len(s.config.Catalog.Credits) > 0 {
		err = s.syncInvoice(ctx, h, invoice.ID, nil) // so that the first key finds its credits
	}
	return got, err
}

func hashOf(checkout *stripeapi.Checkout) string {
	sum := cache.Sum(checkout.ID)
	return hex.EncodeToString(sum[:])
}

// syncPurchase is for a Checkout in payment mode. paid is nil unless there has been a refund or a dispute.
func (s *Service) syncPurchase(ctx context.Context, h *state.Handle, checkout *stripeapi.Checkout, paid *payment) (got fulfillment, err error) {
	if !checkout.Paid() {
		return got, nil
	}
	items, err := s.client.LineItems(ctx, checkout.ID)
	if err != nil {
		return got, err
	}
	var sold sale
	for i := range items {
		s.sell(&sold, &items[i].Price, items[i].Quantity, nil)
	}
	if paid.isOld() {
		sold = sale{}
	}
	// One customer's packs take turns, so that the second finds the license of the first.
	unlock, err := s.lock(ctx, h, cmp.Or(checkout.Customer.ID, checkout.ID))
	if err != nil {
		return got, err
	}
	defer unlock()
	p := pack{ref: cmp.Or(checkout.PaymentIntent.ID, "checkout_"+hashOf(checkout)[:24]), units: sold.credits, bought: checkout.Created.UTC()}
	if got.license, err = s.purchaseLicense(ctx, h, checkout, sold, p); got.license == nil || err != nil {
		return got, err
	}
	p.license = got.license.ID
	got.own, got.credits = billingOf(got.license).Checkout == hashOf(checkout), sold.credits
	if got.own && paid != nil && billingOf(got.license).Prices != nil {
		got.license, err = s.store(ctx, h, p.license, stripeapi.Contact{}, func(b *record.Billing) error {
			b.Holds = paid.applyTo(b.Holds, time.Time{})
			return nil
		})
		if err != nil {
			return got, err
		}
	}
	return got, s.settleCredits(ctx, h, p, paid)
}

// purchaseLicense finds or makes the license of a purchase, or returns nil if it is for none of our prices.
// What it has found once it finds again, whatever has become of the license or the configuration.
func (s *Service) purchaseLicense(ctx context.Context, h *state.Handle, checkout *stripeapi.Checkout, sold sale, p pack) (*record.Record, error) {
	id := s.LicenseID(checkout.ID)
	if r, err := h.Records.Get(ctx, id); err != nil || billingOf(r).Checkout != "" {
		return r, err
	}
	b := record.Billing{Customer: checkout.Customer.ID, Payment: checkout.PaymentIntent.ID, Test: !checkout.Livemode, Checkout: hashOf(checkout)}
	if sold.licensed {
		b.Prices, b.Entitlements = sold.prices, sold.entitlements
		return s.create(ctx, h, id, checkout, b)
	}
	candidates, err := s.candidates(ctx, h, checkout, sold.credits > 0)
	if err != nil {
		return nil, err
	}
	for _, r := range candidates {
		statement, err := s.customers(h).Statement(ctx, customers.Ref{LicenseID: r.ID})
		if err != nil || len(p.grants(statement)) > 0 || billingOf(r).Checkout == b.Checkout {
			return r, err
		}
	}
	if sold.credits == 0 {
		return nil, nil
	}
	if r := s.choose(h, candidates, checkout.ClientReferenceID); r != nil {
		return r, nil
	}
	// Another node finds this id at once, where a search of its own copies may lag.
	if prepaid := s.LicenseID(b.Customer); b.Customer != "" && !slices.Contains(record.IDs(candidates), prepaid) {
		id = prepaid
	}
	return s.create(ctx, h, id, checkout, b)
}

func (s *Service) create(ctx context.Context, h *state.Handle, id string, checkout *stripeapi.Checkout, billing record.Billing) (*record.Record, error) {
	return s.store(ctx, h, id, checkout.CustomerDetails, func(b *record.Billing) error {
		if b.Checkout == "" {
			*b = billing
		}
		return nil
	})
}

// candidates returns the licenses that a pack may be for: the one that the Checkout names, and
// those of its customer. Anyone can type an email address, so that finds none.
// With askStripe, it takes in the customer's subscriptions, whose events may be yet to come.
func (s *Service) candidates(ctx context.Context, h *state.Handle, checkout *stripeapi.Checkout, askStripe bool) (found []*record.Record, err error) {
	var ids []string
	if id, err := revocation.ParseID(checkout.ClientReferenceID); err == nil {
		ids = append(ids, revocation.Canonical(id))
	}
	named, customer := len(ids), checkout.Customer.ID
	if customer != "" {
		own, err := s.licensesOf(ctx, h, customer, askStripe)
		if err != nil {
			return nil, err
		}
		ids = append(ids, own...)
	}
	for i, id := range ids {
		if slices.Contains(ids[:i], id) {
			continue
		}
		r, err := h.Records.Get(ctx, id)
		if err != nil {
			return nil, err
		}
		if r != nil && productID(r.License().Product) == s.productID && (i < named || billingOf(r).Customer == customer) {
			found = append(found, r)
		}
	}
	return found, nil
}

// licensesOf returns the ids that a customer's licenses may have, subscriptions first.
func (s *Service) licensesOf(ctx context.Context, h *state.Handle, customer string, askStripe bool) (ids []string, err error) {
	if askStripe {
		for sub, err := range s.client.Subscriptions(ctx, customer) {
			if err == nil && !s.agrees(ctx, h, sub) {
				_, err = s.syncSubscription(ctx, h, sub.ID, nil)
			}
			if err != nil {
				return nil, err
			}
			ids = append(ids, s.LicenseID(sub.ID))
		}
	}
	stored, err := s.findBilled(h, record.BilledLine, customer+" ")
	return append(append(ids, stored...), s.LicenseID(customer)), err
}

// choose returns the license that is named, or else one that works, or else a suspended one. It returns nil if all have ended.
func (s *Service) choose(h *state.Handle, candidates []*record.Record, named string) (best *record.Record) {
	for _, r := range candidates {
		summary := r.Summary()
		ended := summary.Expires != 0 && summary.Expires <= s.config.Now().Unix()
		switch {
		case ended || h.Revoked.Has(r.ID):
		case !r.Suspended() || r.ID == revocation.Canonical(named):
			return r
		case best == nil:
			best = r
		}
	}
	return best
}
