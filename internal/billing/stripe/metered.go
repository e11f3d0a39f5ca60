package stripe

import (
	"context"
	"fmt"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// meteredToAdd returns the usage-based prices that the subscription is still to get. They come with
// a plan that has just been chosen, so a subscriber from before gets no charge that they have not agreed to.
func (s *standing) meteredToAdd() (ids []string) {
	takenIn := s.before.Subscription == "" && s.now.Sub(s.Created.UTC()) > WaitFor
	for _, plan := range s.sale.prices {
		chosen := !takenIn && !slices.ContainsFunc(s.before.Prices, func(p record.Price) bool { return p.ID == plan.ID })
		for _, id := range s.metered[plan.Name] {
			if chosen || slices.Contains(s.before.MeteredToAdd, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

// scheduleMetered leaves the adding to a subject of its own, so that its failure keeps no buyer from a key.
func (s *Service) scheduleMetered(b *record.Billing) {
	if b.MeteredToAdd != nil {
		s.schedule.recheck(subject{kind: meteredKind, id: b.Subscription}, s.config.Now())
	}
}

func (s *Service) addMetered(ctx context.Context, h *state.Handle, id string) error {
	unlock, err := s.lock(ctx, h, id)
	if err != nil {
		return err
	}
	defer unlock()
	r, err := h.Records.Get(ctx, s.LicenseID(id))
	if err != nil || billingOf(r).MeteredToAdd == nil {
		return err
	}
	sub, err := s.client.Subscription(ctx, id)
	if err != nil {
		return gone(err)
	}
	for _, price := range s.standingOf(sub, *r.Billing).meteredToAdd() {
		if err := s.addPrice(ctx, sub, price); err != nil {
			return err
		}
	}
	_, err = s.store(ctx, h, r.ID, stripeapi.Contact{}, func(b *record.Billing) error {
		b.MeteredToAdd = nil
		return nil
	})
	return err
}

// addPrice does nothing if the subscription has a price on that meter, which a second would bill again.
func (s *Service) addPrice(ctx context.Context, sub *stripeapi.Subscription, id string) error {
	price, err := s.client.Price(ctx, id)
	if err != nil {
		return err
	}
	meter := price.Recurring.Meter
	if meter == "" {
		return fmt.Errorf("%s is on no meter; give `metered` a usage-based price", id)
	}
	if slices.ContainsFunc(sub.Items.Data, func(item stripeapi.SubscriptionItem) bool { return item.Price.Recurring.Meter == meter }) {
		return nil
	}
	item, err := s.client.AddItem(ctx, sub.ID, id)
	if err == nil {
		sub.Items.Data = append(sub.Items.Data, *item)
	}
	return err
}
