package gate

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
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

// checkNames has the step and the rule by which an explanation names each check.
var checkNames = map[check]struct{ step, rule string }{
	lockdownCheck:   {"lockdown", "control_plane"},
	keyCheck:        {"key", "from"},
	pathCheck:       {"path", "the path must have a clear meaning"},
	sourceCheck:     {"source", "the verdict of the block's sources"},
	revocationCheck: {"standing", "the revocation list"},
	recordCheck:     {"standing", "the license's record"},
	validityCheck:   {"standing", "the license's dates and machine"},
	termsCheck:      {"terms", "the license's own terms"},
	tokenCheck:      {"token", "the token's checks and the biscuit block's policy"},
	userCheck:       {"seat", "seats"},
	costCheck:       {"cost", "cost"},
}

func (e *Explanation) failed(v verdict) {
	name := checkNames[v.failed]
	e.denied(name.step, name.rule, v.Denial)
}

// Explain is the dry run of [Gate.Serve], as if r carried key where the gate looks
// for one. It charges and counts nothing.
func (g *Gate) Explain(r *http.Request, s *RequestState, key string) *Explanation {
	carried, keyErr := g.takeKey(r, s)
	if key != "" && carried != "" && carried != key {
		keyErr = credential.ErrTwoKeys
	}
	in := g.classify(r, s, cmp.Or(key, carried), keyErr)
	e := &Explanation{Outcome: Allowed}
	if g.MatchOriginal && in.kind != webhookDelivery && in.passed(lockdownCheck) {
		e.step("path", "the rules see %s, as it was sent", s.SentURL(r).Path)
	}
	switch in.kind {
	case webhookDelivery:
		e.Outcome, e.Rule = Public, "webhook "+in.Request.URL.Path
		e.Answers = true
		e.step("webhook", "the gateway answers this path, and checks the issuer's signature in place of a key")
	case publicRoute:
		e.Outcome, e.Rule = Public, "public"
		e.step("public", "matches, so no key is needed")
		s.charges.Exempt(g)
	case corsPreflight:
		e.Outcome, e.Rule = Preflight, "cors_preflight"
		e.step("preflight", "a CORS preflight needs no key")
		s.charges.Exempt(g)
	case licensed:
		e.step("public", "no match, so a key is needed")
		if g.Site != nil {
			e.step("key", "the site license, whatever the request carries")
		} else {
			e.step("key", "taken as sent %s", g.describeCarriers())
		}
		e.licensed(g, s, &in.Input)
	default:
		e.failed(in.verdict)
	}
	if e.Denial != nil {
		e.Denial.Status = g.status(e.Denial)
		e.Answers = g.enforces(r, s)
		if !e.Answers {
			e.Outcome = WouldDeny
		}
	}
	return e
}

func (e *Explanation) licensed(g *Gate, s *RequestState, in *Input) {
	ctx := in.Request.Context()
	hub, ok := g.Hub.Enter(ctx)
	if !ok {
		e.failed(verdict{notRunning(), sourceCheck})
		return
	}
	defer hub.Leave()
	d := g.decideRequest(hub, s, in)
	if !e.decision(d, s.Plan) {
		return
	}
	if in.Internal {
		e.Rule = "usage_endpoint " + g.UsagePath
		e.Answers = true
		e.step("usage", "the gateway answers with the license's usage, free of charge")
		return
	}
	if !e.charge(ctx, &s.charges, d) {
		return
	}
	if t := d.Terms; t.Sponsor != "" || len(t.Budgets) > 0 {
		resale := ""
		if len(t.Models) > 0 {
			resale = ", models " + strings.Join(t.Models, " ")
		}
		if t.Markup != 0 {
			resale += ", markup " + t.Markup.String()
		}
		e.step("vault", "is not asked, and may still refuse; sponsor %s, budgets %v%s", cmp.Or(t.Sponsor, "none"), []policy.Limit(t.Budgets), resale)
	}
	e.Rule = "every check passes"
	s.setUpstreamHeaders(in.Request.Header, d) // later matchers may read them
}

// decision lists the checks that d has made, and reports whether all passed.
func (e *Explanation) decision(d *Decision, plan string) bool {
	if lic := d.License; d.passed(sourceCheck) {
		e.step("source", "%s vouches for license %s; entitlements: %s", lic.Source, lic.ID, cmp.Or(strings.Join(lic.Entitlements.List(), ", "), "none"))
	}
	if id := d.KeyID(); id != "" {
		e.step("key id", "%s", id)
	}
	if d.passed(validityCheck) {
		e.step("standing", "not revoked; expires: %s", cmp.Or(expiry(d.License), "never"))
		if n := d.notice(); n.Due() {
			e.step("notice", "%s", n.Kind())
		}
		for _, rule := range d.gate.Rules {
			if !slices.Contains(d.routes, rule.Route) {
				continue
			}
			e.step("rule", "%s applies", rule.Text)
			if rule.gave(d.unmet) {
				e.denied("rule", rule.Text, d.Denial)
				return false
			}
		}
	}
	if d.passed(termsCheck) {
		e.step("plan", "%s", cmp.Or(plan, "none"))
	}
	if d.passed(tokenCheck) && d.grant != nil {
		e.step("token", "its checks and the policy allow the request")
	}
	if d.Denial != nil {
		e.failed(d.verdict)
	}
	return d.Denial == nil
}

