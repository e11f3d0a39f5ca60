package keypage

import (
	"crypto/rand"
	"net/http"
	"net/url"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
	"github.com/tollgate-gateway/tollgate/internal/web/seating"
)

// seatParameter marks the redirect that shows whether a browser keeps its seat cookie.
const seatParameter = "seat"

// Introduce gives a browser that opens a page its seat cookie, and reports whether it has
// answered r. The way back leads over p.Path, where a client that drops the cookie stops.
func (p *Page) Introduce(w http.ResponseWriter, r *http.Request, request *gate.RequestState) bool {
	if r.Method != http.MethodGet || !browser.IsNavigation(r) {
		return false
	}
	seating.SetCookie(w.Header(), r)
	if p.Gate.Observe { // which redirects nobody
		return false
	}
	query := url.Values{seatParameter: {"1"}, "return": {p.sameSite(request.SentURL(r).RequestURI())}}
	redirect(w, p.cookiePath()+"?"+query.Encode())
	return true
}

// finishIntroduction answers the request that [Page.Introduce] has sent on.
func (p *Page) finishIntroduction(w http.ResponseWriter, r *http.Request, request *gate.RequestState, back string) {
	if seating.HasCookie(r) {
		redirect(w, back)
		return
	}
	d := seating.Browser{}.Unidentified()
	request.Outcome, request.Denial = gate.Denied, d
	v := p.viewOf(d, nil)
	v.Return, v.Home = back, back // to reload this address would set no cookie
	p.refuse(w, d, v)
}

// Where a block has seats and no key cookie, a session cookie of its own says when a browser
// has signed out. A seat cookie cannot, since a named seat outlasts that.
const (
	sessionCookie = ownPrefix + "session"
	sessionPrefix = browser.SealedPrefix + "session1."
)

func (p *Page) hasOwnSessions() bool { return p.Cookie == "" && p.Gate.Seats != nil }

// ownSession returns "" if r has no such cookie.
func ownSession(r *http.Request) string {
	for name, value := range browser.Cookies(r) {
		if name == sessionCookie && strings.HasPrefix(value, sessionPrefix) {
			return value
		}
	}
	return ""
}

func startSession(answer http.Header, r *http.Request) (id string) {
	id = sessionPrefix + rand.Text()
	answer.Add("Set-Cookie", browser.NewCookie(r, sessionCookie, id, "/", browser.MaxLifetime).String())
	return id
}

// signedOutParameter marks the page that follows [Page.leave].
const signedOutParameter = "signed_out"

// leave signs out a browser that has no key to forget. It does not go on to back, which would take a seat again.
func (p *Page) leave(w http.ResponseWriter, r *http.Request, request *gate.RequestState, back string) {
	p.Gate.ReleaseSeat(r, request.Client, startSession(w.Header(), r), "")
	p.SignOut(w, r, ownSession(r), p.cookiePath()+"?"+url.Values{signedOutParameter: {"1"}, "return": {back}}.Encode())
}
