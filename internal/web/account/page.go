// Package account is the page on which a customer looks after a license. Start
// from [Page.Serve].
//
// A visitor is the owner, with a session from a Checkout or a one-time link; the
// holder of a key, who sees only usage; or a stranger. The page has one path, and
// forms name their action in a field, so it takes nothing else from the upstream.
package account

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

const (
	// origin names the page in the audit log.
	origin = "account page"
	// formWait is the time in which a form must arrive.
	formWait = 10 * time.Second
)

// Billing is the part of a [stripe.Service] that the page calls.
type Billing interface {
	Claim(ctx context.Context, h *state.Handle, visit stripe.Visit) (stripe.Claim, error)
	Portal(ctx context.Context, customer, returnURL string) (string, error)
	CreditsLink(licenseID string) string
}

// A Page is the account page of one gate. It must not be changed once it serves.
type Page struct {
	// Gate has an Account.
	Gate *gate.Gate
	// Gates returns every block of the configuration.
	Gates func() []*gate.Gate
	// Prefix is what a proxy in front takes off each path, or "".
	Prefix string
	// APIPath is a path that Gate guards, for the example of a call.
	APIPath string
	// Billing is nil without Stripe. PortalOrigin is where a stand-in for Stripe is, or "".
	Billing      Billing
	PortalOrigin string
	// BuyURL and SupportURL are the vendor's, or "".
	BuyURL, SupportURL string
	// SkipLog keeps a request and its answer out of the access log.
	SkipLog func(*http.Request)
	Limits  *Limits
	Now     func() time.Time

	sealer browser.Sealer
}

// A request is one visit to the page.
type request struct {
	*Page
	w     http.ResponseWriter
	r     *http.Request
	ctx   context.Context
	state *gate.RequestState
	query url.Values
	now   time.Time
	// hub is nil while the gateway is not running.
	hub     *state.Handle
	service customers.Service
}

// plainParameters are those of the page's own that are no secret.
var plainParameters = []string{noticeParameter, waitParameter, signInParameter}

// UsesParameter reports whether the page reads the query parameter of that name.
func UsesParameter(name string) bool {
	return name == customers.LinkParameter || name == checkoutParameter || name == browser.TokenParameter || slices.Contains(plainParameters, name)
}

// MayHaveCredential reports whether an address of the page may hold a link's token or
// a Checkout's id, which no log may keep. That includes a parameter that is misspelled.
func MayHaveCredential(u *url.URL) bool {
	query, err := url.ParseQuery(u.RawQuery)
	for _, name := range plainParameters {
		query.Del(name)
	}
	return err != nil || len(query) > 0
}

// Serve answers a request for the page's path.
func (p *Page) Serve(w http.ResponseWriter, r *http.Request, s *gate.RequestState) {
	key, keyErr := p.Gate.TakeOver(w, r, s)
	in := &request{Page: p, w: w, r: r, ctx: r.Context(), state: s, query: s.SentURL(r).Query(), now: p.Now()}
	var refusal *message
	switch r.Method {
	case http.MethodGet, http.MethodHead:
	case http.MethodPost:
		refusal = in.readForm() // before the hub is entered, which a slow body must not keep open
	default:
		w.Header().Set("Allow", "GET, HEAD, POST")
		refusal = &wrongMethod
	}
	hub, ok := p.Gate.Hub.Enter(in.ctx)
	if !ok {
		in.say(unavailable)
		return
	}
	defer hub.Leave()
	in.hub = hub
	in.service = customers.Service{Handle: hub, Gates: p.Gates(), Origin: origin, ExactIDs: true}
	switch {
	case refusal != nil:
		in.say(*refusal)
	case r.Method == http.MethodPost:
		in.post()
	default:
		in.get(key, keyErr)
	}
}

func (p *Page) form() browser.Form {
	return browser.Form{Cookie: formCookie, CookiePath: p.path(), Sessions: []string{sessionCookie}}
}

