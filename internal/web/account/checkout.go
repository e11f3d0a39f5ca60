package account

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/denial"
)

const (
	checkoutParameter = "checkout"
	// waitParameter counts the times that a page which waits has looked.
	waitParameter = "wait"
	// signInParameter leads past a payment that is pending.
	signInParameter = "sign_in"

	// welcomeWait bounds the work on a claim that has succeeded.
	welcomeWait = 20 * time.Second

	// A page that waits looks again after firstDelay, and then doubles that up to
	// longestDelay. It stops after mostLooks, so that a forgotten tab does not go on for weeks.
	firstDelay, longestDelay = 2 * time.Second, 5 * time.Minute
	mostLooks                = 30
)

// A checkout is one whose outcome the browser has yet to learn. Its JSON is a stored format.
type checkout struct {
	ID string `json:"id"`
	// Arrived is when the browser first showed the id.
	Arrived time.Time `json:"arrived,omitzero"`
	// Pending is set once Stripe has said that the payment is pending. Only that excuses
	// a late arrival, since anyone can get this cookie by being over a limit.
	Pending bool `json:"pending,omitempty"`
}

// String keeps the id out of anything that prints a checkout.
func (checkout) String() string { return "checkout" }

func (in *request) pendingCheckout() (checkout, bool) {
	if in.Billing == nil {
		return checkout{}, false
	}
	return readCookie[checkout](in, checkoutCookie)
}

func (in *request) returnFromCheckout(id string) {
	if in.Billing == nil || !stripe.IsCheckoutID(id) {
		in.redirect("unknown")
		return
	}
	c := checkout{ID: id, Arrived: in.now.UTC().Truncate(time.Second)}
	if saved, ok := in.pendingCheckout(); ok && saved.ID == id {
		c = saved
	}
	in.claim(c)
}

// isSpeculative reports whether r's answer may never be seen, and so must hold no key.
func isSpeculative(r *http.Request) bool {
	for _, name := range []string{"Sec-Purpose", "Purpose", "X-Purpose", "X-Moz"} {
		if r.Header.Get(name) != "" {
			return true
		}
	}
	return !isPageLoad(r)
}

func (in *request) claim(c checkout) {
	limit := in.Limits.checkouts
	if c.Pending {
		limit = in.Limits.pending
	}
	switch {
	case in.r.Method == http.MethodHead:
		in.setHeaders(false)
		return
	case isSpeculative(in.r):
		in.say(notPrefetched)
		return
	case !limit.allow(in.state.Client, in.now):
		in.wait(c, http.StatusTooManyRequests, delayedText)
		return
	}
	claim, err := in.Billing.Claim(in.ctx, in.hub, stripe.Visit{CheckoutID: c.ID, Arrived: c.Arrived, Waited: c.Pending})
	if err != nil {
		in.warn("a buyer has come back from Checkout, and waits since the purchase cannot be looked up", err)
		in.wait(c, http.StatusServiceUnavailable, delayedText)
		return
	}
	if claim.Outcome == stripe.Pending {
		c.Pending = true
		in.wait(c, http.StatusAccepted, pendingText)
		return
	}
	if saved, ok := in.pendingCheckout(); ok && saved.ID == c.ID {
		in.deleteCookie(checkoutCookie)
	}
	if claim.Outcome == stripe.Claimed {
		in.welcome(claim)
		return
	}
	in.redirect(claimNotices[claim.Outcome])
}

var claimNotices = map[stripe.Outcome]string{stripe.Unknown: "unknown", stripe.Failed: "unpaid", stripe.ToppedUp: "added", stripe.Spent: "claimed"}

const (
	pendingText = "Your payment has not been confirmed yet. With a card that takes a moment, and from a bank account it can take several days."
	delayedText = "We cannot look up your payment at the moment."

	looksAgainText  = " This page looks again by itself for a while. You can also come back to it in this browser, to get your key."
	looksNoMoreText = " Choose Check now, or come back to this page in this browser, to get your key."
)

// wait keeps the id in a cookie, so that the page's next address is without it.
func (in *request) wait(c checkout, status int, text string) {
	again := in.path() + "?"
	if saved, _ := in.pendingCheckout(); saved.Pending && !c.Pending {
		// An id that nobody has confirmed does not displace a payment that is known to be pending.
		again += checkoutParameter + "=" + c.ID + "&"
	} else {
		setCookie(in, checkoutCookie, c, stripe.WaitFor)
	}
	again += waitParameter + "="
	looks, _ := strconv.Atoi(in.query.Get(waitParameter)) // anything else is the first
	looks = min(max(looks, 0), mostLooks)
	delay := denial.Seconds(min(firstDelay<<looks, longestDelay))
	if looks < mostLooks {
		in.w.Header().Set("Refresh", delay+"; url="+again+strconv.Itoa(looks+1))
		text += looksAgainText
	} else {
		text += looksNoMoreText
	}
	in.w.Header().Set("Retry-After", delay)
	in.render("wait", status, view{Title: "Waiting for your payment", Text: text, Next: again + "0"})
}

// welcome shows the key even if no session can be stored, since there is no second claim.
func (in *request) welcome(claim stripe.Claim) {
	var cancel context.CancelFunc
	in.ctx, cancel = context.WithTimeout(context.WithoutCancel(in.ctx), welcomeWait)
	defer cancel()
	v := view{Title: ownerTitle, Notice: notice{"good", "Thank you. Your license is ready."}}
	if claim.Key != "" {
		v.NewKey = in.describeNewKey(claim.Key)
	}
	var s *session
	owner, err := in.service.Owner(in.ctx, in.Gate, claim.LicenseID)
	if err == nil {
		s, err = in.signIn(owner)
	}
	if err != nil {
		in.warn("a buyer cannot be signed in", err)
		v.Notice = notice{"warn", "Thank you. Your license is ready, but you could not be signed in. To manage it later, ask for a sign-in link."}
		in.render("owner", http.StatusOK, v)
		return
	}
	in.showOwner(s, http.StatusOK, v)
}
