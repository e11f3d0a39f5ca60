package year

import (
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

// use sends some requests with the key of a metered subscription, to any nodes.
func (y *Year) use(p *purchase) {
	if !p.isMetered() || p.key == "" || !p.sub.State().EndedAt.IsZero() {
		return
	}
	for range 1 + y.traffic.IntN(4) {
		if y.node().Get("/", p.key) == "" {
			p.served++
			y.done["served"]++
		}
	}
}

// closeYear ends every subscription, so that all usage is on an invoice, and compares the sums.
func (y *Year) closeYear() {
	y.weather = calm
	if y.clocked == nil {
		y.Stripe.FollowRealTime() // or Stripe would refuse the nodes' timestamps
	}
	for _, p := range y.purchases {
		y.use(p)
	}
	y.eventually(func() []string {
		for range 3 { // what is over a day old is first settled, and then sent
			y.tick()
			if y.clocked != nil {
				y.Stripe.Advance(time.Hour)
			}
		}
		return y.compareCounts()
	})
	y.Stripe.Advance(time.Minute)
	for _, p := range y.purchases {
		if p.sub != nil && p.sub.State().EndedAt.IsZero() {
			p.sub.Cancel()
		}
	}
	y.Stripe.Advance(2 * time.Hour)
	y.eventually(y.compareInvoices)
	if y.done["served"] == 0 {
		y.t.Error("no request was served")
	}
}

func (y *Year) compareCounts() (faults []string) {
	for _, p := range y.purchases {
		if !p.isMetered() || p.license == nil {
			continue
		}
		details := call(y, y.nodes[0], customers.ShowCall, customers.Lookup{Ref: customers.Ref{LicenseID: p.license.ID}})
		var ledger string
		for _, limit := range details.Limits {
			if limit.Period == "total" {
				ledger = limit.Used.String()
			}
		}
		if counted := y.Stripe.Counted(p.customer, Event); counted != p.served || ledger != fmt.Sprint(p.served) {
			faults = append(faults, p.fault("%d units were served, the ledger has %s, and Stripe has counted %d\n%s", p.served, ledger, counted, y.meterEvents(p)))
		}
	}
	return faults
}

// compareInvoices excuses only the units that Stripe's faults have kept back until the subscription was over,
// or until a restart of its billing cycle had invoiced their period.
func (y *Year) compareInvoices() (faults []string) {
	events := y.Stripe.MeterEvents()
	for _, p := range y.purchases {
		if !p.isMetered() {
			continue
		}
		s := p.sub.State()
		var billed, late int64
		for _, invoice := range s.Invoices { // drafts too, which a pause leaves
			for _, line := range invoice.Lines {
				if line.Price == metered {
					billed += line.Quantity
				}
			}
		}
		for _, e := range events {
			if e.Customer == p.customer && (e.Received.After(s.EndedAt) || missesRestart(e, s)) {
				late += e.Value
			}
		}
		if billed > p.served || billed < p.served-late {
			faults = append(faults, p.fault("%d units were served and %d billed; %d arrived after the end\n%s", p.served, billed, late, y.meterEvents(p)))
		}
		y.done["billed"] += int(billed)
	}
	return faults
}

func missesRestart(e stripetest.MeterEvent, s state) bool {
	return slices.ContainsFunc(s.Invoices, func(invoice stripetest.Invoice) bool {
		return invoice.Reason == "subscription_update" && e.Timestamp.Before(invoice.FinalizedAt) && e.Received.After(invoice.FinalizedAt) &&
			slices.ContainsFunc(invoice.Lines, func(line stripetest.Line) bool { return line.Price == metered })
	})
}

func (y *Year) meterEvents(p *purchase) (text string) {
	for _, e := range y.Stripe.MeterEvents() {
		if e.Customer == p.customer {
			text += fmt.Sprintf("%s received %d units for %s %s\n", e.Received.Format(time.DateTime), e.Value, e.Timestamp.Format(time.DateTime), e.Error)
		}
	}
	return text
}