func (in *request) readForm() *message {
	control := http.NewResponseController(in.w)
	_ = control.SetReadDeadline(time.Now().Add(formWait)) // a server that has no deadlines goes without
	err := in.form().Read(in.w, in.r, in.state.SentURL(in.r))
	switch {
	case errors.Is(err, browser.ErrCrossSite):
		return &crossSite
	case err != nil:
		return &badForm
	}
	_ = control.SetReadDeadline(time.Time{}) // on HTTP/1 it would cancel a call that takes long
	return nil
}

// get has the key that came in one of the gate's carriers.
func (in *request) get(key string, keyErr error) {
	switch {
	case in.query.Has(customers.LinkParameter):
		in.offerLink(in.query.Get(customers.LinkParameter))
		return
	case in.query.Has(checkoutParameter):
		in.returnFromCheckout(in.query.Get(checkoutParameter))
		return
	}
	s, err := in.session()
	if err != nil {
		in.fail(err)
		return
	}
	waiting, isWaiting := in.pendingCheckout()
	switch {
	case isWaiting && (in.query.Has(waitParameter) || s == nil && key == "" && !in.query.Has(signInParameter) && !in.query.Has(noticeParameter)):
		in.claim(waiting)
	case s.isOwner():
		in.showOwner(s, http.StatusOK, view{Notice: in.notice(), Waiting: isWaiting})
	case keyErr != nil:
		in.showSignIn(http.StatusBadRequest, problem(browser.Sentence(keyErr.Error())))
	case key != "":
		in.showUsage(key, false)
	case s != nil:
		in.showUsage(s.Key, true)
	default:
		in.showSignIn(http.StatusOK, in.notice())
	}
}

func (in *request) post() {
	switch action := in.r.PostForm.Get("action"); action {
	case "use_link":
		in.useLink()
	case "use_key":
		in.useKey()
	case "mail_link":
		in.mailLink()
	case "sign_out":
		in.signOut()
	default:
		in.postAsOwner(action)
	}
}

// path is the page's, as a browser writes it.
func (p *Page) path() string { return (&url.URL{Path: p.Prefix + p.Gate.Account.Path}).EscapedPath() }

// site is the address that comes before the block's paths. Where the configuration does not
// tell it, the request does. It then goes only into the answer to that same request.
func (in *request) site() string {
	if address := in.Gate.Account.URL; address != "" {
		return strings.TrimSuffix(address, (&url.URL{Path: in.Gate.Account.Path}).EscapedPath())
	}
	if browser.IsHTTPS(in.r) {
		return "https://" + in.r.Host
	}
	return "http://" + in.r.Host
}

// redirect goes to the page, which is to show the notice of that name, if any.
func (in *request) redirect(notice string) {
	target := in.path()
	if notice != "" {
		target += "?" + noticeParameter + "=" + notice
	}
	in.redirectTo(target)
}

func (in *request) redirectTo(target string) {
	in.setHeaders(false)
	in.w.Header().Set("Location", target)
	in.w.WriteHeader(http.StatusSeeOther)
}

// fail answers a fault of the gateway's own.
func (in *request) fail(err error) {
	in.warn("the account page cannot be served", err)
	in.say(unavailable)
}

// warn is bounded, since in an outage any visitor can cause it.
func (in *request) warn(what string, err error) {
	if in.ctx.Err() == nil && in.Limits.warnings.Allow(what, in.now) {
		in.Gate.Log.Warn(what, zap.Error(err))
	}
}

// isPageLoad is false for a request that a script or an embedded element has made.
// The upstream's pages share this origin, and must not act with the owner's cookie.
func isPageLoad(r *http.Request) bool {
	switch r.Header.Get("Sec-Fetch-Dest") {
	case "", "document":
		return true
	case "empty": // also a page load that a service worker has passed on
		return r.Header.Get("Sec-Fetch-Mode") == "navigate"
	}
	return false
}
