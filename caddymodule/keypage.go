package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/web/keypage"
)

// KeyPage is the page that asks a browser for its key, and saves the key in
// the handler's first cookie.
type KeyPage struct {
	// Turns the page off. Browsers get JSON, and sealed cookies are not read.
	Off bool `json:"off,omitempty"`

	// Where to buy or renew a license: an http, https or mailto URL, or a path.
	BuyURL string `json:"buy_url,omitempty"`

	// A file with a Go html/template that replaces the page.
	Template string `json:"template,omitempty"`

	// Where the form posts, as the browser sees it. Default: "/.license/key".
	Path string `json:"path,omitempty"`

	// How long a browser stays signed in, from 1 minute to 400 days. Default: 30 days.
	Lifetime caddy.Duration `json:"lifetime,omitempty"`

	// The application's first page, for the way back from a page that the
	// license lacks and from a denied post. Default: "/".
	Home string `json:"home,omitempty"`

	// Leaves the application's cookies and storage alone on signing out.
	KeepSession bool `json:"keep_session,omitempty"`

	// "off" keeps a browser with no key from the application's web manifest. Default: "on".
	Manifest string `json:"manifest,omitempty"`
}

func (h *Handler) parseKeyPage(d *caddyfile.Dispenser) error {
	k := new(KeyPage)
	h.KeyPage = k
	if d.CountRemainingArgs() > 0 {
		k.Off = d.NextArg() && d.Val() == "off"
		if !k.Off {
			return syntax.ErrUsage
		}
		return nil
	}
	return syntax.Block(d, "key_page",
		syntax.Text("buy_url <url>", &k.BuyURL),
		syntax.Text("template <file>", &k.Template),
		syntax.Checked("path <path>", &k.Path, checkPath),
		syntax.Span("lifetime", &k.Lifetime),
		syntax.Checked("home <path>", &k.Home, checkHome),
		syntax.Flag("keep_session", &k.KeepSession),
		syntax.Choice("manifest", &k.Manifest, "on", "off"),
	)
}

func checkHome(path string) error {
	if !keypage.IsLocal(path) {
		return errors.New("want a path on this site, such as /app/")
	}
	return nil
}

func (h *Handler) provisionKeyPage(caddy.Context) error {
	i := slices.IndexFunc(h.From, func(c Carrier) bool { return c.Type == string(credential.Cookie) })
	k, needed := cmp.Or(h.KeyPage, &KeyPage{}), i >= 0 || h.site != nil || h.Seats != nil
	switch {
	case k.Off, !needed && h.KeyPage == nil:
		return nil
	case !needed:
		return errors.New("key_page needs a cookie to keep the key in; add: from cookie <name>")
	}
	page, err := k.build()
	if err != nil {
		return fmt.Errorf("key_page: %w", err)
	}
	if page.Path == h.UsageEndpoint || h.gate.Webhooks[page.Path] != nil {
		return fmt.Errorf("key_page: %s is already the path of the usage endpoint or a webhook; pick another", page.Path)
	}
	page.Gate, page.Site, page.Admin = h.gate, h.site, h.siteAdmin
	if h.site != nil {
		h.gate.Site.ShowNotice = page.ShowNotice
	} else if i >= 0 {
		page.Cookie = h.From[i].Name
	}
	if h.Seats != nil && h.Seats.By == "browser" {
		h.gate.Seats.Introduce = page.Introduce
	}
	h.page = page
	// Error routes that the operator asked for outrank a page that is only the default.
	if h.KeyPage != nil || h.OnDeny != "error" {
		h.gate.Show = page.Deny
	}
	if k.Manifest != "off" {
		h.gate.ServeKeyless = page.ServeManifest
	}
	if page.Cookie != "" && !page.KeepSession || page.Cookie == "" && h.Seats != nil {
		h.gate.NoteCookies = page.NoteCookies
	}
	return nil
}

func (k *KeyPage) build() (*keypage.Page, error) {
	const day = 24 * time.Hour
	page := &keypage.Page{Path: cmp.Or(k.Path, "/.license/key"), Lifetime: cmp.Or(time.Duration(k.Lifetime), 30*day)}
	if err := checkPath(page.Path); err != nil {
		return nil, fmt.Errorf("path: %w", err)
	}
	if page.Path == "/" {
		return nil, errors.New("path: / would hide the application's first page; use a path such as /license")
	}
	page.Home, page.KeepSession = cmp.Or(k.Home, "/"), k.KeepSession
	if err := checkHome(page.Home); err != nil {
		return nil, fmt.Errorf("home: %w", err)
	}
	if page.Lifetime < time.Minute || page.Lifetime > 400*day {
		return nil, errors.New("lifetime: want from 1m to 400d, the longest that browsers keep a cookie")
	}
	if err := checkChoice("manifest", k.Manifest, "on", "off"); err != nil {
		return nil, err
	}
	page.BuyURL = k.BuyURL
	if err := expandLink("buy_url", &page.BuyURL); err != nil {
		return nil, err
	}
	if k.Template == "" {
		return page, nil
	}
	file, err := expand("template", k.Template)
	if err != nil {
		return nil, err
	}
	text, err := smallfile.Read(file, 4<<20)
	if err == nil {
		page.Template, err = keypage.ParseTemplate(textenc.Decode(text))
	}
	if err != nil {
		return nil, fmt.Errorf("template: %w", err)
	}
	return page, nil
}

func isLink(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (strings.HasPrefix(text, "/") || u.Scheme == "mailto" || u.Host != "" && (u.Scheme == "https" || u.Scheme == "http"))
}

// expandLink expands in place an address that a page links to, and checks it unless it is "".
func expandLink(option string, link *string) error {
	if err := expandAll(field{option, link}); err != nil || *link == "" || isLink(*link) {
		return err
	}
	return errors.New(option + ": want an address that starts with https://, http://, mailto: or /")
}
