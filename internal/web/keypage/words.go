package keypage

import (
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
	"github.com/tollgate-gateway/tollgate/verify"
)

// This file has what the page says of a denial. A denial's own message is for
// programmers; these words are for someone who has never heard of an entitlement.

const (
	askTitle    = "Enter your license key"
	activeTitle = "Your license is active"
	laterTitle  = "Try again later"

	savedKeyNotValid = "The key saved in this browser is not valid for this application. Enter the key that you received for it."
	notSent          = "What you entered was not sent. To send it again without retyping, keep this page open. Once the problem is solved, reload it and confirm."
)

// cookieProblems says why a cookie does not open.
var cookieProblems = map[error]string{
	browser.ErrEnded:   "Your sign-in has ended; enter the key again.",
	browser.ErrForeign: "The key saved in this browser cannot be read here, and may be for another application. Enter your key for this one.",
	browser.ErrNewer:   "The key in this browser was saved by a newer version of the gateway; enter it again.",
}

// A wording is what the page says for one code.
type wording struct {
	title, text string
	// detail, if set, may return a more exact text. lic may be nil.
	detail func(d *denial.Denial, lic *verify.License, now time.Time) string
	// askKey is set if another key may help, and account if the account page may.
	askKey, account bool
	// state is that of a license which is denied so whatever it asks for.
	state string
}

var wordings = map[denial.Code]wording{
	denial.MissingLicense: {title: askTitle, askKey: true, text: "This application needs a license key."},
	denial.InvalidLicense: {
		title: "This key was not accepted", askKey: true, state: "Not valid", detail: whyInvalid,
		text: "This is not a key for this application. Check that you copied all of it, and the right one.",
	},
	denial.LicenseExpired: {
		title: "This license has expired", askKey: true, account: true, state: "Expired", detail: whenExpired,
		text: "The license has ended. Renew it to go on.",
	},
	denial.LicenseSuspended: {
		title: "This license is suspended", askKey: true, account: true, state: "Suspended", detail: whySuspended,
		text: "The vendor has put this license on hold. Contact the vendor to use it again.",
	},
	denial.LicenseRevoked: {
		title: "This license has been revoked", askKey: true, account: true, state: "Revoked",
		text: "This key no longer works. Use the one that replaces it, or ask the vendor for a new one.",
	},
	denial.FeatureDisabled: {
		title: "This license does not include this page", askKey: true, account: true,
		text: "This part of the application is not in your plan. Ask the vendor for an upgrade to use it.",
	},
	denial.PolicyViolation: {
		title: "This key does not allow that", askKey: true,
		text: "This key is meant for another use. Ask whoever gave it to you for a license key.",
	},
	denial.UsageLimitExceeded: {
		title: "This license has reached its limit", askKey: true, account: true, detail: whenRenewed,
		text: "You have used all that your plan includes. Ask the vendor for more.",
	},
	denial.BudgetExhausted: {
		title: "This license has spent its budget", askKey: true, account: true, detail: whenRenewed,
		text: "You have used all that your plan includes. Ask the vendor for more.",
	},
	denial.BadRequest: {
		title: "This request was not accepted", askKey: true,
		text: "Something is wrong with this address, or with what the browser sent. Check the address, or enter your key again.",
	},
	denial.RateLimited: {
		title: laterTitle, detail: howLongToWait,
		text: "This license is being used faster than its plan allows. Ask the vendor for a higher limit.",
	},
	denial.ConcurrencyLimited: {title: laterTitle, text: "This license is doing too many things at once. Wait a moment, then try again."},
	denial.SeatLimitExceeded: {
		title: "All seats are in use",
		text:  "As many people are using this application as its license allows. Try again when a colleague signs out, or ask your administrator.",
	},
	denial.SeatRequired: {
		title: "This application cannot tell who you are",
		text:  "Its license counts the people who use it. Let your browser keep cookies for this site, or log in first, then try again.",
	},
	denial.ReceiptExpired:      {title: "This step came too late", text: "Too much time has passed since the step before this one. Start again from the beginning."},
	denial.CorrelationMismatch: {title: "This step is out of order", text: "This step does not belong to the one before it. Start again from the beginning."},
	denial.ValidationError: {
		title: laterTitle,
		text:  "Your license cannot be checked at the moment. This is no fault of yours. Try again shortly, and tell the vendor if it goes on.",
	},
	denial.Lockdown: {title: laterTitle, text: "The vendor has paused all or part of this service. Try again later."},
}

