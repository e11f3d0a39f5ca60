package stripe

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// meteredToAdd returns the plans whose usage-based prices the subscription is still to get. Those come
// with a plan that has just been chosen, so a subscriber from before gets no charge that they have not agreed to.
func (s *standing) meteredToAdd() (plans []string) {
	for _, plan := range s.sale.prices {
		since, metered := s.meteredSince[plan.Name]
		if metered && (slices.Contains(s.before.MeteredToAdd, plan.Name) || s.hasJustChosen(plan, since)) {
			plans = append(plans, plan.Name)
		}
	}
	return plans
}

// hasJustChosen is for one of the subscription's plans: it has taken another's place, or was bought from since on.
func (s *standing) hasJustChosen(plan record.Price, since stripeapi.Time) bool {
	item := func(priceID string) int {
		return slices.IndexFunc(s.Items.Data, func(item stripeapi.SubscriptionItem) bool { return item.Price.ID == priceID })
	}
	replaces := false
	for _, old := range s.before.Prices {
		if old.ID == plan.ID || old.Name == plan.Name {
			return false
		}
		replaces = replaces || item(old.ID) < 0
	}
	return replaces || s.Items.Data[item(plan.ID)].Created >= since
}

// loadMetered finds out, once, when each plan first had a `metered` line. It is stored, so that a sale during a restart counts.
func (s *Service) loadMetered(ctx context.Context, h *state.Handle) error {
	if s.meteredSince.Load() != nil {
		return nil
	}
	all := map[string]stripeapi.Time{}
	for plan := range s.config.Catalog.Metered {
		err := store.Update(ctx, h.Backend().Collection(Collection), func(values [][]byte) (err error) {
			if len(values[0]) == 0 {
				values[0] = strconv.AppendInt([]byte{valueFormat}, s.started.Unix(), 10)
			}
			all[plan], err = decodeTime(values[0])
			return err
		}, "metered/"+s.productID+"/"+plan)
		if err != nil {
			return err
		}
	}
	s.meteredSince.Store(&all)
	return nil
}

func decodeTime(stored []byte) (stripeapi.Time, error) {
	seconds, err := strconv.ParseInt(string(stored[1:]), 10, 64)
	if err != nil || stored[0] != valueFormat {
		return 0, fmt.Errorf("the time of a `metered` line is damaged, or a newer release has stored it (format %d; this one reads %d)", stored[0], valueFormat)
	}
	return stripeapi.Time(seconds), nil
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
	for _, plan := range s.standingOf(sub, *r.Billing).meteredToAdd() {
		for _, price := range s.config.Catalog.Metered[plan] {
			if err := s.addPrice(ctx, sub, price); err != nil {
				return err
			}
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
