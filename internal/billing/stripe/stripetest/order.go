package stripetest

import "time"

// An Order is what a buyer asks for. With a recurring price among its items it
// starts a subscription, and its other prices go on the first invoice.
type Order struct {
	// Price and Quantity are the first item. The quantity defaults to 1.
	Price    string
	Quantity int64
	// More are further items, such as a metered price.
	More []Item

	// Email and Name are what the buyer types.
	Email, Name string
	// Customer is the id of an existing customer. Otherwise a new one is made.
	Customer string
	// Guest makes no customer, which only a Checkout in payment mode can do.
	Guest bool
	// ClientReferenceID and Metadata go on the Checkout, and not on its subscription.
	ClientReferenceID string
	Metadata          map[string]string

	// Trial is the length of a free trial.
	Trial time.Duration
	// NoPaymentMethod pauses the subscription when its trial ends.
	NoPaymentMethod bool
	// Delayed pays by bank debit. The first payment stays pending until
	// [Payment.Succeed] or [Payment.Fail]; a subscription is active meanwhile.
	Delayed bool
	// Declined fails the first payment of [Server.Subscribe], which is then
	// incomplete for 23 hours.
	Declined bool
	// DueIn has [Server.Subscribe] send invoices and not charge them.
	// [Subscription.Recover] pays them out of band.
	DueIn time.Duration
}

// An Item is a quantity of a price. The quantity defaults to 1.
type Item struct {
	Price    string
	Quantity int64
}

type item struct {
	identity
	price    *price
	quantity int64 // zero if metered
}

func (o Order) items() []Item {
	return append([]Item{{o.Price, o.Quantity}}, o.More...)
}

func (s *Server) newItems(prefix string, wanted []Item) []item {
	items := make([]item, len(wanted))
	for i, w := range wanted {
		items[i] = item{identity: s.identify(prefix), price: s.price(w.Price)}
		if items[i].price.meter == nil {
			items[i].quantity = max(w.Quantity, 1)
		}
	}
	return items
}

func (i item) amount() int64   { return i.price.Amount * i.quantity }
func (i item) recurring() bool { return i.price.Interval != "" }

// buyer returns nil for a guest.
func (s *Server) buyer(o Order) *customer {
	switch {
	case o.Customer != "":
		return s.customer(o.Customer)
	case o.Guest:
		return nil
	}
	return s.addCustomer(o.Email, o.Name)
}
