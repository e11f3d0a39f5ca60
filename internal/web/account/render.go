package account

import (
	"bytes"
	_ "embed" // the template and its script
	"html/template"
	"net/http"

	"github.com/dustin/go-humanize"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/web/browser"
	"github.com/tollgate-gateway/tollgate/internal/web/style"
)

var (
	//go:embed page.html
	pageText string
	//go:embed page.js
	script string

	pages = template.Must(template.New("account page").Funcs(style.Funcs).Funcs(template.FuncMap{
		"script":     func() template.JS { return template.JS(script) },
		"number":     humanize.Comma,
		"overlaps":   func() []overlap { return overlaps },
		"maxKeyName": func() int { return maxKeyName },
	}).Parse(pageText))

	// The icon is a data: URL, so that a browser asks the upstream for none.
	contentPolicy = "default-src 'none'; style-src " + style.Hash(style.Customer) + "; script-src " + style.Hash(script) +
		"; img-src data:; base-uri 'none'; frame-ancestors 'none'; form-action 'self'"
)

// A view is what a template can show. The holder of a key gets no Owner.
type view struct {
	Title, Text string
	Notice      notice
	SignedIn    bool
	// Token is a link's.
	Token string
	// Next is where a page that waits looks again.
	Next string
	// Waiting is set if the browser has a payment to come back to.
	Waiting bool
	NewKey  *newKey
	Usage   *usage
	Owner   *owner

	// [request.render] sets these.
	Vendor, Path, Action string
	BuyURL, SupportURL   string
	HasMail              bool
	// ResetAddress has the script replace an address that a reload must not repeat.
	ResetAddress bool
}

func (in *request) render(name string, status int, v view) {
	v.Vendor, v.Path = in.Gate.Account.Vendor, in.path()
	v.Action = v.Path
	if browser.IsNavigation(in.r) { // a mail scanner or a script gets no cookie
		v.Action = in.form().Action(in.w, in.r, v.Path, in.r.Method == http.MethodPost)
	}
	v.BuyURL, v.SupportURL = in.BuyURL, in.SupportURL
	v.HasMail = in.mailsLinks()
	v.ResetAddress = name == "owner" || name == "key" || name == "sign-in"
	var page bytes.Buffer
	if err := pages.ExecuteTemplate(&page, name, v); err != nil {
		in.Gate.Log.Error("the account page's template has failed", zap.Error(err))
		status = http.StatusInternalServerError
	}
	in.setHeaders(v.Owner != nil && v.Owner.HasPortal)
	in.w.WriteHeader(status)
	_, _ = page.WriteTo(in.w) // fails only if the client has gone
}

// setHeaders lets a form lead to Stripe if toPortal is set, since browsers apply form-action
// to a redirect too. The portal may be on a domain of the vendor's own, which is not known here.
func (in *request) setHeaders(toPortal bool) {
	policy := contentPolicy
	if toPortal {
		policy += " https:"
	}
	if toPortal && in.PortalOrigin != "" {
		policy += " " + in.PortalOrigin
	}
	h := in.w.Header()
	// That sends no path and no query. Under no-referrer, a form's Origin would be null, and so refused.
	browser.SetPageHeaders(h, policy, "strict-origin")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("X-Robots-Tag", "noindex")
}
