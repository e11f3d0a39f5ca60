package stripetest

// A Payment is a PaymentIntent, with a charge for each attempt.
type Payment struct {
	identity
	// Amount is in cents.
	Amount int64

	s        *Server
	customer *customer
	invoice  *invoice
	checkout *Checkout
	status   string
	charges  []*charge
}

type chargeStatus string

const (
	chargeSucceeded chargeStatus = "succeeded"
	chargePending   chargeStatus = "pending"
	chargeFailed    chargeStatus = "failed"
)

type charge struct {
	identity
	payment  *Payment
	status   chargeStatus
	refunded int64
	dispute  *Dispute
}

func (o Order) firstCharge() chargeStatus {
	switch {
	case o.Declined:
		return chargeFailed
	case o.Delayed:
		return chargePending
	}
	return chargeSucceeded
}

func (sub *Subscription) nextCharge() chargeStatus {
	if sub.failing {
		return chargeFailed
	}
	return chargeSucceeded
}

func (s *Server) newPayment(c *customer, amount int64) *Payment {
	p := &Payment{identity: s.identify("pi"), Amount: amount, s: s, customer: c, status: "requires_payment_method"}
	s.byID[p.ID] = p
	s.payments = append(s.payments, p)
	return p
}

func (p *Payment) lastCharge() *charge { return p.charges[len(p.charges)-1] }

func (p *Payment) attempt(result chargeStatus) {
	c := &charge{identity: p.s.identify("ch"), payment: p}
	p.s.byID[c.ID] = c
	p.charges = append(p.charges, c)
	p.conclude(result)
}

func (p *Payment) conclude(result chargeStatus) {
	c := p.lastCharge()
	c.status = result
	p.s.emit("charge."+string(result), c)
	switch result {
	case chargePending:
		p.status = "processing"
		p.s.emit("payment_intent.processing", p)
	case chargeSucceeded:
		p.status = "succeeded"
		p.s.emit("payment_intent.succeeded", p)
		if p.invoice != nil {
			p.invoice.paid()
		}
	case chargeFailed:
		p.status = "requires_payment_method"
		p.s.emit("payment_intent.payment_failed", p)
		if p.invoice != nil {
			p.invoice.declined()
		}
	}
}

// Succeed settles a delayed payment.
func (p *Payment) Succeed() { p.settle(chargeSucceeded) }

// Fail fails a delayed payment. A subscription's first invoice is then voided,
// and the subscription stays active.
func (p *Payment) Fail() { p.settle(chargeFailed) }

func (p *Payment) settle(result chargeStatus) {
	defer p.s.lock()()
	p.s.require(p.status == "processing", "%s is %s", p.ID, p.status)
	p.conclude(result)
	if p.checkout == nil {
		return
	}
	if result == chargeSucceeded {
		p.checkout.paymentStatus = "paid"
	}
	p.s.emit("checkout.session.async_payment_"+string(result), p.checkout)
}

// Refund returns all that is left of the payment. It cancels nothing.
func (p *Payment) Refund() { p.RefundPart(p.Amount - p.State().Refunded) }

// RefundPart returns an amount in cents.
func (p *Payment) RefundPart(amount int64) {
	defer p.s.lock()()
	p.s.require(p.status == "succeeded", "%s is %s", p.ID, p.status)
	c := p.lastCharge()
	p.s.require(amount > 0 && c.refunded+amount <= p.Amount, "cannot refund %d of %s", amount, p.ID)
	p.s.require(c.dispute == nil || c.dispute.refundable(), "%s is disputed", p.ID)
	c.refunded += amount
	p.s.emit("charge.refunded", c)
}

// PaymentState is a copy of a payment at one moment.
type PaymentState struct {
	// Status is the PaymentIntent's, such as processing or succeeded.
	Status string
	// Refunded is in cents.
	Refunded int64
	// Dispute is the status of its dispute, or empty.
	Dispute string
}

// State returns the payment as it is now.
func (p *Payment) State() PaymentState {
	defer p.s.lock()()
	state := PaymentState{Status: p.status}
	if len(p.charges) > 0 {
		c := p.lastCharge()
		state.Refunded = c.refunded
		if c.dispute != nil {
			state.Dispute = c.dispute.status
		}
	}
	return state
}

func (p *Payment) render(s *Server) object {
	o := object{
		"id":              p.ID,
		"object":          "payment_intent",
		"amount":          p.Amount,
		"amount_received": 0,
		"created":         p.created.Unix(),
		"currency":        "usd",
		"customer":        p.customer.ref(),
		"latest_charge":   ref(""),
		"livemode":        s.options.Live,
		"metadata":        metadata(nil),
		"status":          p.status,
	}
	if len(p.charges) > 0 {
		o["latest_charge"] = ref(p.lastCharge().ID)
	}
	if p.status == "succeeded" {
		o["amount_received"] = p.Amount
	}
	return o
}

func (c *charge) render(s *Server) object {
	var captured int64
	if c.status == chargeSucceeded {
		captured = c.payment.Amount
	}
	return object{
		"id":              c.ID,
		"object":          "charge",
		"amount":          c.payment.Amount,
		"amount_captured": captured,
		"amount_refunded": c.refunded,
		"captured":        captured > 0,
		"created":         c.created.Unix(),
		"currency":        "usd",
		"customer":        c.payment.customer.ref(),
		"disputed":        c.dispute != nil, // and stays so when the dispute is won
		"livemode":        s.options.Live,
		"metadata":        metadata(nil),
		"paid":            captured > 0,
		"payment_intent":  ref(c.payment.ID),
		"refunded":        c.refunded == c.payment.Amount,
		"status":          c.status,
	}
}
