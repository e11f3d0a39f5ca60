package account

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

const ownerTitle = "Your account"

// maxKeyName is in characters. At three bytes each, as a browser counts them, it fits a record.
const maxKeyName = 60

// An overlap is how long a replaced key may go on working.
type overlap struct {
	Value, Label string
	span         time.Duration
}

var overlaps = []overlap{
	{"1d", "In 1 day", 24 * time.Hour},
	{"7d", "In 7 days", 7 * 24 * time.Hour},
	{"1h", "In 1 hour", time.Hour},
	{"0", "At once", 0},
}

var ownerActions = map[string]func(*request, *session){
	"add_key":    (*request).addKey,
	"rotate_key": (*request).rotateKey,
	"revoke_key": (*request).revokeKey,
	"portal":     (*request).openPortal,
}

func (in *request) postAsOwner(action string) {
	run := ownerActions[action]
	if run == nil {
		in.say(badForm)
		return
	}
	s, err := in.session()
	switch {
	case err != nil:
		in.fail(err)
	case !s.isOwner():
		in.showSignIn(http.StatusForbidden, problem("Nothing was changed, since you are not signed in as the account's owner."))
	case in.r.PostForm.Get("license_id") != s.LicenseID: // another tab has signed in since
		in.showOwner(s, http.StatusConflict, view{Notice: problem("That form was for another license, so nothing was changed. You are now signed in to this one.")})
	case !in.Limits.changes.Allow(s.LicenseID, in.now):
		in.say(tooFast)
	default:
		run(in, s)
	}
}

func (in *request) addKey(s *session) {
	name := strings.TrimSpace(in.r.PostForm.Get("name"))
	if utf8.RuneCountInString(name) > maxKeyName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		in.showOwner(s, http.StatusBadRequest, view{Notice: problem(fmt.Sprintf("A key's name is one line of at most %d characters.", maxKeyName))})
		return
	}
	in.makeKey(s, customers.OwnKeyOrder{Name: name})
}

func (in *request) rotateKey(s *session) {
	keyID := in.r.PostForm.Get("key_id")
	i := slices.IndexFunc(overlaps, func(o overlap) bool { return o.Value == in.r.PostForm.Get("overlap") })
	if i < 0 || keyID == "" {
		in.say(badForm)
		return
	}
	in.makeKey(s, customers.OwnKeyOrder{Replaces: keyID, Overlap: overlaps[i].span})
}

// makeKey derives the key from the session's secret id and the form, so a form that is sent again makes no second one.
func (in *request) makeKey(s *session, order customers.OwnKeyOrder) {
	nonce := in.r.PostForm.Get("nonce")
	if nonce == "" {
		in.say(badForm)
		return
	}
	order.LicenseID = s.LicenseID
	order.Seed = sha256.Sum256(fmt.Appendf(nil, "account key 1 %q %q %q %q", s.ID, nonce, order.Replaces, order.Name))
	made, err := in.service.MakeOwnKey(in.ctx, order, in.now)
	if err != nil {
		in.refuseChange(s, err)
		return
	}
	in.showOwner(s, http.StatusOK, view{NewKey: in.describeNewKey(made.Key)})
}

func (in *request) revokeKey(s *session) {
	if err := in.service.RevokeOwnKey(in.ctx, s.LicenseID, in.r.PostForm.Get("key_id"), in.now); err != nil {
		in.refuseChange(s, err)
		return
	}
	in.redirect("revoked")
}

var keyProblems = map[error]string{
	customers.ErrNoNewKeys:   "This license cannot get new keys here. Please contact support.",
	customers.ErrTooManyKeys: fmt.Sprintf("You have %d keys, which is the most. Revoke one that you no longer use, and try again.", customers.MaxOwnKeys),
	customers.ErrKeysUsedUp:  "No more keys can be made for this license here. Please contact support.",
	customers.ErrNoSuchKey:   "This license has no such key, so nothing was changed.",
	customers.ErrKeyEnding:   "That key has been replaced or revoked already, so nothing was changed.",
	customers.ErrKeyMade:     "That key has been made already, and is shown only once. If you did not save it, replace it below.",
}

func (in *request) refuseChange(s *session, err error) {
	text, known := textFor(keyProblems, err)
	if !known {
		in.warn("the account page cannot change a license's keys", err)
		in.say(changeFailed)
		return
	}
	status := http.StatusConflict
	if errors.Is(err, customers.ErrNoSuchKey) {
		status = http.StatusNotFound
	}
	in.showOwner(s, status, view{Notice: problem(text)})
}

func (in *request) openPortal(s *session) {
	details, err := in.details(s)
	if err != nil {
		in.fail(err)
		return
	}
	if !in.hasPortal(&details) {
		in.showOwner(s, http.StatusNotFound, view{Notice: problem("This license has no billing to manage here.")})
		return
	}
	back := in.site() + (&url.URL{Path: in.Gate.Account.Path}).EscapedPath()
	address, err := in.Billing.Portal(in.ctx, details.Billing.Customer, back)
	if err != nil {
		in.warn("Stripe's billing portal cannot be opened", err)
		in.showOwner(s, http.StatusServiceUnavailable, view{Notice: problem("The billing page cannot be opened at the moment. Please try again in a few minutes.")})
		return
	}
	in.SkipLog(in.r) // the address admits its holder
	in.redirectTo(address)
}

func (in *request) hasPortal(d *customers.Details) bool {
	return in.Billing != nil && d.Billing != nil && d.Billing.Customer != ""
}

func (in *request) details(s *session) (customers.Details, error) {
	return in.service.Show(in.ctx, customers.Lookup{Ref: customers.Ref{LicenseID: s.LicenseID}})
}

// showOwner adds the account to v. A new key is shown whatever else fails, since there is no other copy.
func (in *request) showOwner(s *session, status int, v view) {
	if v.NewKey == nil && !in.Limits.views.Allow("owner "+s.LicenseID, in.now) {
		in.say(tooFast)
		return
	}
	details, err := in.details(s)
	if err != nil && v.NewKey == nil {
		in.fail(err)
		return
	}
	v.Title, v.SignedIn = ownerTitle, true
	if err == nil {
		v.Usage, v.Owner = in.usageOf(&details), in.ownerOf(&details)
		v.Owner.Nonce = rand.Text()
	}
	in.render("owner", status, v)
}
