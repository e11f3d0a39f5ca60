package stripetest

// A Dispute is a chargeback or an inquiry. It cancels nothing, and names no customer.
type Dispute struct {
	identity
	charge *charge
	status string
}

// Dispute opens a chargeback of the whole payment.
func (p *Payment) Dispute() *Dispute { return p.dispute("needs_response") }

// Inquire opens an inquiry, which withdraws no money.
func (p *Payment) Inquire() *Dispute { return p.dispute("warning_needs_response") }

func (p *Payment) dispute(status string) *Dispute {
	s := p.s
	defer s.lock()()
	s.require(p.status == "succeeded" && p.lastCharge().dispute == nil, "%s is unpaid or already disputed", p.ID)
	d := &Dispute{identity: s.identify("du"), charge: p.lastCharge(), status: status}
	d.charge.dispute = d
	s.byID[d.ID] = d
	s.disputes = append(s.disputes, d)
	s.emit("charge.dispute.created", d)
	return d
}

// Win closes a chargeback as won, or an inquiry as warning_closed.
func (d *Dispute) Win() { d.close("won") }

// Lose closes the dispute as lost.
func (d *Dispute) Lose() { d.close("lost") }

func (d *Dispute) close(status string) {
	s := d.charge.payment.s
	defer s.lock()()
	inquiry := d.status == "warning_needs_response"
	s.require(inquiry || d.status == "needs_response", "%s is %s", d.ID, d.status)
	if inquiry && status == "won" {
		status = "warning_closed"
	}
	d.status = status
	s.emit("charge.dispute.closed", d)
}

func (d *Dispute) refundable() bool { return d.status != "needs_response" && d.status != "lost" }

func (d *Dispute) render(s *Server) object {
	return object{
		"id":                   d.ID,
		"object":               "dispute",
		"amount":               d.charge.payment.Amount,
		"charge":               ref(d.charge.ID),
		"created":              d.created.Unix(),
		"currency":             "usd",
		"is_charge_refundable": d.refundable(),
		"livemode":             s.options.Live,
		"metadata":             metadata(nil),
		"payment_intent":       ref(d.charge.payment.ID),
		"reason":               "fraudulent",
		"status":               d.status,
	}
}
