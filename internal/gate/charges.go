package gate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

func (p *passage) request(limits policy.Limits, cost int64) meter.Request {
	lic := p.visit.License
	return meter.Request{Key: ledger.Key{License: lic.ID, Meter: p.gate.Meter}, IssuedAt: lic.IssuedAt, Limits: limits, Cost: cost, Expires: lic.ExpiresAt.Unix()}
}

func (p *passage) cost(r *http.Request, readings []string) (int64, error) {
	if cost, priced := p.gate.Policy.Cost(p.routes); priced {
		return cost, nil
	}
	if free, err := p.gate.Free.Every(r, readings); free || err != nil {
		return 0, err
	}
	return 1, nil
}

// reserve charges the request under its limits and its lifetime cap, or not at all.
func (p *passage) reserve(ctx context.Context, limits policy.Limits, cost int64) *denial.Denial {
	if d := p.reserveLimits(ctx, limits, cost); d != nil {
		return d
	}
	d := p.reserveUses(ctx, cost)
	if d != nil {
		p.ticket.Cancel()
	}
	return d
}

// reserveLimits charges the block's meter. If an earlier gate has charged the same
// counters, one charge remains: see [passage.join].
func (p *passage) reserveLimits(ctx context.Context, limits policy.Limits, cost int64) *denial.Denial {
	t := &p.ticket
	t.Request = p.request(limits, cost)
	if p.exempted() {
		return nil
	}
	for outer := p.outer; outer != nil; outer = outer.outer {
		switch earlier := &outer.ticket; {
		case earlier.Key != t.Key:
		case outer.charged: // this is an error route
			return nil
		case outer.refunded: // likewise, and it is still one request
			earlier.YieldRates(t.Limits)
		case earlier.Open():
			if p.join(outer); t.Cost == earlier.Cost && slices.Equal(t.Limits, earlier.Limits) {
				outer.firm = p.firm
				return nil
			}
			p.replace(earlier)
		}
	}
	if !p.gate.Observe && p.firm != nil && !slices.Equal(t.Limits, p.firm.Limits) {
		// An observer's limits count the request, and cannot refuse it.
		if p.gate.Hub.Meter().Reserve(ctx, t, p.now()) == nil {
			return nil
		}
		*t = meter.Reservation{Request: *p.firm}
	}
	// A look-up may have taken seconds, and a rate takes an old time for a clock
	// that has stepped back.
	return p.charge(ctx, t, p.now())
}

// join adds an earlier charge on the same counters to p's: the limits of both,
// at the dearer cost. If only one of them is enforced, its cost counts.
func (p *passage) join(outer *passage) {
	own, earlier := p.ticket.Request, &outer.ticket.Request
	if p.firm = outer.firm; p.firm == nil && !outer.gate.Observe {
		p.firm = earlier
	}
	if !p.gate.Observe {
		firm := own
		if p.firm != nil {
			firm.Limits, firm.Cost = p.firm.Limits.And(own.Limits), max(p.firm.Cost, own.Cost)
		}
		p.firm = &firm
	}
	p.ticket.Limits, p.ticket.Cost = earlier.Limits.And(own.Limits), max(earlier.Cost, own.Cost)
	if p.firm != nil {
		p.ticket.Cost = p.firm.Cost
	}
}

// now costs half of what [time.Now] does.
func (p *passage) now() time.Time { return p.query.Now.Add(time.Since(p.query.Now)) }

func (p *passage) charge(ctx context.Context, t *meter.Reservation, now time.Time) *denial.Denial {
	err := p.gate.Hub.Meter().Reserve(ctx, t, now)
	if err == nil {
		return nil
	}
	over, ok := errors.AsType[*meter.Exceeded](err)
	if !ok {
		return denial.Unavailable("the request cannot be counted at the moment", err)
	}
	if !p.gate.Observe {
		p.gate.Hub.QuotaRefused(&t.Request, over)
	}
	p.visit.nearest = &over.LimitState
	return overLimit(over, t.Cost, time.Now())
}

// noteLow has the enforced quotas checked for events. Each is sent once in a
// period, so an observed quota must not take its place.
func (p *passage) noteLow() {
	r := p.ticket.Request
	if p.firm != nil {
		r.Limits = p.firm.Limits
	} else if p.gate.Observe {
		return
	}
	p.gate.Hub.QuotaLow(&r)
}

// refund takes back what every gate has charged.
func (v *RequestState) refund() {
	for p := v.latest; p != nil; p = p.outer {
		p.refund()
	}
}

func (p *passage) refund() {
	p.ticket.Cancel()
	if p.uses != nil {
		p.uses.Cancel()
	}
	if p.grant != nil {
		p.grant.Cancel()
	}
}

func overLimit(over *meter.Exceeded, cost int64, now time.Time) *denial.Denial {
	var d *denial.Denial
	advice := "ask the vendor for a higher limit"
	switch wait := max(over.Reset.Sub(now), time.Millisecond); over.Kind {
	case policy.Rate:
		if !over.Reset.IsZero() {
			advice = "try again in " + denial.Seconds(wait) + "s"
		}
		d = denial.New(denial.RateLimited, fmt.Sprintf("the rate limit of %s is reached; %s", over.Limit, advice))
	case policy.Concurrency:
		if !over.Reset.IsZero() {
			advice = "try again when one of your requests has ended"
		}
		d = denial.New(denial.ConcurrencyLimited, fmt.Sprintf("the concurrency limit of %s is reached; %s", over.Limit, advice))
	default:
		state := "is used up"
		if over.Remaining > 0 {
			state = fmt.Sprintf("has %d left, and this request costs %d", over.Remaining, cost)
		}
		if !over.Reset.IsZero() {
			advice = "it resets at " + over.Reset.Format(time.RFC3339) + ", or " + advice
		}
		d = denial.New(denial.UsageLimitExceeded, fmt.Sprintf("the quota of %s %s; %s", over.Limit, state, advice))
	}
	if !over.Reset.IsZero() {
		d.RetryAfter = max(over.Reset.Sub(now), time.Millisecond)
	}
	return d
}

// showLimit tells the client of the limit nearest its end, in place of anything
// that the upstream says about its own.
func (v *RequestState) showLimit(h http.Header) {
	s := v.nearest
	if s == nil || s.Kind == "" {
		return
	}
	// One text holds all three numbers, so that they cost one allocation.
	var room [64]byte
	text := strconv.AppendInt(room[:0], s.Max, 10)
	first := len(text)
	text = strconv.AppendInt(text, s.Remaining, 10)
	second := len(text)
	all := string(strconv.AppendInt(text, int64((max(s.Reset.Sub(v.first.now()), 1)+time.Second-1)/time.Second), 10))
	v.limit = [...]string{all[:first], all[first:second], all[second:]}
	h["X-Ratelimit-Limit"], h["X-Ratelimit-Remaining"] = v.limit[0:1:1], v.limit[1:2:2]
	if s.Reset.IsZero() {
		delete(h, "X-Ratelimit-Reset")
	} else {
		h["X-Ratelimit-Reset"] = v.limit[2:3:3]
	}
}
