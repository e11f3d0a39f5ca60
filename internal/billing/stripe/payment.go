package stripe

import (
	"context"
	"math/big"
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A payment is what has become of a payment intent's money.
type payment struct {
	id string
	// amount and refunded are in the currency's smallest unit.
	amount, refunded int64
	disputes         []stripeapi.Dispute
	// made is the time of its latest charge, and changed that of the event.
	made, changed time.Time
}

// syncPayment is for a refund or a dispute.
func (s *Service) syncPayment(ctx context.Context, h *state.Handle, subj subject) error {
	id := subj.id
	unlock, err := s.lock(ctx, h, id)
	if err != nil {
		return err
	}
	defer unlock()
	paid, err := s.fetchPayment(ctx, id)
	if err != nil {
		return gone(err)
	}
	paid.changed = subj.at.UTC()
	checkouts, err := s.client.Checkouts(ctx, id)
	if err != nil {
		return err
	}
	if len(checkouts) > 0 && checkouts[0].Mode == stripeapi.PaymentMode {
		_, err := s.syncPurchase(ctx, h, &checkouts[0], paid)
		return err
	}
	invoices, err := s.client.InvoicePayments(ctx, id)
	for i := 0; i < len(invoices) && err == nil; i++ {
		err = s.syncInvoice(ctx, h, invoices[i].Invoice.ID, paid)
	}
	return err
}

func (s *Service) fetchPayment(ctx context.Context, id string) (*payment, error) {
	charges, err := s.client.Charges(ctx, id)
	if err != nil {
		return nil, err
	}
	p := &payment{id: id}
	for _, charge := range charges { // of several attempts, only one has money to refund
		if made := charge.Created.UTC(); made.After(p.made) {
			p.made = made
		}
		if charge.Refunded {
			charge.AmountRefunded = charge.Amount
		}
		if charge.AmountRefunded > p.refunded {
			p.amount, p.refunded = charge.Amount, charge.AmountRefunded
		}
	}
	p.disputes, err = s.client.Disputes(ctx, id)
	return p, err
}

func (p *payment) refundedInFull() bool { return p.refunded > 0 && p.refunded >= p.amount }

func (p *payment) disputed() bool {
	return slices.ContainsFunc(p.disputes, func(d stripeapi.Dispute) bool { return !d.Dismissed() })
}

// applyTo returns holds with this payment's in place of its earlier ones. period is as in [record.Hold].
func (p *payment) applyTo(holds []record.Hold, period time.Time) []record.Hold {
	var next []record.Hold
	for _, hold := range holds {
		if hold.Ref != p.id {
			next = append(next, hold)
		}
	}
	if p.refundedInFull() {
		next = append(next, record.Hold{Reason: record.Refunded, Ref: p.id, Period: period})
	}
	if p.disputed() {
		next = append(next, record.Hold{Reason: record.Disputed, Ref: p.id})
	}
	return keepWaivers(next, holds)
}

// share returns how many of units are still paid for.
func (p *payment) share(units int64) int64 {
	switch {
	case p.disputed() || p.refundedInFull():
		return 0
	case p.refunded == 0:
		return units
	}
	return portion(units, p.amount-p.refunded, p.amount)
}

// portion returns units times part over whole, rounded down.
func portion(units, part, whole int64) int64 {
	product := new(big.Int).Mul(big.NewInt(units), big.NewInt(part))
	return product.Div(product, big.NewInt(whole)).Int64()
}

// eventsKept is how long Stripe lists an event.
const eventsKept = 30 * 24 * time.Hour

// isOld reports whether the payment was made so long before its refund or dispute that, if it has brought
// nothing yet, it is from before there was a gateway. It must then bring nothing now. p may be nil.
func (p *payment) isOld() bool { return p != nil && p.changed.Sub(p.made) > eventsKept }

// stage names the payment's state, for the ref of a grant. It is "" while all is as it was paid.
func (p *payment) stage() (name string) {
	if p.refunded > 0 {
		name += " refunded " + strconv.FormatInt(p.refunded, 10)
	}
	if len(p.disputes) > 0 {
		name += " after dispute " + strconv.Itoa(len(p.disputes))
	}
	return name
}
