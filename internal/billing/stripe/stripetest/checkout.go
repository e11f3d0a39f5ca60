package stripetest

import "slices"

// A Checkout is a Checkout Session, as a Payment Link makes it.
type Checkout struct {
	identity
	s             *Server
	order         Order
	items         []checkoutItem
	mode          string
	status        string
	paymentStatus string
	customer      *customer
	subscription  *Subscription
	payment       *Payment
}

type checkoutItem struct{ item }

// Checkout takes a buyer through Checkout to its end.
func (s *Server) Checkout(o Order) *Checkout {
	c := s.OpenCheckout(o)
	c.Complete()
	return c
}

// OpenCheckout starts a Checkout and leaves it open. It expires after 24 hours.
func (s *Server) OpenCheckout(o Order) *Checkout {
	defer s.lock()()
	s.require(!o.Declined && o.DueIn == 0, "Declined and DueIn are for Subscribe")
	c := &Checkout{identity: s.identify("cs"), s: s, order: o, mode: "payment", status: "open", paymentStatus: "unpaid"}
	for _, it := range s.newItems("li", o.items()) {
		c.items = append(c.items, checkoutItem{it})
	}
	if slices.ContainsFunc(c.items, checkoutItem.recurring) {
		c.mode = "subscription"
	}
	if o.Customer != "" {
		c.customer = s.customer(o.Customer)
	}
	s.byID[c.ID] = c
	s.checkouts = append(s.checkouts, c)
	s.schedule(s.now.Add(Day), func() {
		if c.status == "open" {
			c.status = "expired"
			s.emit("checkout.session.expired", c)
		}
	})
	return c
}

// Complete has the buyer pay. Only now are the customer and the subscription made.
func (c *Checkout) Complete() {
	s := c.s
	defer s.lock()()
	s.require(c.status == "open", "the Checkout is %s", c.status)
	c.customer = s.buyer(c.order)
	if c.mode == "subscription" {
		c.subscription = s.subscribe(c.order, c.customer)
		c.payment = c.subscription.invoices[0].payment
	} else if total := c.total(); total > 0 {
		c.payment = s.newPayment(c.customer, total)
		c.payment.attempt(c.order.firstCharge())
	}
	c.status = "complete"
	c.paymentStatus = "no_payment_required"
	if c.payment != nil {
		c.payment.checkout = c
		c.paymentStatus = "paid"
		if c.order.Delayed {
			c.paymentStatus = "unpaid"
		}
	}
	s.emit("checkout.session.completed", c)
}

// Customer returns the customer's id, or "" if there is none.
func (c *Checkout) Customer() string {
	defer c.s.lock()()
	return string(c.customer.ref())
}

// Subscription returns nil in payment mode, and while the Checkout is open.
func (c *Checkout) Subscription() *Subscription {
	defer c.s.lock()()
	return c.subscription
}

// Payment returns what the buyer paid at Checkout, or nil if nothing was due.
func (c *Checkout) Payment() *Payment {
	defer c.s.lock()()
	return c.payment
}

func (c *Checkout) total() int64 {
	var total int64
	for _, it := range c.items {
		if c.order.Trial == 0 || !it.recurring() {
			total += it.amount()
		}
	}
	return total
}

// paymentIntent is empty in subscription mode, where the payment is the invoice's.
func (c *Checkout) paymentIntent() string {
	if c.payment == nil || c.mode != "payment" {
		return ""
	}
	return c.payment.ID
}

func (c *Checkout) render(s *Server) object {
	o := object{
		"id":                  c.ID,
		"object":              "checkout.session",
		"amount_subtotal":     c.total(),
		"amount_total":        c.total(),
		"client_reference_id": nullable(c.order.ClientReferenceID),
		"created":             c.created.Unix(),
		"currency":            "usd",
		"customer":            c.customer.ref(),
		"customer_details":    nil,
		"customer_email":      nil,
		"expires_at":          c.created.Add(Day).Unix(),
		"invoice":             ref(""),
		"livemode":            s.options.Live,
		"metadata":            metadata(c.order.Metadata),
		"mode":                c.mode,
		"payment_intent":      ref(c.paymentIntent()),
		"payment_link":        "plink_" + c.items[0].price.product.ID[len("prod_"):],
		"payment_status":      c.paymentStatus,
		"status":              c.status,
		"subscription":        ref(""),
	}
	if c.status == "complete" {
		email, name := c.order.Email, c.order.Name
		if email == "" && c.customer != nil {
			email = c.customer.email
		}
		o["customer_details"] = object{"email": nullable(email), "name": nullable(name)}
	}
	if c.subscription != nil {
		o["subscription"] = ref(c.subscription.ID)
		o["invoice"] = ref(c.subscription.invoices[0].ID)
	}
	return o
}

func (c *Checkout) include(s *Server, field string) (object, bool) {
	return embedded(s, "/v1/checkout/sessions/"+c.ID+"/line_items", c.items), field == "line_items"
}

func (i checkoutItem) render(s *Server) object {
	return object{
		"id":              i.ID,
		"object":          "item",
		"amount_discount": 0,
		"amount_subtotal": i.amount(),
		"amount_tax":      0,
		"amount_total":    i.amount(),
		"currency":        "usd",
		"price":           i.price.render(s),
		"quantity":        nullable(i.quantity),
	}
}
