// Package keypage asks a browser for its license key and keeps the key in a
// sealed cookie. [Page.Unseal] goes before the gate, [Page.Deny] answers for
// it, and [Page.Serve] takes the form. [Page.NoteCookies] and [Page.ServeManifest]
// are the gate's other hooks.
//
// For a site license it asks for no key. It then has the administrator's page and
// [Page.ShowNotice], and for seats [Page.Introduce].
package keypage

import (
	"context"
	"errors"
	"html/template"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/site"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keytext"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// A Page is the key page of one gate. It must not be changed once it serves.
type Page struct {
	Gate *gate.Gate
	// Cookie is the name of a cookie that Gate takes keys from, or "" if it has none.
	Cookie string
	// Path is where the form posts, and Home is the application's first page.
	Path, Home string
	BuyURL     string
	Lifetime   time.Duration
	// KeepSession leaves the application's cookies and storage alone on signing out.
	KeepSession bool
	// Template replaces the built-in page, if it is not nil.
	Template *template.Template
	// Site is nil unless Gate has a site license, and Admin unless that has an install token.
	Site  *site.File
	Admin *Admin

	sealer  browser.Sealer
	noticed noticed
	// manifests counts the manifests that are being fetched.
	manifests atomic.Int32
}

const formCookie = ownPrefix + "form"

// form has its cookie on every path, since any of them may show the page.
func (p *Page) form(ctx context.Context) browser.Form {
	f := browser.Form{Cookie: formCookie, CookiePath: "/", Sessions: []string{sessionCookie}}
	if secret, err := p.secret(ctx); err == nil && p.Cookie != "" { // with no secret, a post changes nothing
		f.Sessions = []string{p.Cookie, p.secondName(secret)}
	}
	return f
}

func (p *Page) secret(ctx context.Context) ([]byte, error) {
	hub, ok := p.Gate.Hub.Enter(ctx)
	if !ok {
		return nil, state.ErrNotRunning
	}
	defer hub.Leave()
	return hub.Secret(), nil
}

// Deny shows d as a page if a person is there to read it, and reports whether it did.
func (p *Page) Deny(w http.ResponseWriter, r *http.Request, request *gate.RequestState, d *denial.Denial) bool {
	if !browser.IsNavigation(r) {
		return false
	}
	asked := request.SentURL(r)
	v := p.viewOf(d, request.License)
	v.Return = p.sameSite(asked.RequestURI())
	taken, _ := r.Context().Value(takenKey{}).(*taken)
	if taken != nil {
		// A key that is not valid here may be that of another product on this host.
		v.SignedIn = taken.opened && d.Code != denial.InvalidLicense
		r = taken.asSent(r)
	}
	switch {
	case p.Cookie == "":
	case d.Code == denial.MissingLicense && taken != nil:
		v.Problem = cookieProblems[taken.err]
	case d.Code == denial.MissingLicense:
		v.Problem = ""
	case d.Code == denial.InvalidLicense && taken != nil && taken.opened:
		v.Title, v.Problem = askTitle, savedKeyNotValid
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		// The page that held the form may itself be the answer to a post, so it is no way back.
		v.Return, v.NotSent = p.Home, true
		v.Problem = joinSentences(v.Problem, notSent)
	}
	if (d.Code == denial.FeatureDisabled || d.Code == denial.PolicyViolation) && asked.Path != p.Home {
		v.Home = p.Home
	}
	if v.Action = p.Path; p.Cookie != "" {
		v.Action = p.form(r.Context()).Action(w, r, p.Path, false)
	}
	p.refuse(w, d, v)
	return true
}

// Serve answers a request for p.Path.
func (p *Page) Serve(w http.ResponseWriter, r *http.Request, request *gate.RequestState) {
	request.Outcome = gate.Public
	denial.SkipBody(w, r)
	back := p.sameSite(request.SentURL(r).Query().Get("return"))
	var refused *refusal
	switch reads, posts := r.Method == http.MethodGet || r.Method == http.MethodHead, r.Method == http.MethodPost; {
	case reads && p.Gate.Seats != nil && request.SentURL(r).Query().Has(seatParameter):
		p.finishIntroduction(w, r, request, back)
		return
	case (reads || posts) && p.Cookie == "":
		p.serveKeyless(w, r, request, back)
		return
	case reads:
		p.showStatus(w, r, request, back)
		return
	case posts:
		if refused = p.readForm(w, r, request); refused != nil {
			if refused.crossSite && p.repeatsSignIn(w, r, request) {
				redirect(w, p.sameSite(r.PostForm.Get("return")))
				return
			}
			break
		}
		back = p.sameSite(r.PostForm.Get("return"))
		if r.PostForm.Has("sign_out") {
			refused = p.forgetKey(w, r, request, back)
		} else {
			refused = p.signIn(w, r, request, back)
		}
		if refused == nil {
			return
		}
	default:
		w.Header().Set("Allow", "GET, HEAD, POST")
		refused = ownRefusal(denial.BadRequest, "the key page takes GET and POST")
		refused.Status = http.StatusMethodNotAllowed
	}
	request.Outcome, request.Denial = gate.Denied, refused.Denial
	if !browser.IsNavigation(r) {
		refused.Write(w, r)
		return
	}
	v := p.viewOf(refused.Denial, request.License)
	if refused.plain {
		v.Problem = browser.Sentence(refused.Message)
	}
	v.Return, v.AskKey = back, p.Cookie != ""
	v.Action = p.form(r.Context()).Action(w, r, p.Path, true)
	v.Reopen = refused.crossSite
	if secret, err := p.secret(r.Context()); err == nil {
		v.SignedIn = p.readKey(r, secret).key != ""
	}
	p.refuse(w, refused.Denial, v)
}

// A refusal is the denial of a request for the page itself.
type refusal struct {
	*denial.Denial
	// plain is set if the message is already in words for a person.
	plain, crossSite bool
}

func ownRefusal(code denial.Code, message string) *refusal {
	return &refusal{Denial: denial.New(code, message), plain: true}
}

func (p *Page) readForm(w http.ResponseWriter, r *http.Request, request *gate.RequestState) *refusal {
	switch err := p.form(r.Context()).Read(w, r, request.SentURL(r)); {
	case errors.Is(err, browser.ErrCrossSite):
		refused := ownRefusal(denial.BadRequest, err.Error()+"; enter the key on this page")
		refused.Status, refused.crossSite = http.StatusForbidden, true
		return refused
	case err != nil:
		return ownRefusal(denial.BadRequest, err.Error()+"; paste only the key")
	}
	return nil
}

// repeatsSignIn reports whether r has the saved key, from a form that was opened before the
// sign-in, as in a second tab. Such a form's token is one that a neighbor can have, so it changes nothing.
func (p *Page) repeatsSignIn(w http.ResponseWriter, r *http.Request, request *gate.RequestState) bool {
	signedOut := p.form(r.Context())
	signedOut.Sessions = nil
	secret, err := p.secret(r.Context())
	return err == nil && signedOut.Read(w, r, request.SentURL(r)) == nil &&
		slices.Contains(keytext.Candidates(r.PostForm.Get("key")), p.readKey(r, secret).key)
}

// showStatus shows the form, and how the saved key stands.
func (p *Page) showStatus(w http.ResponseWriter, r *http.Request, request *gate.RequestState, back string) {
	v := view{Title: askTitle, Return: back, AskKey: true}
	if secret, err := p.secret(r.Context()); err == nil {
		if saved := p.ownKey(r, request, secret); saved.key != "" {
			standing := p.Gate.Look(r.Context(), saved.key, request.Client)
			v.Title, v.SignedIn = activeTitle, true
			if standing.Denial == nil {
				v.Home = back
			} else {
				refused := p.viewOf(standing.Denial, standing.License)
				v.Title, v.Problem, v.Code = refused.Title, refused.Problem, refused.Code
			}
			v.State, v.Plan, v.Expires = stateOf(standing.Denial), standing.Plan, expiryOf(standing.License)
			v.AccountURL = p.accountURL()
		}
	}
	v.Action = p.form(r.Context()).Action(w, r, p.Path, false)
	p.show(w, http.StatusOK, v)
}

// signIn checks the posted key, free of charge. Unless it refuses, it saves the key and answers.
func (p *Page) signIn(w http.ResponseWriter, r *http.Request, request *gate.RequestState, back string) *refusal {
	text := r.PostForm.Get("key")
	key := p.Gate.Pick(r.Context(), keytext.Candidates(text), request.Client)
	switch {
	case isBlank(text):
		return ownRefusal(denial.MissingLicense, "the field was empty; paste your license key into it")
	case key == "":
		return ownRefusal(denial.InvalidLicense, "no license key was found in this text; paste only the key")
	}
	secret, err := p.secret(r.Context())
	if err != nil {
		return &refusal{Denial: denial.Unavailable("the key cannot be saved at the moment", err)}
	}
	saved := p.ownKey(r, request, secret)
	value := p.sealer.Seal(secret, p.Cookie, key, time.Now().Add(p.Lifetime))
	if !browser.Fits(saved.name, value) {
		return ownRefusal(denial.BadRequest, "this text is too long for a browser's cookie; paste only the key, or ask the vendor for a shorter one")
	}
	answer := p.Gate.Ask(r.Context(), gate.Question{Key: key, Client: request.Client})
	// Entitlements and costs depend on the path, so the page asked for decides on them.
	if d := answer.Denial; d != nil && d.Code != denial.FeatureDisabled && d.Code != denial.UsageLimitExceeded {
		if d.Code == denial.LicenseExpired { // for its date
			request.License = p.Gate.Look(r.Context(), key, request.Client).License
		}
		return &refusal{Denial: d}
	}
	request.License = answer.License
	http.SetCookie(w, browser.NewCookie(r, saved.name, value, "/", p.Lifetime))
	last, mark := p.lastMark(r, secret), keyMark(secret, key)
	p.setMark(w, r, secret, mark)
	if saved.key != "" && saved.key != key || last != "" && last != mark {
		p.Gate.ReleaseSeat(r, request.Client, "", saved.key)
		p.SignOut(w, r, saved.session, back) // whoever was here before
		return nil
	}
	p.Gate.EndSession(r.Context(), saved.session) // no later sign-out could name it
	redirect(w, back)
	return nil
}

// forgetKey signs the browser out and answers, unless it refuses.
func (p *Page) forgetKey(w http.ResponseWriter, r *http.Request, request *gate.RequestState, back string) *refusal {
	secret, err := p.secret(r.Context())
	if err != nil {
		return &refusal{Denial: denial.Unavailable("signing out is not possible at the moment", err)}
	}
	saved := p.ownKey(r, request, secret)
	http.SetCookie(w, browser.NewCookie(r, saved.name, "", "/", -1))
	if saved.name != p.Cookie { // an earlier key of this product would take its place
		if first := p.claim(r, request, secret, p.openCookie(r, secret, p.Cookie)); first.key != "" {
			http.SetCookie(w, browser.NewCookie(r, p.Cookie, "", "/", -1))
		}
	}
	if !p.KeepSession && storageMeans(r) == cannotClear {
		p.setMark(w, r, secret, storageLeft)
	}
	p.Gate.ReleaseSeat(r, request.Client, "", saved.key)
	p.SignOut(w, r, saved.session, back)
	return nil
}

func redirect(w http.ResponseWriter, target string) {
	// http.Redirect would clean the path, and so change the address asked for.
	w.Header().Set("Location", target)
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(http.StatusSeeOther)
}
