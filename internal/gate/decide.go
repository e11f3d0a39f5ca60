package gate

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Input is what [Gate.Decide] decides on. Its first fields are as in [issuer.Query].
type Input struct {
	Key          string
	Fingerprint  string
	CheckMachine bool
	Freshness    issuer.Freshness
	// Site, if set, stands for Key and Fingerprint.
	Site *issuer.SiteLicense
	// Request is nil for a key that came with none. Then only the rules that
	// have no matcher apply, and the cost is 1.
	Request *http.Request
	// PathVariants is what route.Variants gives for Request.
	PathVariants []string
	// Internal is set where the gateway itself answers, so that no rule or cost applies.
	Internal bool
}

// String keeps the key out of anything that prints an input.
func (Input) String() string { return "license input" }

// A check is one reason for which a request can be denied. They are made in this order.
type check int

const (
	lockdownCheck check = iota + 1
	pathCheck
	keyCheck
	sourceCheck
	revocationCheck
	recordCheck
	validityCheck
	rulesCheck
	termsCheck
	tokenCheck
	userCheck
	costCheck
)

// A verdict is a denial and the check that gave it. Both are zero if all checks passed.
type verdict struct {
	Denial *denial.Denial
	failed check
}

func (v *verdict) passed(c check) bool { return v.Denial == nil || v.failed > c }

// A Decision is one block's answer to an [Input]. After a denial it holds what
// the earlier checks found.
type Decision struct {
	verdict
	// License is set once the key has proved genuine. It has the terms of its record.
	// It may be part of the decision, so whatever outlasts the request keeps a copy.
	License *verify.License
	Terms   *policy.Terms
	// Cost is the units that the request takes under this block's rules, or holds
	// until the upstream reports them.
	Cost int64
	// reported and floor are as in [price].
	reported []*reportedCost
	floor    int64

	gate   *Gate
	hub    *state.Handle
	query  issuer.Query
	source issuer.Source
	view   *record.View // nil until the license's record has been read
	grant  issuer.Grant // nil unless source is an [issuer.RequestAuthorizer]
	seat   *seatClaim   // nil unless the request needs a seat
	unmet  *policy.Rule
	routes []policy.Route
	// These spare routes and view an allocation.
	routesBuffer [4]policy.Route
	viewBuffer   record.View
	// unknownKey is set if no source that was asked knows the key.
	unknownKey bool
	// onLastApproval is set if License is from [Decision.lastApproved].
	onLastApproval bool
	// signed is the date of a site license, if its issuer has given one.
	signed time.Time
}

// Decide says whether the input's key allows its request, and on which terms. It
// charges nothing. s learns of the license as soon as that is known,
// since the matchers of a cost may read its placeholders.
func (g *Gate) Decide(ctx context.Context, hub *state.Handle, s *RequestState, in *Input) *Decision {
	d := &s.firstDecision
	if d.gate != nil {
		d = new(Decision)
	}
	d.gate, d.hub = g, hub
	d.query = issuer.Query{
		Key: in.Key, Digest: cache.Sum(in.Key), Fingerprint: in.Fingerprint, CheckMachine: in.CheckMachine,
		Freshness: in.Freshness, Client: s.Client, Now: time.Now(), Needs: d,
	}
	if in.Site != nil {
		d.useSite(in.Site)
	}
	ok := d.matchRoutes(in) && d.checkLicense(ctx) && d.resolveTerms()
	s.setLicense(d)
	if ok && d.authorize(in, s.tokens) && d.identifyUser(in, s) {
		d.resolveCost(in)
	}
	return d
}

// deny returns false, for a check to pass on.
func (d *Decision) deny(failed check, denied *denial.Denial) bool {
	d.verdict = verdict{denied, failed}
	return false
}

func (d *Decision) matchRoutes(in *Input) bool {
	var err error
	switch table := &d.gate.Routes; {
	case in.Internal:
	case in.Request == nil:
		d.routes = table.Unconditional(d.routesBuffer[:0])
	default:
		d.routes, err = table.Any(in.Request, in.PathVariants, d.routesBuffer[:0])
	}
	return err == nil || d.deny(pathCheck, unmatchable(err))
}

// checkLicense makes the checks that must keep passing while a stream is open.
func (d *Decision) checkLicense(ctx context.Context) bool {
	g := d.gate
	if denied := g.checkLockdown(ctx, http.MethodGet); denied != nil { // only a kill ends what is in flight
		return d.deny(sourceCheck, denied)
	}
	var err error
	if d.License, d.source, err = g.Sources.Resolve(ctx, &d.query); err == nil {
		d.dateSite()
	} else if d.License = d.lastApproved(ctx, err); d.License == nil {
		d.unknownKey = errors.Is(err, verify.ErrUnknown)
		return d.deny(sourceCheck, g.keyDenial(err))
	}
	unreadable := d.applyRecord(ctx)
	d.verdict = d.checkRevokedOrExpired(d.License, unreadable)
	if d.Denial != nil {
		return false
	}
	rules := g.Policy.Decide(d.License, d.routes)
	d.unmet = rules.Unmet
	return rules.Allowed || d.deny(rulesCheck, g.Account.pointTo(featureDisabled(rules.Unmet)))
}

