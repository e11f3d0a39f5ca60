package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/placement"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/web/account"
)

// AccountPage is the page on which customers see their usage, and look after their keys and billing.
type AccountPage struct {
	// Where it answers, before any rewrite. Required.
	Path string `json:"path"`

	// The vendor's name, for the page and for mail. Default: the block's product.
	Name string `json:"name,omitempty"`

	// The site's public address, such as "https://api.example.com", for links and mail.
	// Default: from the site's one host name, or else its one listen address.
	URL string `json:"url,omitempty"`

	// Where to buy a license, and where to get help: each an http, https or mailto URL, or a path.
	BuyURL     string `json:"buy_url,omitempty"`
	SupportURL string `json:"support_url,omitempty"`
}

// accountLimits outlasts a reload, so that one renews no allowance.
var accountLimits = account.NewLimits()

func (h *Handler) parseAccountPage(d *caddyfile.Dispenser) error {
	a := new(AccountPage)
	h.AccountPage = a
	if d.CountRemainingArgs() != 1 || !d.Args(&a.Path) {
		return syntax.ErrUsage
	}
	if err := checkPath(a.Path); err != nil {
		return err
	}
	return syntax.Block(d, "account_page",
		syntax.Text("name <vendor's name>", &a.Name),
		syntax.Text("url <public address of the site>", &a.URL),
		syntax.Text("buy_url <url>", &a.BuyURL),
		syntax.Text("support_url <url>", &a.SupportURL),
	)
}

// provisionAccountPage follows all else that answers a path of its own.
func (h *Handler) provisionAccountPage(caddy.Context) error {
	if h.AccountPage == nil {
		return nil
	}
	if err := h.buildAccountPage(*h.AccountPage); err != nil {
		return fmt.Errorf("account_page: %w", err)
	}
	h.app.accountPages = append(h.app.accountPages, h)
	return nil
}

func (h *Handler) buildAccountPage(a AccountPage) error {
	err := cmp.Or(h.checkAccountPath(a.Path), expandAll(field{"name", &a.Name}, field{"url", &a.URL}),
		expandLink("buy_url", &a.BuyURL), expandLink("support_url", &a.SupportURL))
	if err != nil {
		return err
	}
	const longestName = 100
	if len(a.Name) > longestName || strings.ContainsFunc(a.Name, unicode.IsControl) {
		return fmt.Errorf("name: want one line of at most %d bytes", longestName)
	}
	for _, c := range h.gate.Carriers {
		if c.Kind == credential.Cookie && strings.HasPrefix(c.Name, account.CookiePrefix) {
			return fmt.Errorf("its cookies' names begin with %s; give `from cookie` another", account.CookiePrefix)
		}
		if c.Kind == credential.Query && account.UsesParameter(c.Name) {
			return fmt.Errorf("it has its own use for the query parameter %s; give `from query` another", c.Name)
		}
	}
	h.gate.Account = &gate.Account{Path: a.Path, Vendor: cmp.Or(a.Name, productName(h.gate.Scopes))}
	h.account = &account.Page{
		Gate: h.gate, Gates: func() []*gate.Gate { return h.app.gates }, BuyURL: a.BuyURL, SupportURL: a.SupportURL,
		SkipLog: skipLog, Limits: accountLimits, Now: time.Now,
	}
	if h.billing != nil {
		h.account.Billing, h.account.PortalOrigin = h.billing, h.Stripe.standInOrigin()
	}
	if a.URL == "" {
		return nil // see [App.locateAccountPages]
	}
	site, err := url.Parse(a.URL)
	if err != nil || site.Hostname() == "" || site.Scheme != "https" && site.Scheme != "http" || site.User != nil || strings.ContainsAny(a.URL, "?#") {
		return errors.New("url: want the site's address with no query, such as https://api.example.com")
	}
	h.account.Prefix = strings.TrimSuffix(strings.TrimSuffix(strings.TrimRight(site.Path, "/"), strings.TrimRight(a.Path, "/")), "/")
	h.setAccountURL(site.Scheme + "://" + site.Host)
	return nil
}

// standInOrigin returns the origin of a stand-in for Stripe on plain HTTP, or "".
func (s *Stripe) standInOrigin() string {
	address, _ := expand("url", s.URL) // the stripe block has been checked
	if u, err := url.Parse(address); err == nil && u.Scheme == "http" {
		return "http://" + u.Host
	}
	return ""
}

func (h *Handler) setAccountURL(origin string) {
	h.gate.Account.URL = origin + (&url.URL{Path: h.account.Prefix + h.gate.Account.Path}).EscapedPath()
}

func (h *Handler) checkAccountPath(path string) error {
	switch err := checkPath(path); {
	case err != nil:
		return fmt.Errorf("path: %w", err)
	case path == "/":
		return errors.New("/ would hide the application's first page; use a path such as /account")
	case path == h.UsageEndpoint, h.gate.Webhooks[path] != nil, h.page != nil && h.page.Path == path:
		return fmt.Errorf("%s is already the path of the usage endpoint, the key page or a webhook; pick another", path)
	}
	return nil
}

// productName returns the registry's first product, or else another source's, or "". A UUID is no name.
func productName(scopes []gate.Scope) (name string) {
	for _, scope := range scopes {
		i := slices.IndexFunc(scope.Products, func(product string) bool { return uuid.Validate(product) != nil })
		switch {
		case i < 0:
		case scope.Source == record.Registry:
			return scope.Products[i]
		default:
			name = cmp.Or(name, scope.Products[i])
		}
	}
	return name
}

// locateAccountPages gives each page what only the routes around its block tell. It
// runs before the settings take effect, and so before any request or job reads that.
func (a *App) locateAccountPages(app *caddyhttp.App) {
	const advice = "give its block `url <public address of the site>`"
	for _, h := range a.accountPages {
		site, ok := placement.SiteOf(app, h)
		if !ok {
			continue
		}
		path := h.gate.Account.Path
		h.account.APIPath = guardedPath(site.Paths, path)
		switch {
		case h.gate.Account.URL != "":
		case site.Err != nil:
			a.warn(fmt.Sprintf("the address of `account_page %s` is not known, since %v, so no link to it can be made or mailed; %s", path, site.Err, advice))
		case site.Guessed:
			a.warn(fmt.Sprintf("the site of `account_page %s` has no host name, so links to it lead to %s; for customers on other machines, %s", path, site.Origin, advice))
			fallthrough
		default:
			h.setAccountURL(site.Origin)
		}
	}
}

// guardedPath returns a path that patterns match, other than the page's, or "".
func guardedPath(patterns []string, page string) string {
	for _, pattern := range patterns {
		if fixed, _, _ := strings.Cut(pattern, "*"); fixed != page && fixed != "" {
			return fixed
		}
	}
	return ""
}

// hasAccountPage reports whether some block has one at path. The request may yet get to that block.
func (a *App) hasAccountPage(path string) bool {
	return slices.ContainsFunc(a.accountPages, func(h *Handler) bool { return h.gate.Account.Path == path })
}

// hideAccountLinks keeps a request whose address may be a credential out of the
// access log, which has a copy of that address that no handler can change.
func (h *Handler) hideAccountLinks(r *http.Request) {
	if sent := h.stateOf(r.Context()).SentURL(r); sent.Path == h.gate.Account.Path && account.MayHaveCredential(sent) {
		skipLog(r)
	}
}

func skipLog(r *http.Request) { caddyhttp.SetVar(r.Context(), caddyhttp.LogSkipVar, true) }
