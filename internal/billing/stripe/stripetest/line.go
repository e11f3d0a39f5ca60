package stripetest

import "time"

type line struct {
	identity
	invoice   *invoice
	item      item
	amount    int64
	period    Period
	proration bool
	trial     bool
}

// A Line is a copy of an invoice's line.
type Line struct {
	Price string
	// Quantity is, for a metered price, the usage in the period.
	Quantity int64
	// Amount is in cents, and negative for the unused time of a former price.
	Amount    int64
	Period    Period
	Proration bool
}

func (s *Server) newLine(it item, period Period) *line {
	return &line{identity: s.identify("il"), item: it, amount: it.amount(), period: period}
}

// advanceLines charge the licensed items for the present period.
func (sub *Subscription) advanceLines() []*line {
	var lines []*line
	for _, it := range sub.items {
		if it.price.meter != nil {
			continue
		}
		l := sub.s.newLine(it.item, sub.period)
		if sub.status == Trialing {
			l.amount = 0
		}
		lines = append(lines, l)
	}
	return lines
}

// usageLines charge the metered items for the present period, up to now.
func (sub *Subscription) usageLines() []*line {
	var lines []*line
	for _, it := range sub.items {
		if it.price.meter != nil {
			l := sub.s.newLine(it.item, Period{sub.period.Start, sub.s.now})
			l.trial = sub.status == Trialing
			lines = append(lines, l)
		}
	}
	return lines
}

// prorate charges, or with a sign of -1 credits, an item for the rest of the period.
func (sub *Subscription) prorate(it item, sign int64) *line {
	rest := Period{sub.s.now, sub.period.End}
	l := sub.s.newLine(it, rest)
	l.amount = sign * l.amount * rest.seconds() / sub.period.seconds()
	l.proration = true
	return l
}

func (p Period) seconds() int64 { return int64(p.End.Sub(p.Start) / time.Second) }

// countUsage fills in the metered lines. A meter counts by customer, so each of
// a customer's subscriptions bills all of their usage.
func (inv *invoice) countUsage() {
	for _, l := range inv.lines {
		if m := l.item.price.meter; m != nil {
			l.item.quantity = inv.sub.s.usage(inv.sub.Customer, m.EventName, l.period)
			if !l.trial {
				l.amount = l.item.amount()
			}
		}
	}
}

func (l *line) state() Line {
	return Line{Price: l.item.price.ID, Quantity: l.item.quantity, Amount: l.amount, Period: l.period, Proration: l.proration}
}

func (l *line) render(s *Server) object {
	parent := object{"type": "invoice_item_details", "invoice_item_details": nil, "subscription_item_details": nil}
	details := object{"proration": l.proration, "subscription": l.invoice.sub.ID}
	if l.item.recurring() {
		details["subscription_item"] = l.item.ID
		parent["type"] = "subscription_item_details"
		parent["subscription_item_details"] = details
	} else {
		details["invoice_item"] = "ii_" + l.ID[len("il_"):]
		parent["invoice_item_details"] = details
	}
	return object{
		"id":       l.ID,
		"object":   "line_item",
		"amount":   l.amount,
		"currency": "usd",
		"invoice":  l.invoice.ID,
		"livemode": s.options.Live,
		"metadata": metadata(nil),
		"parent":   parent,
		"period":   object{"start": l.period.Start.Unix(), "end": l.period.End.Unix()},
		"pricing": object{
			"type":          "price_details",
			"price_details": object{"price": ref(l.item.price.ID), "product": l.item.price.product.ID},
		},
		"quantity": l.item.quantity,
		"subtotal": l.amount,
	}
}
