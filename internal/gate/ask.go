package gate

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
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
	// Remaining is what the tightest quota or cap has left, or nil if there is none.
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

// everyMonth is a quota that no license reaches. It makes the meter report the month.
var everyMonth = policy.Limit{Kind: policy.Quota, Period: policy.Month, Max: 1e18}

// readCounts fills in Month and Remaining, and returns the denial that a quota has for the next unit.
func (a *Answer) readCounts(ctx context.Context, d *Decision) *denial.Denial {
	quotas := slices.DeleteFunc(slices.Clone(d.Terms.Limits), func(l policy.Limit) bool { return l.Kind != policy.Quota })
	statuses, caps, over, err := d.readUsage(ctx, quotas.And(policy.Limits{everyMonth}))
	if err != nil {
		if len(quotas) == 0 && d.capRequest(0) == nil { // the verdict does not rest on the counts
			return nil
		}
		return usageUnreadable(errors.Join(ErrStore, err))
	}
	for _, s := range slices.Concat(statuses, caps) {
		if s.Period == policy.Month {
			a.Month = &s.Used
		}
		if s.Limit != everyMonth && (a.Remaining == nil || s.Remaining < *a.Remaining) {
			a.Remaining = &s.Remaining
		}
	}
	if over != nil {
		return overLimit(over, d.Cost, time.Now())
	}
	return nil
}
