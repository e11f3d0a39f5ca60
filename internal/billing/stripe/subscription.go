package stripe

import (
	"cmp"
	"context"
	"reflect"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A synced is a subscription and its license.
type synced struct {
	*standing
	// license is nil if the subscription has earned none.
	license *record.Record
}

func (s *Service) standingOf(sub *stripeapi.Subscription, before record.Billing) *standing {
	st := &standing{Subscription: sub, before: before, debt: before.Owing, grace: s.config.Grace, now: s.config.Now()}
	if since := s.meteredSince.Load(); since != nil {
		st.meteredSince = *since
	}
	if st.ended() {
		return st
	}
	for i := range sub.Items.Data {
		s.sell(&st.sale, &sub.Items.Data[i].Price, 0, before.Prices)
	}
	return st
}

// syncSubscription also takes in the holds of one of its payments, unless paid is nil.
func (s *Service) syncSubscription(ctx context.Context, h *state.Handle, id string, paid *periodPayment) (synced, error) {
	if err := s.loadMetered(ctx, h); err != nil {
		return synced{}, err
	}
	unlock, err := s.lock(ctx, h, id)
	if err != nil {
		return synced{}, err
	}
	defer unlock()
	sub, err := s.client.Subscription(ctx, id)
	if err != nil {
		return synced{}, gone(err)
	}
	r, err := h.Records.Get(ctx, s.LicenseID(id))
	if err != nil {
		return synced{}, err
	}
	out := synced{standing: s.standingOf(sub, billingOf(r))}
	if billingOf(r).Subscription == "" {
		if earned, err := s.hasEarned(ctx, out.standing); !earned {
			return out, err
		}
	}
	if err := s.findDebt(ctx, out.standing); err != nil {
		return out, err
	}
	var recheck time.Time
	buyer := cmp.Or(sub.Customer.Object, &stripeapi.Customer{}).Contact
	out.license, err = s.store(ctx, h, s.LicenseID(id), buyer, func(b *record.Billing) (err error) {
		out.before = *b
		if paid != nil {
			out.before.Holds = paid.applyTo(b.Holds, paid.period)
		}
		*b, recheck, err = out.billing()
		return err
	})
	if err != nil {
		return out, err
	}
	s.schedule.recheck(subject{kind: subscriptionKind, id: id}, recheck)
	s.scheduleMetered(out.license.Billing)
	if hold := out.license.Billing.Hold(); hold == record.OtherPrice && billingOf(r).Holds == nil {
		s.config.Log.Warn("a license is suspended, since its subscription has moved to prices that no `price` line names", zap.String("license_id", out.license.ID), zap.String("subscription", id))
	}
	if !s.isNews(sub.Created.UTC()) {
		return out, nil
	}
	return out, s.welcome(h, out.license)
}

// hasEarned is [standing.earnsLicense] with a look at earlier invoices, since a subscription
// whose first bank debit has failed stays active, and is renewed.
func (s *Service) hasEarned(ctx context.Context, st *standing) (bool, error) {
	counts := func(i *stripeapi.Invoice) bool { return i.Status == stripeapi.InvoicePaid || i.DueDate != 0 }
	if earns := st.earnsLicense(); !earns || st.Status == stripeapi.Trialing || st.LatestInvoice.Object == nil || counts(st.invoice()) {
		return earns, nil
	}
	for invoice, err := range s.client.Invoices(ctx, st.ID) {
		if err != nil || counts(invoice) {
			return err == nil, err
		}
	}
	return false, nil
}

// findDebt sets st's debt from the invoices since the last that was paid or forgiven. Counted
// from the latest alone, each new invoice would begin another grace.
func (s *Service) findDebt(ctx context.Context, st *standing) error {
	if !st.mayOwe() {
		return nil
	}
	st.debt = record.Debt{Invoice: st.LatestInvoice.ID}
	for invoice, err := range s.client.Invoices(ctx, st.ID) {
		if err != nil {
			return err
		}
		if !st.addToDebt(invoice) {
			break
		}
	}
	return nil
}

// agrees reports whether a subscription from a list needs no sync. It stores
// nothing, since the list is read under no lock and may be stale.
func (s *Service) agrees(ctx context.Context, h *state.Handle, sub *stripeapi.Subscription) bool {
	records, err := h.Records.GetAll(ctx, []string{s.LicenseID(sub.ID)})
	if err != nil || s.loadMetered(ctx, h) != nil {
		return false
	}
	st := s.standingOf(sub, billingOf(records[0]))
	if st.before.Subscription == "" {
		return !st.earnsLicense()
	}
	want, recheck, err := st.billing()
	if err != nil || st.mayOwe() && st.debt.Invoice != sub.LatestInvoice.ID || !reflect.DeepEqual(want, st.before) {
		return false
	}
	s.scheduleMetered(&want)
	if !recheck.IsZero() {
		s.schedule.recheck(subject{kind: subscriptionKind, id: sub.ID}, recheck)
	}
	return true
}
