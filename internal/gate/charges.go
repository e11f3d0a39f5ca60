package gate

import (
	"context"
	"errors"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/meter"
)

// Charges is the set of charges on one request, with one for each block that has
// decided on it. It owns the rules for several blocks and for observe mode:
//
//   - Blocks on one meter make one reservation between them; see [merge].
//   - An error route does not charge again what has been committed.
//   - A block that observes cannot deny a request, change its cost or how that
//     is paid, or charge a meter on which an enforcing block has asked for no license.
//
// The zero value is empty.
type Charges struct {
	first  Charge // spares the usual request an allocation
	latest *Charge
	// enforced is the latest decision for which an enforcing block has reserved.
	enforced *Decision
	// exempt has the meters of the enforcing blocks that asked for no license.
	exempt []string
	// nearest is the limit to tell the client of: the one that has denied the
	// request, or else the one with the least left.
	nearest *meter.LimitState
	// exceeded is set if a limit has denied the request.
	exceeded *meter.Exceeded
}

// all yields the charges, latest first.
func (cs *Charges) all(yield func(*Charge) bool) {
	for c := cs.latest; c != nil && yield(c); {
		c = c.earlier
	}
}

func (cs *Charges) add(d *Decision) *Charge {
	c := &cs.first
	if cs.latest != nil {
		c = &Charge{earlier: cs.latest}
	}
	c.decision = d
	cs.latest = c
	return c
}

// Reserve takes all that d's request uses up, or nothing: its cost under each
// limit and on an external counter, its user's seat, and what a token may use only
// once. A decision that denies gives its denial.
func (cs *Charges) Reserve(ctx context.Context, d *Decision) (*Charge, *denial.Denial) {
	c := cs.add(d)
	if d.Denial != nil {
		return nil, d.Denial
	}
	denied := cs.reserveLimits(ctx, c)
	if denied == nil {
		denied = cs.reserveExternal(ctx, c)
	}
	if denied == nil {
		denied = d.reserveSeat(ctx)
	}
	// The token comes last, so that the limits bound its writes to the store.
	if denied == nil && d.grant != nil {
		if err := d.grant.Reserve(ctx); err != nil {
			denied = denial.ForKey(err)
		}
	}
	if denied != nil {
		c.Cancel()
		return nil, denied
	}
	if !d.gate.Observe {
		cs.enforced = d
	}
	return c, nil
}

func (cs *Charges) reserveLimits(ctx context.Context, c *Charge) *denial.Denial {
	d := c.decision
	if cs.exempts(d.gate) {
		return nil
	}
	for earlier := c.earlier; earlier != nil; earlier = earlier.earlier {
		switch held := &earlier.limits; {
		case held.Key != d.key():
		case held.committed: // c is on an error route
			return nil
		case held.refunded: // likewise, and it is still one request
			held.UndoSharedRates(c.spec().limits)
		case held.Open():
			c.merged = new(merge(earlier.spec(), c.spec()))
			if c.merged.hold == held.Cost && slices.Equal(c.merged.limits, held.Limits) {
				earlier.merged = c.merged
				return nil
			}
			c.replace(held)
		}
	}
	if m := c.merged; m != nil && !d.gate.Observe && !slices.Equal(m.limits, m.enforcedLimits) {
		// An observer's limits count the request if they can, and cannot deny it.
		c.setRequest()
		if d.hub.Meter().Reserve(ctx, &c.limits.Reservation, d.now()) == nil {
			return nil
		}
		c.limits = reservation{}
		m.limits = m.enforcedLimits
	}
	c.setRequest()
	over, denied := cs.reserve(ctx, d, &c.limits)
	if over != nil && !d.gate.Observe {
		d.hub.QuotaRefused(&c.limits.Request, over, c.warnAt())
	}
	return denied
}