// checkRevokedOrExpired makes the checks that never rest on a source's cache. If
// the record is unreadable, an expiry proves nothing, since the record may renew the license.
func (d *Decision) checkRevokedOrExpired(lic *verify.License, unreadable error) verdict {
	switch d.hub.Revoked.Status(lic.ID) {
	case revocation.Active:
	case revocation.Suspended:
		return verdict{denial.ForKey(verify.ErrSuspended), revocationCheck}
	case revocation.Revoked:
		return verdict{denial.ForKey(verify.ErrRevoked), revocationCheck}
	}
	for _, id := range lic.Aliases {
		if d.hub.Revoked.Has(id) {
			return verdict{denial.ForKey(verify.ErrRevoked), revocationCheck}
		}
	}
	if denied := d.checkRecord(); denied != nil {
		return verdict{denied, recordCheck}
	}
	if err := lic.Check(d.expiryTime(), d.query.Fingerprint); err != nil && unreadable == nil {
		if errors.Is(err, verify.ErrExpired) && d.view != nil && d.view.EndsWithSubscription() {
			return verdict{d.gate.subscriptionEnded(err), validityCheck}
		}
		return verdict{d.gate.keyDenial(err), validityCheck}
	}
	if err := d.hub.RevocationsUnknown(); err != nil {
		return verdict{denial.Unavailable("the list of revoked licenses has not been read yet", errors.Join(ErrStore, err)), revocationCheck}
	}
	if unreadable != nil {
		return verdict{recordUnreadable(unreadable), recordCheck}
	}
	return verdict{}
}

func (d *Decision) resolveTerms() bool {
	terms, err := d.gate.Policy.Terms(d.License)
	if err != nil {
		return d.deny(termsCheck, denial.New(denial.ValidationError, err.Error()+"; ask the vendor to correct it"))
	}
	d.Terms = terms
	if d.gate.NoResponses != nil {
		d.dropConcurrency()
	}
	return true
}

// authorize runs a token's own conditions against the request.
func (d *Decision) authorize(in *Input, tokens *issuer.TokenState) bool {
	authorizer, ok := d.source.(issuer.RequestAuthorizer)
	if !ok {
		return true
	}
	if in.Request == nil {
		return d.deny(tokenCheck, denial.New(denial.PolicyViolation, "a capability token is checked only along with its request"))
	}
	var err error
	d.grant, err = authorizer.Authorize(&d.query, issuer.AuthRequest{
		Request: in.Request, PathVariants: in.PathVariants, Internal: in.Internal, Tokens: tokens, Host: d.hub,
	})
	return err == nil || d.deny(tokenCheck, denial.ForKey(err))
}

// recheck returns a copy of d whose license has been checked again, at now. The
// routes, the cost and the token's grant stay as they were.
func (d *Decision) recheck(ctx context.Context, now time.Time) *Decision {
	again := *d
	again.query.Now = now
	again.License, again.Terms = nil, nil
	if d.query.Site != nil { // a renewal keeps the stream open
		lic := d.gate.Site.License()
		if lic == nil {
			again.deny(keyCheck, d.gate.Site.notInstalled())
			return &again
		}
		again.useSite(lic)
	}
	again.checkLicense(ctx)
	return &again
}

// Question implements [issuer.Needs].
func (d *Decision) Question(held verify.Entitlements, lacks func(string) bool) ([]string, bool) {
	if d.query.Slot.SetsEntitlements() {
		return nil, false
	}
	return d.gate.Policy.Question(held, lacks, d.routes)
}

// now costs half of what [time.Now] does.
func (d *Decision) now() time.Time { return d.query.Now.Add(time.Since(d.query.Now)) }

// checkLockdown returns the denial that the control plane's state calls for, or nil.
func (g *Gate) checkLockdown(ctx context.Context, method string) (d *denial.Denial) {
	client := g.Hub.Control(ctx)
	if client == nil {
		return nil
	}
	switch state := client.State(); {
	case state == control.Killed:
		d = denial.New(denial.Lockdown, "the vendor has stopped this service; try again later")
	case state == control.Lockdown && method != http.MethodGet && method != http.MethodHead && method != http.MethodOptions:
		d = denial.New(denial.Lockdown, "the gateway has lost its control plane, and allows only GET, HEAD and OPTIONS; try again later")
	default:
		return nil
	}
	d.RetryAfter = client.Interval
	return d
}
