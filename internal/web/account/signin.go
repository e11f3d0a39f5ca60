package account

import (
	"errors"
	"net/http"
	"net/mail"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keytext"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
	"github.com/tollgate-gateway/tollgate/verify"
)

func (in *request) showSignIn(status int, n notice) {
	in.render("sign-in", status, view{Title: ownerTitle, Notice: n})
}

// offerLink only shows a button, since mail scanners and chat programs open links.
func (in *request) offerLink(token string) {
	if _, err := in.service.CheckLink(in.ctx, in.Gate, token, in.now); err != nil {
		in.refuseLink(err)
		return
	}
	in.render("link", http.StatusOK, view{Title: "Sign in to your account", Token: token})
}

func (in *request) useLink() {
	owner, err := in.service.UseLink(in.ctx, in.Gate, in.r.PostForm.Get(customers.LinkParameter), in.now)
	if err != nil {
		in.refuseLink(err)
		return
	}
	if _, err := in.signIn(owner); err != nil {
		in.fail(err)
		return
	}
	in.redirect("")
}

var linkProblems = map[error]string{
	customers.ErrLinkInvalid: "This link does not work. Check that you have the whole of it, or ask for a new one.",
	customers.ErrLinkNewer:   "This link cannot be read at the moment. Try it again in a few minutes.",
	customers.ErrLinkExpired: "This link has expired. Please ask for a new one.",
	customers.ErrLinkEnded:   "This link has been used already, or is no longer valid. Please ask for a new one.",
}

func (in *request) refuseLink(err error) {
	text, known := textFor(linkProblems, err)
	if !known {
		in.fail(err)
		return
	}
	if s, _ := in.session(); s.isOwner() { // as after a second click on a link; without an answer, the visitor is a stranger
		in.redirect("link_spent")
		return
	}
	status := http.StatusGone
	if errors.Is(err, customers.ErrLinkInvalid) {
		status = http.StatusBadRequest
	}
	in.showSignIn(status, problem(text))
}

func textFor(texts map[error]string, err error) (text string, found bool) {
	for known, text := range texts {
		if errors.Is(err, known) {
			return text, true
		}
	}
	return "", false
}

func (in *request) mailsLinks() bool {
	return in.hub != nil && in.hub.HasMail() && in.Gate.Account.URL != ""
}

// mailLink gives an answer that depends on the client and the address's form, and on nothing else.
func (in *request) mailLink() {
	address := strings.TrimSpace(in.r.PostForm.Get("email"))
	parsed, err := mail.ParseAddress(address)
	switch {
	case !in.mailsLinks():
		in.showSignIn(http.StatusNotFound, problem("Links are not sent by email here. Please ask support for one."))
	case err != nil || len(address) > record.MaxName:
		in.showSignIn(http.StatusBadRequest, problem("That is not an email address. Write it as name@example.com."))
	case !in.Limits.mail.allow(in.state.Client, in.now):
		in.say(tooManyLinks)
	default:
		in.hub.MailLinks(parsed.Address)
		in.redirect("mailed")
	}
}

func (in *request) useKey() {
	key := in.Gate.Pick(in.r.Context(), keytext.Candidates(in.r.PostForm.Get("key")), in.state.Client)
	if key == "" || len(key) > verify.MaxKeySize {
		in.showSignIn(http.StatusBadRequest, problem("Please paste one key into the field."))
		return
	}
	if d := in.Gate.DecideUsage(in.r, in.hub, in.state, key); d != nil {
		in.refuseKey(d)
		return
	}
	_ = in.endSession() // or else it expires
	if !setCookie(in, sessionCookie, session{Key: key}, keyLifetime) {
		in.showUsage(key, false) // a key that is too long for a cookie is pasted for each visit
		return
	}
	in.redirect("")
}

func (in *request) refuseKey(d *denial.Denial) {
	if n := in.notice(); n != (notice{}) { // the visitor has come for that, with a key that the browser still sends
		in.showSignIn(http.StatusOK, n)
		return
	}
	shown := *d
	shown.Challenge = "" // Basic would put the browser's own prompt in front of the page
	shown.SetHeaders(in.w.Header())
	in.showSignIn(d.Status, problem(browser.Sentence(d.Message)))
}

// showUsage is all that a key gives. saved is set if it has come from the page's cookie.
func (in *request) showUsage(key string, saved bool) {
	if d := in.Gate.DecideUsage(in.r, in.hub, in.state, key); d != nil {
		if saved && d.Code != denial.ValidationError {
			in.deleteCookie(sessionCookie)
		}
		in.refuseKey(d)
		return
	}
	if !in.Limits.views.Allow("key "+in.state.License.ID, in.now) {
		in.say(tooFast)
		return
	}
	details, err := in.service.Show(in.ctx, customers.Lookup{Key: key})
	if err != nil {
		in.fail(err)
		return
	}
	in.render("key", http.StatusOK, view{Title: "Your usage", Notice: in.notice(), SignedIn: saved, Usage: in.usageOf(&details)})
}
