package year

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

// A purchase is a subscription, or a Checkout in payment mode.
type purchase struct {
	order    stripetest.Order
	customer string
	began    time.Time
	// checkout is nil for a subscription that was made without one.
	checkout *stripetest.Checkout
	// sub is nil in payment mode.
	sub     *stripetest.Subscription
	history []string
	// failing is set while its card is declined, and moved once its customer has a new email.
	failing, moved bool
	// canceled stays set if the cancellation is undone.
	canceled bool

	// license is its own license as the last checkpoint found it, or nil.
	license *customers.Details
	// known is set once a checkpoint has required that license. One that was earned
	// only between two checkpoints may or may not exist.
	known bool
	// earned is set once the gateway may have seen it in a state that gives a license.
	earned bool
	key    string
	// earlyTrouble has the payments that were refunded or disputed before it had earned one.
	earlyTrouble []*stripetest.Payment
	// waited and claimed are set once the return page has said so.
	waited, claimed bool
	// alternatives are, for a pack, its customer's licenses at the time.
	alternatives []*purchase

	// These are what support has set by hand.
	entitlements []string
	suspended    bool

	served int64
}

func (p *purchase) isMetered() bool {
	return slices.Contains(p.order.More, stripetest.Item{Price: metered})
}

func (y *Year) newOrder(price string) stripetest.Order {
	n := len(y.purchases)
	return stripetest.Order{Price: price, Email: fmt.Sprintf("buyer%d@example.com", n), Name: fmt.Sprint("Buyer ", n)}
}

// returning makes the order that of an earlier customer.
func (y *Year) returning(o *stripetest.Order) {
	if earlier := y.choose(func(p *purchase) bool { return p.customer != "" && !p.moved && p.order.Customer == "" }); earlier != nil {
		o.Customer, o.Email, o.Name = earlier.customer, earlier.order.Email, earlier.order.Name
	}
}

// choose returns nil if no purchase fits.
func (y *Year) choose(fits func(*purchase) bool) *purchase {
	for _, i := range y.rand.Perm(len(y.purchases)) {
		if fits(y.purchases[i]) {
			return y.purchases[i]
		}
	}
	return nil
}

func (y *Year) add(p *purchase, name string) {
	if p.checkout != nil {
		p.customer = p.checkout.Customer()
		p.sub = p.checkout.Subscription()
	} else {
		p.customer = p.sub.Customer
	}
	p.began = y.Stripe.Now()
	y.purchases = append(y.purchases, p)
	y.note(p, name, fmt.Sprintf("%+v", p.order))
	if p.checkout != nil && y.chance(0.7) {
		y.returnFromCheckout(p)
	}
}

func (y *Year) addSubscriber() {
	o := y.newOrder(pick(y, basic, y.pro, yearly))
	o.More = []stripetest.Item{{Price: metered}}
	y.add(&purchase{order: o, sub: y.Stripe.AddSubscriber(o)}, "earlier subscriber")
}

func (y *Year) subscribe() {
	o := y.newOrder(pick(y, basic, basic, y.pro, y.pro, team, team, yearly, weekly, other))
	if o.Price == team {
		o.Quantity = 1 + y.rand.Int64N(3)
	}
	// A price whose lookup key has moved is known only to the licenses that have had it.
	payLate := o.Price != firstPro
	switch n := y.rand.IntN(10); {
	case n < 3:
		o.Trial = pick(y, 7*day, 14*day)
		o.NoPaymentMethod = y.chance(0.4)
	case n == 3:
		o.Delayed = payLate
	case n == 4:
		o.Declined = payLate && y.chance(0.5)
		if !o.Declined {
			o.DueIn = 10 * day
		}
	}
	switch {
	case y.chance(0.15):
		y.returning(&o) // with no metered price, since a meter counts by customer
	case !o.NoPaymentMethod:
		o.More = append(o.More, stripetest.Item{Price: metered})
	}
	if o.Price != other && y.chance(0.25) {
		o.More = append(o.More, stripetest.Item{Price: pick(y, addOn, pack, mug)})
	}
	if o.Declined || o.DueIn > 0 {
		y.add(&purchase{order: o, sub: y.Stripe.Subscribe(o)}, "subscription by the API")
	} else {
		y.add(&purchase{order: o, checkout: y.Stripe.Checkout(o)}, "subscription")
	}
}

func (y *Year) buyOnce() {
	p := &purchase{order: y.newOrder(pick(y, pack, pack, pack, lifetime, mug))}
	o := &p.order
	o.Delayed = y.chance(0.2)
	if o.Price == pack {
		o.Quantity = 1 + y.rand.Int64N(3)
	}
	licensed := y.choose(func(p *purchase) bool { return p.known })
	switch y.rand.IntN(5) {
	case 0:
		o.Guest = true
		o.Email = licensed.order.Email // which must not find that license
	case 1:
		o.Guest = y.chance(0.5)
		o.ClientReferenceID = licensed.license.ID
	case 2, 3:
		y.returning(o)
	}
	for _, earlier := range y.purchases {
		if earlier.known && earlier.customer == o.Customer && o.Customer != "" {
			p.alternatives = append(p.alternatives, earlier)
		}
	}
	p.checkout = y.Stripe.Checkout(*o)
	y.add(p, "purchase of "+o.Price)
}

// returnFromCheckout has two tabs load the return page while the webhooks arrive.
func (y *Year) returnFromCheckout(p *purchase) {
	if y.clocked == nil {
		return
	}
	var claims [2]stripe.Claim
	var errs [2]error
	var tabs sync.WaitGroup
	for i := range claims {
		node := y.clocked[i%len(y.clocked)]
		tabs.Go(func() { claims[i], errs[i] = node.Claim(p.checkout.ID, p.waited) })
	}
	attempts := y.Stripe.DeliverWith(y.disorder())
	tabs.Wait()
	y.checkReplies(attempts)
	y.note(p, "return", claims[0].Outcome, claims[1].Outcome, errs)

	age := y.Stripe.Now().Sub(p.began)
	inTime := age < time.Minute || p.waited && age < stripe.WaitFor
	for i, claim := range claims {
		switch {
		case errs[i] != nil && y.stripeIsUp():
			y.fail(p, "the return page has failed: %v", errs[i])
		case claim.Outcome == stripe.Pending:
			p.waited = true
		case claim.Outcome != stripe.Claimed:
		case p.claimed:
			y.fail(p, "the Checkout was claimed twice")
		case y.purchaseWith(claim.LicenseID) != nil && y.purchaseWith(claim.LicenseID) != p:
			y.fail(p, "the Checkout has claimed another's license, %s", claim.LicenseID)
		default:
			p.claimed = true
			if claim.Key != "" {
				p.key = claim.Key
			}
		}
	}
	if inTime && y.stripeIsUp() && y.expect(p).earns && !p.claimed {
		y.fail(p, "neither tab has got the license")
	}
}

func (y *Year) purchaseWith(licenseID string) *purchase {
	for _, p := range y.purchases {
		if p.license != nil && p.license.ID == licenseID {
			return p
		}
	}
	return nil
}
