package caddymodule

import (
	"cmp"
	"errors"
	"net/url"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
)

// ControlPlane is a service that revokes licenses on this gateway and can stop it.
// After three missed heartbeats only GET, HEAD and OPTIONS pass.
type ControlPlane struct {
	// The service's base. Required.
	URL string `json:"url"`

	// The gateways' token. Give it as {env.NAME} or {file.PATH}.
	Token string `json:"token,omitempty"`

	// The key that signs its answers: a file, or the key itself.
	PublicKey string `json:"public_key,omitempty"`

	// The time between heartbeats, and so the longest that a revocation takes. Default: 60s.
	Interval caddy.Duration `json:"interval,omitempty"`

	// Accepts a service with no token and no signatures. Whoever can answer in
	// its place can then stop the gateway, or hide a revocation.
	Unauthenticated bool `json:"unauthenticated,omitempty"`
}

func (c *ControlPlane) parse(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return syntax.ErrUsage
	}
	c.URL = d.Val()
	err := syntax.Block(d, "control_plane",
		syntax.Text("token <secret>", &c.Token),
		syntax.Text("public_key <key>", &c.PublicKey),
		syntax.Span("interval", &c.Interval),
		syntax.Flag("unauthenticated", &c.Unauthenticated),
	)
	return cmp.Or(err, c.check())
}

func (c ControlPlane) check() error {
	switch {
	case c.Unauthenticated && c.PublicKey != "":
		return errors.New("unauthenticated ignores signatures; remove it, or public_key")
	case !c.Unauthenticated && (c.Token == "" || c.PublicKey == ""):
		return errors.New("give token and public_key, which `license control-plane` prints; a service that has neither needs `unauthenticated`")
	case c.Interval != 0 && time.Duration(c.Interval) < 10*time.Millisecond:
		return errors.New("interval: want at least 10ms")
	}
	return nil
}

func (c ControlPlane) provision(a *App) (*control.ClientConfig, error) {
	if err := cmp.Or(c.check(), expandAll(field{"url", &c.URL}, field{"token", &c.Token})); err != nil {
		return nil, err
	}
	if u, err := url.Parse(c.URL); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery != "" {
		return nil, errors.New("want a URL such as https://control.example.com, with no credentials or query")
	}
	if inTheClear(c.URL) {
		a.warn("the control plane's URL is not https, so its token and the revoked ids cross the network in the clear")
	}
	config := &control.ClientConfig{URL: c.URL, Token: c.Token, Interval: cmp.Or(time.Duration(c.Interval), time.Minute)}
	if c.Unauthenticated {
		return config, nil
	}
	keys, err := loadKeys([]string{c.PublicKey})
	if err != nil {
		return nil, err
	}
	if copy(config.PublicKey[:], keys[0].Ed25519()) == 0 {
		return nil, errors.New("public_key: the control plane signs with Ed25519, and this is another kind of key")
	}
	return config, nil
}
