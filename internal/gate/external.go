package gate

import (
	"context"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// externalCount returns the count of uses that the license's issuer keeps, if it keeps one.
func (d *Decision) externalCount() (issuer.Count, bool) {
	if counter, ok := d.source.(issuer.Counter); ok {
		return counter.Count(d.License)
	}
	return issuer.Count{}, false
}

// An externalReservation counts a request once, at the most that one meter charges for it.
type externalReservation struct {
	reservation
	prices []meterPrice
	// These spare prices and the limits an allocation.
	pricesBuffer [1]meterPrice
	limit        [1]policy.Limit
}

// A meterPrice is the price of a request on one meter.
type meterPrice struct {
	meter string
	price
}

// setPrice takes in what c's meter charges, which covers the earlier blocks on that meter.
func (r *externalReservation) setPrice(c *Charge) {
	name := c.decision.gate.Meter
	r.prices = slices.DeleteFunc(r.prices, func(p meterPrice) bool { return p.meter == name })
	if p := c.spec().price; p.hold > 0 {
		r.prices = append(r.prices, meterPrice{name, p})
	}
}

// newExternal returns a reservation on the external counter, under the issuer's cap if there is one.
func (d *Decision) newExternal(count issuer.Count, cost int64) *externalReservation {
	r := new(externalReservation)
	r.prices = r.pricesBuffer[:0]
	r.Request = meter.Request{Key: ledger.Key{License: d.License.ID, Meter: ledger.ExternalMeter}, IssuedAt: d.License.IssuedAt, Cost: cost}
	if count.Cap != nil {
		r.limit[0] = policy.Limit{Kind: policy.Quota, Period: policy.Total, Max: max(*count.Cap, 0)}
		r.Limits = r.limit[:]
		r.Reading = ledger.Reading{Uses: count.Uses, At: max(count.At.UnixMicro(), 1)}
	}
	return r
}

// capRequest returns the request by which to read the issuer's cap, or nil if there is none.
func (d *Decision) capRequest(cost int64) *meter.Request {
	if count, _ := d.externalCount(); count.Cap != nil {
		return &d.newExternal(count, cost).Request
	}
	return nil
}

// reserveExternal counts the request once, at its highest cost, however many blocks and meters it passes.
func (cs *Charges) reserveExternal(ctx context.Context, c *Charge) *denial.Denial {
	d := c.decision
	count, counted := d.externalCount()
	if !counted || cs.defersToEnforcer(d.gate) {
		return nil
	}
	if !d.gate.Observe {
		cs.cancelObservedExternal()
	}
	cost := d.Cost
	counts := cost > 0 && (count.Cap != nil || len(d.gate.Reporters) > 0)
	var prices []meterPrice
	for earlier := range cs.all {
		switch held := earlier.external; {
		case held == nil || held.Key.License != d.License.ID:
		case held.committed: // c is on an error route
			return nil
		case !held.Open():
		case counts:
			cost = max(cost, held.Cost)
			prices = held.prices
			c.replace(&held.reservation)
		case cost == 0: // c may still name a refund
			held.setPrice(c)
		}
	}
	if !counts {
		return nil
	}
	c.external = d.newExternal(count, cost)
	c.external.prices = append(c.external.prices, prices...)
	c.external.setPrice(c)
	over, denied := cs.reserve(ctx, d, &c.external.reservation)
	if over != nil {
		return overCap(over, cost)
	}
	return denied
}

// cancelObservedExternal is for a request on which an enforcing block has the last word.
func (cs *Charges) cancelObservedExternal() {
	for c := range cs.all {
		if c.decision.gate.Observe && c.external != nil {
			c.external.Cancel()
		}
	}
}

func (c *Charge) commitExternal(res *result) {
	r := c.external
	if r == nil || !r.pending() || slices.ContainsFunc(r.prices, func(p meterPrice) bool { return p.awaitsTrailer(res) }) {
		return
	}
	r.commit(res, r.prices...)
	if r.committed {
		c.notifyReporters()
	}
}

// notifyReporters includes those of earlier blocks, whose reservation c may have taken over.
func (c *Charge) notifyReporters() {
	for each := c; each != nil; each = each.earlier {
		for _, reporter := range each.decision.gate.Reporters {
			reporter.Note(c.external.Key.License)
		}
	}
}
