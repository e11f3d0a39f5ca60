package gate

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Charge is what one block has reserved for a request. [Charge.Commit] or
// [Charge.Cancel] ends it, and only the first such call counts.
type Charge struct {
	decision *Decision
	earlier  *Charge
	// merged is nil unless another block is on the same meter.
	merged *chargeSpec
	// limits is never opened if an earlier block's reservation covers this one.
	limits   reservation
	external *externalReservation // nil unless the request goes on an external counter
	// replaced has the earlier reservations that an observing block has taken over.
	replaced []*reservation
}

// A reservation remembers how it ended, for the blocks on an error route.
type reservation struct {
	meter.Reservation
	// A refunded request has used no units, but its rates still count it.
	committed, refunded bool
}

// pending reports whether r is still to be committed.
func (r *reservation) pending() bool { return r.Open() && !r.committed && !r.refunded }

// commit records the highest cost under prices. It is a refund only if it is one under each.
func (r *reservation) commit(res *result, prices ...meterPrice) {
	var units int64
	for i := range prices {
		if p := &prices[i]; !p.refunded(res) {
			r.committed = true
			units = max(units, p.units(res))
		}
	}
	r.refunded = !r.committed
	r.Commit(units)
}

// Commit records the units that the request has used, and reports whether res is enough to
// know them. If not, a call with the final result must follow. [Charge.Close] comes last.
func (c *Charge) Commit(res result) (done bool) {
	c.commitLimits(&res)
	c.commitExternal(&res)
	return !c.limits.pending() && (c.external == nil || !c.external.pending())
}

func (c *Charge) commitLimits(res *result) {
	r, spec := &c.limits, c.spec()
	if !r.pending() || spec.awaitsTrailer(res) {
		return
	}
	observed := c.merged != nil && spec.hasObservedQuota()
	if observed {
		r.Limits = spec.billedLimits()
	}
	r.commit(res, meterPrice{price: spec.price})
	if near := &r.Nearest; observed && isQuota(near.Limit) && !slices.Contains(r.Limits, near.Limit) { // which the meter no longer follows
		near.Remaining = max(near.Remaining+r.Cost-r.Payment.Used, 0)
	}
	if r.committed && !spec.warnAt.ReachedAt(r.Levels.Highest).Empty() {
		c.decision.hub.QuotaLow(&r.Request, spec.enforcedLimits, spec.warnAt)
	}
}

// warnAt returns the thresholds of the enforcing blocks that c is for. An observed quota raises no event.
func (c *Charge) warnAt() meter.Thresholds {
	switch g := c.decision.gate; {
	case c.merged != nil:
		return c.merged.warnAt
	case g.Observe:
		return meter.Thresholds{}
	default:
		return g.WarnAt
	}
}

// Close frees the request's slot under a concurrency limit, once its response has ended.
func (c *Charge) Close() { c.limits.Close() }

// Cancel gives all back, as if the request had never come.
func (c *Charge) Cancel() {
	for r := range c.reservations {
		r.Cancel()
	}
	c.decision.cancelSeat()
	if grant := c.decision.grant; grant != nil {
		grant.Cancel()
	}
}

func (c *Charge) reservations(yield func(*reservation) bool) {
	if yield(&c.limits) && c.external != nil {
		yield(&c.external.reservation)
	}
}

// replace cancels an earlier block's reservation, which c takes over.
func (c *Charge) replace(earlier *reservation) {
	earlier.Cancel()
	if c.decision.gate.Observe {
		c.replaced = append(c.replaced, earlier)
	}
}

// spec returns what c asks of its meter, for its own block and those merged with it.
func (c *Charge) spec() chargeSpec {
	if c.merged != nil {
		return *c.merged
	}
	d := c.decision
	spec := newChargeSpec(d.Terms.Limits, d.price(), !d.gate.Observe)
	spec.warnAt = c.warnAt()
	return spec
}

// setRequest fills in the reservation on the block's meter, from the spec.
func (c *Charge) setRequest() {
	spec := c.spec()
	c.limits.Request = c.decision.request(spec.limits, spec.hold)
}

func (d *Decision) key() ledger.Key { return ledger.Key{License: d.License.ID, Meter: d.gate.Meter} }

func (d *Decision) request(limits policy.Limits, cost int64) meter.Request {
	return meter.Request{
		Key: d.key(), IssuedAt: d.License.IssuedAt, CycleDay: d.view.CycleDay(),
		Limits: limits, Cost: cost, OtherQuotas: d.otherQuotas(),
	}
}
