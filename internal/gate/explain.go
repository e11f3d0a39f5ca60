package gate

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Rule is one of the policy's rules, with its text as the operator knows it.
type Rule struct {
	policy.Rule
	Text string
}

// A Step is one check on a request's way.
type Step struct {
	Name   string `json:"step"`
	Detail string `json:"detail"`
}

// An Explanation is what one gate would do with a request.
type Explanation struct {
	Steps   []Step
	Outcome Outcome
	// Rule is what decided.
	Rule string
	// Denial is set for the outcomes Denied and WouldDeny.
	Denial *denial.Denial
	// Answers is set if the gate itself would answer.
	Answers bool
}

func (e *Explanation) step(name, format string, args ...any) {
	e.Steps = append(e.Steps, Step{name, fmt.Sprintf(format, args...)})
}

// denied ends the explanation at the step called name.
func (e *Explanation) denied(name, rule string, d *denial.Denial) {
	e.Outcome, e.Rule, e.Denial = Denied, rule, d
	if d.Cause != nil && d.Code == denial.ValidationError {
		e.step(name, "fails: %s (%v)", d.Message, d.Cause)
	} else {
		e.step(name, "fails: %s", d.Message)
	}
}

// Explain makes the checks of [Gate.Serve], in its order, as if r carried key
// where the gate looks for one. It charges, claims and counts nothing. The caller has entered the hub.
func (g *Gate) Explain(r *http.Request, v *RequestState, key string) *Explanation {
	e := &Explanation{Outcome: Allowed}
	g.explain(e, r, v, key)
	if d := e.Denial; d != nil {
		d.Status = g.status(d)
		if e.Answers = !g.Observe || g.asksUsage(r, v); !e.Answers {
			e.Outcome = WouldDeny
		}
	}
	return e
}

func (g *Gate) explain(e *Explanation, r *http.Request, v *RequestState, key string) {
	if g.HasTokenSource {
		v.takeVAC(r)
	}
	v.taken.Clean(r)
	carried, keyErr := v.taken.Key(r, v.Origin.URL, g.Carriers)
	if key = cmp.Or(key, carried); carried != "" && carried != key {
		keyErr = credential.ErrTwoKeys
	}
	if hook, delivery := g.webhookFor(r, v); hook != nil {
		e.Outcome, e.Rule, e.Answers = Public, "webhook "+delivery.URL.Path, true
		e.step("webhook", "the gateway answers this path, and checks the issuer's signature in place of a key")
		return
	}
	if d := g.locked(r.Context(), r.Method); d != nil {
		e.denied("lockdown", "control_plane", d)
		return
	}
	if g.MatchOriginal {
		e.step("path", "the rules see %s, as it was sent", v.SentURL(r).Path)
	}
	readings, public, err := g.readPath(r, v)
	switch {
	case err != nil:
		e.denied("path", "the path must have a clear meaning", unmatchable(err))
	case public && !g.asksUsage(r, v):
		e.Outcome, e.Rule = Public, "public"
		e.step("public", "matches, so no key is needed")
		g.exempt(v)
	case g.Preflight && isPreflight(r):
		e.Outcome, e.Rule = Preflight, "cors_preflight"
		e.step("preflight", "a CORS preflight needs no key")
		g.exempt(v)
	case keyErr != nil:
		e.denied("key", "from", denial.New(denial.BadRequest, keyErr.Error()))
	case key == "":
		e.denied("key", "from", g.missingKey())
	default:
		e.step("public", "no match, so a key is needed")
		e.step("key", "taken as sent %s", g.ways())
		v.newPassage(g, key).explain(e, r, readings)
	}
}

