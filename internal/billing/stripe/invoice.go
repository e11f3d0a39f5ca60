package stripe

import (
	"context"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// syncInvoice syncs its subscription, and grants the credits that it has paid for. paid may be nil.
func (s *Service) syncInvoice(ctx context.Context, h *state.Handle, id string, paid *payment) error {
	invoice, err := s.client.Invoice(ctx, id)
	if err != nil || invoice.Subscription() == "" {
		return gone(err)
	}
	var forPeriod *periodPayment
	if paid != nil {
		forPeriod = &periodPayment{paid, periodBegun(invoice)}
	}
	sub, err := s.syncSubscription(ctx, h, invoice.Subscription(), forPeriod)
	if err != nil || sub.license == nil || invoice.Status != stripeapi.InvoicePaid || len(s.config.Catalog.Credits) == 0 {
		return err
	}
	units, err := s.invoiceCredits(ctx, invoice, sub)
	if err != nil {
		return err
	}
	if paid.isOld() {
		units = 0
	}
	return s.settleCredits(ctx, h, pack{license: sub.license.ID, ref: invoice.ID, units: units, bought: invoice.Created.UTC()}, paid)
}

// A periodPayment has paid one of a subscription's invoices.
type periodPayment struct {
	*payment
	// period is as [periodBegun] gives it.
	period time.Time
}

// periodBegun returns the start of the period that an invoice pays for. It is
// long ago for one that has only prorations.
func periodBegun(invoice *stripeapi.Invoice) time.Time {
	start := stripeapi.Time(1)
	for _, line := range invoice.Lines.Data {
		if line.ForPeriod() && invoice.BillingReason != stripeapi.ThresholdInvoice {
			start = max(start, line.Period.Start)
		}
	}
	return start.UTC()
}

// invoiceCredits leaves out a trial's lines, which cost nothing, and those for part of a period. It also
// leaves out the share that is paid with money given back, or switching plans to and fro would grant without end.
func (s *Service) invoiceCredits(ctx context.Context, invoice *stripeapi.Invoice, sub synced) (int64, error) {
	var sold sale
	var prorated int64
	for _, line := range invoice.Lines.Data {
		id := line.Pricing.PriceDetails.Price.ID
		if id == "" || line.Amount <= 0 && !line.Prorated() {
			continue
		}
		price, err := s.priceOf(ctx, sub.Subscription, id)
		if err != nil {
			return 0, err
		}
		known := sub.license.Billing.Prices
		if !line.Prorated() {
			s.sell(&sold, price, line.Quantity, known)
		} else if name, _ := find(s.config.Catalog.Credits, names(price, known)); name != "" {
			prorated += line.Amount
		}
	}
	if reused := invoice.FromBalance() - min(prorated, 0); reused > 0 {
		return portion(sold.credits, invoice.AmountDue, invoice.AmountDue+reused), nil
	}
	return sold.credits, nil
}

func (s *Service) priceOf(ctx context.Context, sub *stripeapi.Subscription, id string) (*stripeapi.Price, error) {
	for i := range sub.Items.Data {
		if price := &sub.Items.Data[i].Price; price.ID == id {
			return price, nil
		}
	}
	return s.client.Price(ctx, id)
}
