package account

import (
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

// A notice is a line at the top of a page.
type notice struct {
	// Tone is "good", "warn", "bad" or "".
	Tone, Text string
}

func problem(text string) notice { return notice{"bad", text} }

// noticeParameter names one of notices. The text never comes from the address.
const noticeParameter = "notice"

var notices = map[string]notice{
	"signed_out": {"good", "You are signed out."},
	"mailed":     {"good", "If that address belongs to a customer, an email with a sign-in link is on its way. It can take a few minutes, so look in your spam folder too."},
	"revoked":    {"good", "The key is revoked, and no longer works."},
	"link_spent": {"warn", "That link no longer works. You are still signed in to the account below."},
	"added":      {"good", "Thank you. Your purchase has been added to the license that it was for, whose keys stay the same."},
	"claimed":    {"", "This address has been used, or is too old. Your purchase is safe. If you have no key for it, make one from your account."},
	"unpaid":     {"bad", "The payment did not go through, so nothing was bought."},
	"unknown":    {"bad", "We cannot find that purchase. If you have paid, please contact support."},
}

func (in *request) notice() notice { return notices[in.query.Get(noticeParameter)] }

// A message is a page that says one thing.
type message struct {
	status      int
	title, text string
	retryAfter  time.Duration
}

var (
	wrongMethod  = message{http.StatusMethodNotAllowed, "This request was not accepted", "This address is a page for a browser.", 0}
	crossSite    = message{http.StatusForbidden, "Nothing was changed", "The form was sent from another site. Open your account and try again there.", 0}
	badForm      = message{http.StatusBadRequest, "Nothing was changed", "The form did not arrive whole. Open your account and try again.", 0}
	tooFast      = message{http.StatusTooManyRequests, "Please wait a moment", "There have been many requests for this account. Try again in a minute.", time.Minute}
	tooManyLinks = message{http.StatusTooManyRequests, "Please wait a moment", "You have asked for several links. Look in your inbox and your spam folder, or try again in a few minutes.", 2 * time.Minute}
	unavailable  = message{http.StatusServiceUnavailable, "Try again later", "This page cannot be shown at the moment. That is no fault of yours.", 5 * time.Second}
	changeFailed = message{http.StatusServiceUnavailable, "Try again later", "The change could not be confirmed. Reload this page to try it again; that makes no second key.", 5 * time.Second}
	// A browser discards a prefetch that has this status, and asks again when the visitor arrives.
	notPrefetched = message{http.StatusServiceUnavailable, "Almost there", "Reload this page to see your purchase.", 0}
	notSignedOut  = message{http.StatusServiceUnavailable, "You are still signed in", "Signing out does not work at the moment. Reload this page to try again.", 5 * time.Second}
)

func (in *request) say(m message) {
	if m.retryAfter > 0 {
		in.w.Header().Set("Retry-After", denial.Seconds(m.retryAfter))
	}
	in.render("message", m.status, view{Title: m.title, Text: m.text})
}
