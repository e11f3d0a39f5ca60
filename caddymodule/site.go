package caddymodule

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/site"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
	"github.com/tollgate-gateway/tollgate/internal/web/keypage"
)

// SiteLicense is one license, installed on the server, for every request.
type SiteLicense struct {
	// Holds a key, or a license file of Keygen's. It may be missing at first, and a
	// change takes effect within seconds.
	File string `json:"file"`

	// Lets the customer's administrator install a license, see and free seats, and
	// download reports, on the key page. At least 16 characters. Default: none.
	InstallToken string `json:"install_token,omitempty"`

	// How long the license is still served after its expiry, with a notice. Default: 0.
	Grace caddy.Duration `json:"grace,omitempty"`

	// How long before the expiry the notice begins. Default: 0.
	Warn caddy.Duration `json:"warn,omitempty"`

	// Whom staff are told to ask, such as "the help desk, extension 4100". Default: their administrator.
	Contact string `json:"contact,omitempty"`

	// This machine's fingerprint, for a license that is bound to one.
	Fingerprint string `json:"fingerprint,omitempty"`
}

func (h *Handler) parseSiteLicense(d *caddyfile.Dispenser) error {
	s := new(SiteLicense)
	h.SiteLicense = s
	if !d.Args(&s.File) || s.File == "" {
		return syntax.ErrUsage
	}
	return syntax.Block(d, "site_license",
		syntax.Text("install_token <secret>", &s.InstallToken),
		syntax.Span("grace", &s.Grace),
		syntax.Span("warn", &s.Warn),
		syntax.Text("contact <text>", &s.Contact),
		syntax.Text("fingerprint <text>", &s.Fingerprint),
	)
}

func (h *Handler) provisionSiteLicense(caddy.Context) error {
	if h.SiteLicense == nil {
		return nil
	}
	if err := h.SiteLicense.provision(h); err != nil {
		return fmt.Errorf("site_license: %w", err)
	}
	return nil
}

func (s SiteLicense) provision(h *Handler) (err error) {
	config := site.Config{Gate: h.gate, Name: s.File}
	err = expandAll(field{"file", &s.File}, field{"install_token", &s.InstallToken}, field{"contact", &s.Contact}, field{"fingerprint", &s.Fingerprint})
	switch {
	case err != nil:
		return err
	case s.File == "":
		return errors.New("name the license's file, which may be missing at first")
	case looksLikeKey(s.File):
		return errors.New("it takes the name of a file, and this looks like a key; save the key in a file, and name that")
	case s.Grace < 0 || s.Warn < 0:
		return errors.New("grace and warn cannot be negative")
	case s.InstallToken != "" && h.KeyPage != nil && h.KeyPage.Off:
		return errors.New("install_token is entered on the key page, so remove `key_page off`")
	}
	if config.InstallToken = s.InstallToken; s.InstallToken != "" {
		token, err := bearer.Parse(s.InstallToken)
		if err != nil {
			return fmt.Errorf("install_token: %w", err)
		}
		h.siteAdmin = &keypage.Admin{Token: token, Guard: bearer.NewGuard(wrongTokens, "license page", token)}
	}
	if config.Path, err = filepath.Abs(s.File); err != nil {
		return err
	}
	if h.site, err = site.Open(config); err != nil {
		return err
	}
	h.gate.Site = &gate.Site{
		License: h.site.Current, Fingerprint: s.Fingerprint, Grace: time.Duration(s.Grace), Warn: time.Duration(s.Warn), Contact: s.Contact,
	}
	h.app.sites = append(h.app.sites, h.site)
	h.releases = append(h.releases, h.site.Close)
	if problem := h.site.Problem(); problem != nil {
		h.app.warn(fmt.Sprintf("the site license in %s cannot be used, so every request is denied: %v", config.Path, problem))
	} else if h.site.Current() == nil {
		h.app.warn(fmt.Sprintf("no site license is installed in %s, so every request is denied until one is", config.Path))
	}
	if len(h.From) > 0 {
		h.app.warn("a block with a site_license uses no key from a request, so its `from` lines only remove such keys")
	}
	return nil
}

// looksLikeKey keeps a key that is given in place of a file's name out of the logs.
func looksLikeKey(name string) bool {
	return keyStart.MatchString(name) && filepath.Ext(name) == "" || len(filepath.Base(name)) > 255
}

var keyStart = regexp.MustCompile(`^(?i:LIC1-|tg_|key/)[^/]{32}`)