// gave reports whether unmet is r, cut down to the entitlements that a license lacks.
func (r Rule) gave(unmet *policy.Rule) bool {
	foreign := func(code string) bool { return !slices.Contains(r.Entitlements, code) }
	return unmet != nil && r.Route == unmet.Route && r.Any == unmet.Any && !slices.ContainsFunc(unmet.Entitlements, foreign)
}

// charge lists what d's request would be charged under, and reports whether all of it has room.
func (e *Explanation) charge(ctx context.Context, charges *Charges, d *Decision) bool {
	limits, external := charges.Preview(d)
	if limits == nil {
		e.step("cost", "none, since an enforcing block on the meter %s asks for no key", d.gate.Meter)
	} else {
		e.price(d, charges.latest.spec().price)
	}
	count, _ := d.externalCount()
	if !e.limits(ctx, d, limits, func(l policy.Limit) string { return fmt.Sprint(l.Kind, " ", l) }) ||
		!e.limits(ctx, d, external, func(l policy.Limit) string { return fmt.Sprint(count.CapName, " of ", l.Max) }) || !e.seat(ctx, d) {
		return false
	}
	if d.grant != nil {
		if err := d.grant.Check(ctx); err != nil {
			e.denied("token", "single use", denial.ForKey(err))
			return false
		}
	}
	return true
}

// price shows d's own cost, and what p, which takes in the earlier blocks on the meter, does to it.
func (e *Explanation) price(d *Decision, p price) {
	e.step("cost", "%d on the meter %s", d.Cost, d.gate.Meter)
	var headers []string
	for _, line := range p.reported {
		headers = append(headers, line.header)
	}
	slices.Sort(headers)
	if headers != nil {
		e.step("hold", "%d is only held; the request costs what the upstream reports in %s, and at least %d", p.hold, strings.Join(slices.Compact(headers), " or "), p.floor)
	}
	e.step("refund", "%s", p.refunds)
}

// quotaDetail returns what credits and overage add to a limit's line.
func quotaDetail(s *meter.Status) (text string) {
	if s.FromCredit > 0 {
		text = fmt.Sprintf("; %d of the used were paid by credits", s.FromCredit)
	}
	switch {
	case s.Limit.Overage == policy.Unlimited:
		text += fmt.Sprintf("; overage %d, with no cap", s.Overage)
	case s.Limit.Overage > 0:
		text += fmt.Sprintf("; overage %d of %d", s.Overage, s.Limit.Overage)
	case s.Overage > 0:
		text += fmt.Sprintf("; overage %d", s.Overage)
	}
	return text
}

// payment shows the credits and how the request would be paid, unless the quota is all that there is.
func (e *Explanation) payment(row *meter.Snapshot, limits policy.Limits) {
	hasCredits := row.Credits.Granted > 0
	if hasCredits {
		text := fmt.Sprintf("%d left, %d held", row.Credits.Left, row.CreditsHeld)
		if units, at := nextExpiry(&row.Credits); units > 0 {
			text += fmt.Sprintf("; %d expire at %s", units, at.UTC().Format(time.RFC3339))
		}
		e.step("credits", "%s", text)
	}
	if (hasCredits || limits.HasOverage()) && limits.Has(policy.Quota) && row.Refused == nil && row.Payment.Used > 0 {
		e.step("payment", "%s", describePayment(row.Payment))
	}
}

func (e *Explanation) limits(ctx context.Context, d *Decision, request *meter.Request, name func(policy.Limit) string) bool {
	if request == nil {
		return true
	}
	row, err := d.hub.Meter().Snapshot(ctx, *request)
	if err != nil && len(request.Limits) > 0 {
		e.denied("limit", "the store; on_error may let a real request pass", usageUnreadable(err))
		return false
	}
	for _, s := range row.Limits {
		e.step("limit", "%s: %d used, %d left%s", name(s.Limit), s.Used, s.Remaining, quotaDetail(&s))
	}
	e.payment(&row, request.Limits)
	over := row.Refused
	if over != nil {
		e.denied("limit", name(over.Limit), d.gate.overLimit(over, request.Cost, time.Now()))
	}
	return over == nil
}