func (p *passage) explain(e *Explanation, r *http.Request, readings []string) {
	g, own := p.gate, p.gate.asksUsage(r, p.visit)
	defer g.useMatchedURL(r, p.visit).restore()
	if !own {
		var err error
		if p.routes, err = g.Routes.Any(r, readings, nil); err != nil {
			e.denied("path", "the path must have a clear meaning", unmatchable(err))
			return
		}
	}
	if !p.explainLicense(e, r) {
		return
	}
	d := p.authorize(issuer.AuthRequest{Request: r, PathVariants: readings, Internal: own})
	if d != nil {
		e.denied("token", "the token's checks and the biscuit block's policy", d)
		return
	}
	if own {
		e.Rule, e.Answers = "usage_endpoint "+g.UsagePath, true
		e.step("usage", "the gateway answers with the license's usage, free of charge")
		return
	}
	if p.grant != nil {
		e.step("token", "its checks and the policy allow the request")
	}
	if !p.explainLimits(e, r, readings) {
		return
	}
	if p.grant != nil {
		if err := p.grant.Check(r.Context()); err != nil {
			e.denied("token", "single use", denial.ForKey(err))
			return
		}
	}
	if t := p.terms; t.Sponsor != "" || len(t.Budgets) > 0 {
		e.step("vault", "is not asked, and may still refuse; sponsor %s, budgets %v", cmp.Or(t.Sponsor, "none"), []policy.Limit(t.Budgets))
	}
	e.Rule = "every check passes"
	p.accept(r.Header) // later matchers may read the headers
}

func (p *passage) explainLicense(e *Explanation, r *http.Request) bool {
	g := p.gate
	p.visit.License = nil
	_, d := p.entitle(r.Context())
	lic := p.visit.License
	if lic == nil {
		e.denied("source", "the verdict of the block's sources", d)
		return false
	}
	e.step("source", "%s vouches for license %s; entitlements: %s", lic.Source, lic.ID, cmp.Or(strings.Join(lic.Entitlements.List(), ", "), "none"))
	if lapse := g.lapsed(lic, &p.query); lapse != nil {
		rule := "the revocation list"
		if err := lic.Check(p.query.Now, p.query.Fingerprint); err != nil && denial.ForKey(err).Message == lapse.Message {
			rule = "the license's dates and machine"
		}
		e.denied("standing", rule, lapse)
		return false
	}
	e.step("standing", "not revoked; expires: %s", cmp.Or(expiry(lic), "never"))
	unmet := g.Policy.Decide(lic, p.routes).Unmet
	for _, rule := range g.Rules {
		if !slices.Contains(p.routes, rule.Route) {
			continue
		}
		e.step("rule", "%s applies", rule.Text)
		if unmet != nil && rule.Route == unmet.Route && rule.Any == unmet.Any &&
			!slices.ContainsFunc(unmet.Entitlements, func(code string) bool { return !slices.Contains(rule.Entitlements, code) }) {
			e.denied("rule", rule.Text, featureDisabled(unmet))
			return false
		}
	}
	if d != nil {
		e.denied("terms", "the license's own terms", d)
		return false
	}
	e.step("plan", "%s", cmp.Or(p.visit.Plan, "none"))
	return true
}

func (p *passage) explainLimits(e *Explanation, r *http.Request, readings []string) bool {
	cost, err := p.cost(r, readings)
	if err != nil {
		e.denied("cost", "cost", unmatchable(err))
		return false
	}
	if p.exempted() {
		e.step("cost", "none, since an enforcing block on the meter %s asks for no key", p.gate.Meter)
		return true
	}
	e.step("cost", "%d on the meter %s", cost, p.gate.Meter)
	t := &p.ticket
	t.Request = p.request(p.terms.Limits, cost)
	for outer := p.outer; outer != nil; outer = outer.outer {
		if outer.ticket.Key == t.Key {
			if p.join(outer); !p.gate.Observe {
				t.Request = *p.firm
			}
			break
		}
	}
	if !p.explainRequest(e, r, t.Request, func(l policy.Limit) string { return fmt.Sprint(l.Kind, " ", l) }) {
		return false
	}
	lic := p.visit.License
	return !capped(lic) || cost == 0 || p.usesSettled() ||
		p.explainRequest(e, r, newUses(lic, cost).Request, func(l policy.Limit) string { return fmt.Sprint("Keygen's maxUses of ", l.Max) })
}

func (p *passage) explainRequest(e *Explanation, r *http.Request, request meter.Request, name func(policy.Limit) string) bool {
	statuses, over, err := p.gate.Hub.Meter().Status(r.Context(), request)
	if err != nil {
		e.denied("limit", "the store; on_error may let a real request pass", denial.Unavailable("usage cannot be read at the moment", err))
		return false
	}
	for _, s := range statuses {
		e.step("limit", "%s: %d used, %d left", name(s.Limit), s.Used, s.Remaining)
	}
	if over != nil {
		e.denied("limit", name(over.Limit), overLimit(over, request.Cost, time.Now()))
	}
	return over == nil
}
