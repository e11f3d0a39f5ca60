package gate

import (
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// Serve denies r or passes it to next. All gates on one request share s.
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, s *RequestState, next Next) error {
	key, keyErr := g.takeKey(r, s)
	if f := s.startFilter(w); f != nil {
		w = f
		defer f.finish()
	}
	w = s.answerSubprotocol(w, r)

	in := g.classify(r, s, key, keyErr)
	if in.kind != licensed {
		return g.serveWithoutLicense(w, r, s, &in, next)
	}
	hub, ok := g.Hub.Enter(r.Context())
	if !ok {
		return g.refuse(w, r, s, notRunning(), next)
	}
	defer hub.Leave()

	decision := g.decideRequest(hub, s, &in.Input)
	decision.noteUse()
	if in.Internal {
		return g.serveUsage(w, r, s, decision, next)
	}
	if g.interpose(w, r, s, decision, next) {
		g.pass(s, Public)
		s.charges.Cancel()
		return nil
	}
	charge, denied := s.charges.Reserve(r.Context(), decision)
	if denied != nil {
		return g.refuse(w, r, s, denied, next)
	}
	g.pass(s, Allowed)
	return s.forward(w, r, charge, next) // commits the charge once its cost is known
}

// interpose lets the key page answer a browser's request ahead of any charge, and reports whether it did.
func (g *Gate) interpose(w http.ResponseWriter, r *http.Request, s *RequestState, d *Decision, next Next) bool {
	if d.seat != nil && d.seat.ids == nil {
		if g.Seats.Introduce != nil && g.Seats.Introduce(w, r, s) || g.serveKeyless(w, r, s, next) {
			return true
		}
	}
	if g.Site == nil || g.Site.ShowNotice == nil || g.Observe || d.Denial != nil {
		return false
	}
	notice := d.notice()
	return notice.Due() && g.Site.ShowNotice(w, r, s, notice)
}

func (g *Gate) serveKeyless(w http.ResponseWriter, r *http.Request, s *RequestState, next Next) bool {
	return g.ServeKeyless != nil && !g.Observe && g.ServeKeyless(w, r, s, next)
}

// takeKey removes from r all that only the gateway may see or set, and returns the key.
func (g *Gate) takeKey(r *http.Request, s *RequestState) (string, error) {
	if g.HasTokenSource && s.tokens == nil {
		s.tokens = &issuer.TokenState{Header: credential.TakeVAC(r)}
	}
	s.taken.Clean(r)
	credential.CleanTrailers(r, g.Carriers)
	key, err := s.taken.Key(r, s.Origin.URL, g.Carriers)
	s.expectReports(g, r)
	if g.Site != nil {
		return "", nil
	}
	return key, err
}

// A requestKind says how a gate treats a request, before any license is looked up.
type requestKind int

const (
	rejected requestKind = iota
	licensed
	webhookDelivery
	publicRoute
	corsPreflight
	// alreadyObserved would have been denied by an earlier block that observes.
	alreadyObserved
)

// A classified request has the Input for [Gate.Decide] if its kind is licensed.
type classified struct {
	kind requestKind
	Input
	// verdict is set if the kind is rejected.
	verdict
	// webhook is to get Input.Request, if the kind is webhookDelivery.
	webhook http.Handler
}

func reject(failed check, d *denial.Denial) classified {
	return classified{kind: rejected, verdict: verdict{d, failed}}
}

// classify makes the checks that need no license. key and keyErr are from [Gate.takeKey].
func (g *Gate) classify(r *http.Request, s *RequestState, key string, keyErr error) classified {
	if hook, delivery := g.findWebhook(r, s); hook != nil {
		return classified{kind: webhookDelivery, Input: Input{Request: delivery}, webhook: hook}
	}
	asksUsage := g.asksUsage(r, s)
	if g.Observe && s.Observed != nil && !asksUsage {
		return classified{kind: alreadyObserved}
	}
	if d := g.checkLockdown(r.Context(), r.Method); d != nil {
		return reject(lockdownCheck, d)
	}
	defer g.useMatchedURL(r, s).restore()
	variants, err := route.Variants(r.URL)
	if err != nil {
		return reject(pathCheck, unmatchable(err))
	}
	in := Input{Key: key, Fingerprint: s.taken.Fingerprint, Request: r, PathVariants: variants, Internal: asksUsage || s.relaysBudgetQuery()}
	public, err := g.Public.Every(r, variants)
	switch {
	case err != nil:
		return reject(pathCheck, unmatchable(err))
	case public && !asksUsage:
		return classified{kind: publicRoute, Input: Input{Key: key}}
	case g.admitsPreflight(r):
		return classified{kind: corsPreflight}
	case g.Site != nil:
		if in.Site = g.Site.License(); in.Site == nil {
			return reject(keyCheck, g.Site.notInstalled())
		}
	case keyErr != nil:
		return reject(keyCheck, denial.New(denial.BadRequest, keyErr.Error()))
	case key == "":
		return reject(keyCheck, g.missingKey())
	}
	return classified{kind: licensed, Input: in}
}

func (g *Gate) serveWithoutLicense(w http.ResponseWriter, r *http.Request, s *RequestState, in *classified, next Next) error {
	switch in.kind {
	case webhookDelivery:
		g.pass(s, Public)
		s.charges.Cancel()
		denial.SkipBody(w, r)
		in.webhook.ServeHTTP(w, in.Request)
		return nil
	case publicRoute:
		g.pass(s, Public)
		s.charges.Exempt(g)
		return g.servePublic(w, r, s, in.Key, next)
	case corsPreflight:
		g.pass(s, Preflight)
		s.charges.Exempt(g)
		s.preflight = true
		return forwardPreflight(w, r, next)
	case alreadyObserved:
		return next.ServeHTTP(w, r)
	default:
		if in.Denial.Code == denial.MissingLicense && g.Site == nil && g.serveKeyless(w, r, s, next) {
			g.pass(s, Public)
			return nil
		}
		return g.refuse(w, r, s, in.Denial, next)
	}
}

// decideRequest is [Gate.Decide] on the URL that the block's rules match.
func (g *Gate) decideRequest(hub *state.Handle, s *RequestState, in *Input) *Decision {
	defer g.useMatchedURL(in.Request, s).restore()
	return g.Decide(in.Request.Context(), hub, s, in)
}
