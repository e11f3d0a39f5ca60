package gate

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// ErrStore is matched by the cause of an [Answer]'s denial when usage could not
// be read or counted, or the revocations could not be read.
var ErrStore = errors.New("the store is out of reach")

// A Question is about a key that came with no request to forward.
type Question struct {
	Key string
	// Fingerprint, if set, must be that of one of the license's machines.
	Fingerprint *string
	// Client is the caller's IP address.
	Client    string
	Freshness issuer.Freshness
	// Charge takes one unit. Without it, the answer says whether the quotas have one left.
	Charge bool
}

// String keeps the key out of anything that prints a question.
func (Question) String() string { return "license question" }

// An Answer is the verdict on a [Question]. The rest is set only if Denial is nil.
type Answer struct {
	Denial  *denial.Denial
	License *verify.License
	// CalledIssuer is set if the issuer was called for this answer.
	CalledIssuer bool
	// Month is the units used in this calendar month, or nil if that is not known.
	Month *int64
	// Remaining is what the tightest quota or cap still serves, with credits and overage, or nil if there is no bound.
	Remaining *int64
}

// Ask is the request path for a key that comes with no request: see [Input.Request].
func (g *Gate) Ask(ctx context.Context, q Question) Answer {
	s := &RequestState{Client: q.Client}
	a := g.answer(ctx, s, q)
	if a.Denial == nil {
		g.pass(s, Allowed)
	} else {
		g.recordDenial(s, a.Denial)
	}
	return a
}

func (g *Gate) answer(ctx context.Context, s *RequestState, q Question) Answer {
	if q.Key == "" {
		return Answer{Denial: denial.New(denial.MissingLicense, "a license key is required")}
	}
	hub, ok := g.Hub.Enter(ctx)
	if !ok {
		return Answer{Denial: denial.Unavailable(state.ErrNotRunning.Error(), ErrStore)}
	}
	defer hub.Leave()
	in := Input{Key: q.Key, Freshness: q.Freshness}
	if q.Fingerprint != nil {
		in.Fingerprint, in.CheckMachine = *q.Fingerprint, true
	}
	d := g.Decide(ctx, hub, s, &in)
	d.noteUse()
	if d.Denial != nil {
		return Answer{Denial: d.Denial}
	}
	if q.Charge {
		charge, denied := s.charges.Reserve(ctx, d)
		if denied != nil {
			if denied.Code == denial.ValidationError {
				denied.Cause = errors.Join(ErrStore, denied.Cause)
			}
			return Answer{Denial: denied}
		}
		charge.Commit(result{})
		charge.Close()
	}
	a := Answer{License: d.License, CalledIssuer: d.query.CalledIssuer}
	// A charge stands whatever follows, or the caller would repeat it.
	if denied := a.readCounts(ctx, d); denied != nil && !q.Charge {
		return Answer{Denial: denied}
	}
	return a
}

// readCounts fills in Month and Remaining, and returns the denial that a quota has for the next unit.
func (a *Answer) readCounts(ctx context.Context, d *Decision) *denial.Denial {
	row, caps, err := d.readUsage(ctx, quotasOf(d.Terms.Limits))
	if err != nil {
		return usageUnreadable(errors.Join(ErrStore, err))
	}
	a.lowerRemaining(&caps)
	over := caps.Refused
	if row != nil {
		a.Month = &row.Month.Used
		a.lowerRemaining(row)
		over = cmp.Or(row.Refused, over)
	}
	if over != nil {
		return d.gate.overLimit(over, d.Cost, time.Now())
	}
	return nil
}

// lowerRemaining takes in what each quota of a row still serves, with credits and overage.
func (a *Answer) lowerRemaining(row *meter.Snapshot) {
	for _, quota := range row.Limits {
		if quota.Limit.Overage != policy.Unlimited && (a.Remaining == nil || quota.Serves < *a.Remaining) {
			a.Remaining = &quota.Serves
		}
	}
}
