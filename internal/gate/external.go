package gate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen/reporter"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Reporters tell Keygen accounts of the uses that a gate counts.
type Reporters []*reporter.Reporter

// uses is a request's charge against Keygen's count of uses.
type uses struct {
	meter.Reservation
	limit   [1]policy.Limit
	charged bool
}

func capped(lic *verify.License) bool { return lic.Keygen != nil && lic.Keygen.MaxUses != nil }

func newUses(lic *verify.License, cost int64) *uses {
	u := new(uses)
	u.Request = meter.Request{Key: ledger.Key{License: lic.ID, Meter: ledger.ExternalMeter}, IssuedAt: lic.IssuedAt, Cost: cost}
	if k := lic.Keygen; capped(lic) {
		u.limit[0] = policy.Limit{Kind: policy.Quota, Period: policy.Total, Max: max(*k.MaxUses, 0)}
		u.Limits, u.Reading = u.limit[:], ledger.Reading{Uses: k.Uses, At: max(k.At.UnixMicro(), 1)}
	}
	return u
}

// reserveUses charges the request once, at its dearest, however many gates it passes.
func (p *passage) reserveUses(ctx context.Context, cost int64) *denial.Denial {
	lic := p.visit.License
	if lic.Keygen == nil || p.usesSettled() {
		return nil
	}
	if !p.gate.Observe {
		p.visit.dropObservedUses()
	}
	if cost == 0 || !capped(lic) && len(p.gate.Reporters) == 0 {
		return nil
	}
	for outer := p.outer; outer != nil; outer = outer.outer {
		switch earlier := outer.uses; {
		case earlier == nil || earlier.Key.License != lic.ID:
		case earlier.charged: // this is an error route
			return nil
		case earlier.Open():
			cost = max(cost, earlier.Cost)
			p.replace(&earlier.Reservation)
		}
	}
	p.uses = newUses(lic, cost)
	err := p.gate.Hub.Meter().Reserve(ctx, &p.uses.Reservation, time.Now())
	if err == nil {
		return nil
	}
	over, ok := errors.AsType[*meter.Exceeded](err)
	if !ok {
		return denial.Unavailable("the request cannot be counted at the moment", err)
	}
	p.visit.nearest = &over.LimitState
	state := "is used up"
	if over.Remaining > 0 {
		state = fmt.Sprintf("has %d left, and this request costs %d", over.Remaining, cost)
	}
	return denial.New(denial.UsageLimitExceeded, fmt.Sprintf("the license's lifetime cap of %d uses %s; ask the vendor for more", over.Max, state))
}

// usesSettled reports whether p only observes, after an enforcing gate has said what the request uses.
func (p *passage) usesSettled() bool { return p.overruled() || p.gate.Observe && p.visit.exempt != nil }

// dropObservedUses takes back the observers' uses, which do not count beside an enforcing gate's word.
func (v *RequestState) dropObservedUses() {
	for p := v.latest; p != nil; p = p.outer {
		if p.gate.Observe && p.uses != nil {
			p.uses.Cancel()
		}
	}
}

func (p *passage) settleUses(refund bool) {
	u := p.uses
	if u == nil || !u.Open() {
		return
	}
	if u.charged = !refund; refund {
		u.Commit(0)
	} else {
		u.Commit(u.Cost)
		for gate := p; gate != nil; gate = gate.outer {
			for _, r := range gate.gate.Reporters {
				r.Note(u.Key.License)
			}
		}
	}
	p.show(&u.Nearest)
}

// usesStatus describes the license's lifetime cap, if it has one.
func (p *passage) usesStatus(ctx context.Context) ([]limitUsage, error) {
	if !capped(p.visit.License) {
		return nil, nil
	}
	statuses, _, err := p.gate.Hub.Meter().Status(ctx, newUses(p.visit.License, 0).Request)
	if err != nil {
		return nil, err
	}
	l := describe(statuses[0])
	l.Source = "max_uses"
	return []limitUsage{l}, nil
}