// explain returns a denial's text. lic may be nil.
func explain(d *denial.Denial, lic *verify.License, now time.Time) string {
	w := wordings[d.Code]
	if w.detail != nil {
		if text := w.detail(d, lic, now); text != "" {
			return text
		}
	}
	return w.text
}

func whyInvalid(d *denial.Denial, _ *verify.License, _ time.Time) string {
	switch says := func(err error) bool { return strings.Contains(d.Message, err.Error()) }; {
	case says(verify.ErrMalformed):
		return "This key is incomplete, or has a wrong character in it. Copy all of it again, from its first character to its last."
	case says(verify.ErrProduct):
		return "This key is for another product. Use the key that you received for this one."
	case says(verify.ErrMachine):
		return "This key is tied to one computer, and does not work here. Ask the vendor for one that does."
	}
	return ""
}

func whenExpired(_ *denial.Denial, lic *verify.License, now time.Time) string {
	if lic == nil || lic.ExpiresAt.IsZero() || lic.ExpiresAt.After(now) {
		return ""
	}
	return "The license ended on " + plainDate(lic.ExpiresAt) + ". Renew it to go on."
}

// whySuspended keeps the vendor's message, and the reason for a hold, which is in plain words.
func whySuspended(d *denial.Denial, _ *verify.License, _ time.Time) string {
	if d.Private != "" {
		return "The vendor has put this license on hold, and says" + d.Private
	}
	reason, held := strings.CutPrefix(d.Message, verify.ErrSuspended.Error()+", since ")
	if !held {
		return ""
	}
	what, advice, _ := strings.Cut(reason, "; ")
	advice, _, _ = strings.Cut(advice, "; ") // the page has a link in place of the account's address
	return joinSentences("This license is on hold, since "+what+".", browser.Sentence(advice))
}

func whenRenewed(d *denial.Denial, _ *verify.License, now time.Time) string {
	if d.RetryAfter <= 0 {
		return ""
	}
	at := now.Add(d.RetryAfter).Round(time.Minute).UTC()
	return "You have used all that your plan includes for now. It starts again on " + plainDate(at) + at.Format(" at 15:04 UTC") + ", or you can ask the vendor for more."
}

func howLongToWait(d *denial.Denial, _ *verify.License, _ time.Time) string {
	var wait string
	switch left := d.RetryAfter; {
	case left <= 0:
		return ""
	case left <= 10*time.Second:
		wait = "a few seconds"
	case left <= time.Minute:
		wait = "a minute"
	case left <= 2*time.Hour:
		wait = fmt.Sprintf("%d minutes", int((left+time.Minute-1)/time.Minute))
	default:
		wait = fmt.Sprintf("%d hours", int((left+time.Hour-1)/time.Hour))
	}
	return "This license is being used faster than its plan allows. Wait " + wait + ", then try again."
}

// stateOf names the state of a license, by the denial that it gets for any page or nil.
func stateOf(d *denial.Denial) string {
	if d == nil {
		return "Active"
	}
	if state := wordings[d.Code].state; state != "" {
		return state
	}
	return "Not known at the moment"
}

// expiryOf returns "" for a license that is not known.
func expiryOf(lic *verify.License) string {
	switch {
	case lic == nil:
		return ""
	case lic.ExpiresAt.IsZero():
		return "Never"
	}
	return plainDate(lic.ExpiresAt)
}

func plainDate(t time.Time) string { return t.UTC().Format("2 January 2006") }

func joinSentences(first, second string) string { return strings.TrimSpace(first + " " + second) }
