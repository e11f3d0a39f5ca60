package keypage

import (
	"cmp"
	_ "embed" // the template
	"net/http"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
	"github.com/tollgate-gateway/tollgate/verify"
)

// This file has the page of a block that asks browsers for no key: one with a site
// license, or one that has only seats.

var (
	//go:embed site.html
	siteText     string
	siteTemplate = builtInTemplate(siteText)
)

// A siteView never holds a key.
type siteView struct {
	Title string
	// Problem, Warning and Done are notices, and Text and Detail say more.
	Problem, Warning, Done, Text, Detail string
	Facts                                []fact
	// Action is where forms post, and Return is their field "return".
	Action, Return string
	// Continue is the address that a notice stands in front of. Home leads into the application.
	Continue, Home string
	// AdminPath leads to the administrator's form.
	AdminPath, BuyURL string
	CanSignOut        bool
	// AskToken shows the administrator's form, and Open unfolds it.
	AskToken, Open bool
	// Admin is nil unless the administrator is signed in.
	Admin *adminView
}

type fact struct{ ID, Name, Value string }

func (p *Page) showSite(w http.ResponseWriter, status int, v siteView) {
	v.BuyURL = p.BuyURL
	browser.SetPageHeaders(w.Header(), framePolicy+builtInPolicy, "same-origin")
	w.WriteHeader(status)
	_ = siteTemplate.Execute(w, v) // fails only if the client has gone
}

// ask returns a sentence that sends staff to the site's contact.
func (p *Page) ask(what string) string {
	return "Ask " + cmp.Or(strings.TrimRight(p.Gate.Site.Contact, "."), "your administrator") + " " + what + "."
}

func (p *Page) adminPath() string {
	if p.Admin == nil {
		return ""
	}
	return p.Path
}

// staffWords replace [wordings] for people who have never seen the key.
var staffWords = map[denial.Code]struct{ title, text, ask string }{
	denial.MissingLicense:     {"This application has no license yet", "No license is installed on this server.", "to install one"},
	denial.InvalidLicense:     {"This application's license is not valid", "The license that is installed on this server does not work here.", "to install the right one"},
	denial.LicenseExpired:     {"This application's license has expired", "The license has ended.", "to renew it"},
	denial.LicenseSuspended:   {"This application's license is suspended", "The vendor has put the license on hold.", "to contact the vendor"},
	denial.LicenseRevoked:     {"This application's license has been revoked", "The license no longer works.", "to install a new one"},
	denial.FeatureDisabled:    {"The license does not include this page", "This part of the application is not in your organization's plan.", "if you need it"},
	denial.UsageLimitExceeded: {"The license has reached its limit", "Your organization has used all that its plan includes for now.", "if you need more"},
	denial.PolicyViolation:    {"The license does not allow that", "The license that is installed on this server does not cover this page.", "if you need it"},
	denial.BadRequest:         {"This request was not accepted", "Something is wrong with this address.", "if you think that it is right"},
	denial.SeatLimitExceeded:  {"All seats are in use", "As many people are using this application as its license allows.", "to free a seat, or to buy more"},
}

// forStaff puts v, which is of the denial d, into words for a block with a site license. lic may be nil.
func (p *Page) forStaff(v *view, d *denial.Denial, lic *verify.License) {
	v.AccountURL, v.AdminPath = "", p.adminPath()
	words, ok := staffWords[d.Code]
	if !ok {
		return
	}
	switch {
	case d.Code == denial.LicenseExpired && lic != nil && !lic.ExpiresAt.IsZero():
		words.text = "The license ended on " + plainDate(lic.ExpiresAt) + "."
	case d.Code == denial.SeatLimitExceeded && p.Gate.Seats.Idle > 0:
		words.text += " Try again when a colleague has signed out or stopped working."
	}
	v.Title, v.Problem = words.title, joinSentences(words.text, p.ask(words.ask))
}

// serveKeyless is [Page.Serve] for a block with no key cookie.
func (p *Page) serveKeyless(w http.ResponseWriter, r *http.Request, request *gate.RequestState, back string) {
	hub, ok := p.Gate.Hub.Enter(r.Context())
	if !ok {
		request.Outcome, request.Denial = gate.Denied, denial.Unavailable("the gateway is starting or stopping", nil)
		request.Denial.Write(w, r)
		return
	}
	defer hub.Leave()
	call := &siteCall{Page: p, w: w, r: r, request: request, hub: hub, back: back}
	call.admin = call.hasAdminCookie()
	if r.Method == http.MethodPost {
		call.post()
		return
	}
	v := call.view()
	switch query := request.SentURL(r).Query(); {
	case query.Has(signedOutParameter):
		v = siteView{Title: "You have signed out", Text: "You can close this window.", Home: back}
	case query.Get(installedParameter) == "false" && call.admin:
		v.Done = "That license was installed already, so nothing has changed."
	case query.Has(installedParameter) && call.admin:
		v.Done = "The license is installed."
	}
	p.showSite(w, http.StatusOK, v)
}

// view describes the license as it stands, and for the administrator all else.
func (c *siteCall) view() siteView {
	v := siteView{Title: "Your seat", Return: c.back, Home: c.back, CanSignOut: c.Gate.Seats != nil, AskToken: c.Admin != nil && !c.admin}
	v.Action = c.form().Action(c.w, c.r, c.Path, c.r.Method == http.MethodPost)
	if c.Site == nil {
		v.Text = "Sign out to free your seat for a colleague."
		return v
	}
	terms := c.Site.Terms(c.r.Context(), c.hub)
	v.Title, v.Open = "This application is licensed", terms.Denial != nil || terms.Notice.Due()
	if d := terms.Denial; d != nil {
		refused := c.viewOf(d, terms.License)
		v.Title, v.Problem, v.Home, v.CanSignOut = refused.Title, refused.Problem, "", false
	} else if terms.Notice.Due() {
		v.Title, v.Warning = noticeWords(terms.Notice)
	}
	if lic := terms.License; lic != nil {
		state := stateOf(terms.Denial)
		if terms.Notice.Expired {
			state = "Expired, and still served"
		}
		v.Facts = []fact{{"state", "State", state}}
		if terms.Terms != nil && terms.Terms.Plan != "" {
			v.Facts = append(v.Facts, fact{"plan", "Plan", terms.Terms.Plan})
		}
		v.Facts = append(v.Facts, fact{"expires", "Expires", expiryOf(lic)})
	}
	if c.admin {
		c.addAdminView(&v, terms)
	}
	return v
}

func plainTime(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04 UTC") }