// reserve returns the limit as well, if that is the cause of the denial.
func (cs *Charges) reserve(ctx context.Context, d *Decision, r *reservation) (*meter.Exceeded, *denial.Denial) {
	// A look-up may have taken seconds, and a rate takes an old time for a clock that has stepped back.
	err := d.hub.Meter().Reserve(ctx, &r.Reservation, d.now())
	if err == nil {
		return nil, nil
	}
	if errors.Is(err, meter.ErrHeldElsewhere) {
		return nil, denial.Unavailable(err.Error(), err)
	}
	over, ok := errors.AsType[*meter.Exceeded](err)
	if !ok {
		return nil, denial.Unavailable("the request cannot be counted at the moment", err)
	}
	cs.nearest = &over.LimitState
	cs.exceeded = over
	return over, d.gate.overLimit(over, r.Cost, d.now())
}

// Preview is the dry run of [Charges.Reserve]. It returns what could deny d's
// request on the block's meter and on an external counter, each nil if there is
// no such charge, and takes nothing. d must allow the request.
func (cs *Charges) Preview(d *Decision) (limits, external *meter.Request) {
	c := cs.add(d)
	if cs.exempts(d.gate) {
		return nil, nil
	}
	for earlier := range cs.all {
		if earlier.limits.Key == d.key() {
			c.merged = new(merge(earlier.spec(), c.spec()))
			if !d.gate.Observe {
				c.merged.limits = c.merged.enforcedLimits
			}
			break
		}
	}
	if !d.gate.Observe {
		cs.enforced = d
	}
	c.setRequest()
	if d.Cost > 0 && !cs.defersToEnforcer(d.gate) {
		external = d.capRequest(d.Cost)
	}
	return &c.limits.Request, external
}

// Cancel cancels every charge, for a request that is not forwarded after all.
func (cs *Charges) Cancel() {
	for c := range cs.all {
		c.Cancel()
	}
}

// Exempt notes that g asks for no license. If g enforces, no observer may then
// charge the request to g's meter or to an external counter.
func (cs *Charges) Exempt(g *Gate) {
	if g.Observe {
		return
	}
	cs.exempt = append(cs.exempt, g.Meter)
	cs.cancelObservedExternal()
	for c := range cs.all {
		if c.limits.Key.Meter == g.Meter && !c.spec().enforced {
			c.limits.Cancel()
		}
	}
}

// AllowObserved is for a request that goes on although g, which observes, would deny it.
// It then costs only what enforcing blocks have reserved. That must stand, or
// observing would open a way round their limits. So the reservations that g has
// taken over are made anew, and the result is the denial if one now fails.
func (cs *Charges) AllowObserved(ctx context.Context, g *Gate) *denial.Denial {
	cs.nearest = nil
	cs.exceeded = nil
	if cs.enforced == nil {
		cs.Cancel()
		return nil
	}
	c := cs.latest
	if c.decision.gate != g {
		return nil
	}
	c.Cancel() // it is open if g has admitted the request once already, as on a named route
	for _, r := range c.replaced {
		*r = reservation{Reservation: meter.Reservation{Request: r.Request}}
		if _, denied := cs.reserve(ctx, c.decision, r); denied != nil {
			return denied
		}
	}
	c.replaced = nil
	return nil
}

// exempts reports whether g only observes, on a meter that must not be charged.
func (cs *Charges) exempts(g *Gate) bool { return g.Observe && slices.Contains(cs.exempt, g.Meter) }

// defersToEnforcer reports whether g only observes, and an enforcing block has admitted or exempted the request.
func (cs *Charges) defersToEnforcer(g *Gate) bool {
	return g.Observe && (cs.enforced != nil || cs.exempt != nil)
}

// updateNearest takes in the limits of a committed charge, and reports whether one is the nearest.
func (cs *Charges) updateNearest(c *Charge) (updated bool) {
	for r := range c.reservations {
		if r.Nearest.Kind != "" && (cs.nearest == nil || r.Nearest.Remaining < cs.nearest.Remaining) {
			cs.nearest = &r.Nearest
			updated = true
		}
	}
	return updated
}
