package gate

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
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

// Ask takes a key along the request path, with nothing behind the gate. The
// rules are those for the path "/".
func (g *Gate) Ask(ctx context.Context, q Question) Answer {
	v := &RequestState{Client: q.Client}
	a := g.answer(ctx, v, q)
	if a.Denial == nil {
		g.pass(v, Allowed)
	} else {
		g.noteDenial(v, a.Denial)
	}
	return a
}

func (g *Gate) answer(ctx context.Context, v *RequestState, q Question) Answer {
	if q.Key == "" {
		return Answer{Denial: denial.New(denial.MissingLicense, "a license key is required")}
	}
	if !g.Hub.Enter(ctx) {
		return Answer{Denial: denial.Unavailable("the gateway is starting or stopping", ErrStore)}
	}
	defer g.Hub.Leave()
	p := v.newPassage(g, q.Key)
	p.query.Freshness = q.Freshness
	if q.Fingerprint != nil {
		p.query.Fingerprint = *q.Fingerprint
		p.query.CheckMachine = true
	}
	r := (&http.Request{Method: http.MethodGet, URL: &url.URL{Path: "/"}}).WithContext(ctx)
	var err error
	if p.routes, err = g.Routes.Any(r, nil, p.room[:0]); err != nil {
		return Answer{Denial: unmatchable(err)}
	}
	terms, d := p.entitle(ctx)
	if d != nil {
		return Answer{Denial: d}
	}
	if _, ok := p.source.(issuer.RequestAuthorizer); ok {
		return Answer{Denial: denial.New(denial.PolicyViolation, "a capability token is checked only along with its request")}
	}
	if q.Charge {
		if d := p.reserve(ctx, terms.Limits, 1); d != nil {
			if d.Code == denial.ValidationError {
				d.Cause = errors.Join(ErrStore, d.Cause)
			}
			return Answer{Denial: d}
		}
		_ = p.forward(nowhere{}, r, nowhere{}) // it settles the charge, and nowhere cannot fail
	}
	a := Answer{License: v.License, CalledIssuer: p.query.CalledIssuer}
	// A charge stands whatever follows, or the caller would repeat it.
	if d := p.readUsage(ctx, terms.Limits, &a); d != nil && !q.Charge {
		return Answer{Denial: d}
	}
	return a
}

// nowhere is both the upstream and the client of a question.
type nowhere struct{}

func (nowhere) ServeHTTP(http.ResponseWriter, *http.Request) error { return nil }
func (nowhere) Header() http.Header                                { return http.Header{} }
func (nowhere) Write(p []byte) (int, error)                        { return len(p), nil }
func (nowhere) WriteHeader(int)                                    {}

// everyMonth is a quota that no license reaches. It makes the meter report the month.
var everyMonth = policy.Limit{Kind: policy.Quota, Period: policy.Month, Max: 1e18}

// readUsage fills in a's counts, and returns the denial that a quota has for the next unit.
func (p *passage) readUsage(ctx context.Context, limits policy.Limits, a *Answer) *denial.Denial {
	r := p.request(limits, 1)
	quotas := slices.DeleteFunc(slices.Clone(r.Limits), func(l policy.Limit) bool { return l.Kind != policy.Quota })
	r.Limits = quotas.And(policy.Limits{everyMonth})
	statuses, over, err := p.gate.Hub.Meter().Status(ctx, r)
	lic := p.visit.License
	if err == nil && capped(lic) {
		var lifetime []meter.Status
		var spent *meter.Exceeded
		lifetime, spent, err = p.gate.Hub.Meter().Status(ctx, newUses(lic, 1).Request)
		statuses, over = append(statuses, lifetime...), cmp.Or(over, spent)
	}
	if err != nil {
		if len(quotas) == 0 && !capped(lic) { // the verdict does not rest on the counts
			return nil
		}
		return denial.Unavailable("usage cannot be read at the moment", errors.Join(ErrStore, err))
	}
	for _, s := range statuses {
		if s.Period == policy.Month {
			a.Month = &s.Used
		}
		if s.Limit != everyMonth && (a.Remaining == nil || s.Remaining < *a.Remaining) {
			a.Remaining = &s.Remaining
		}
	}
	if over != nil {
		return overLimit(over, 1, time.Now())
	}
	return nil
}
