package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/web/bridge"
)

func init() {
	caddy.RegisterModule(Bridge{})
	httpcaddyfile.RegisterHandlerDirective("license_bridge", parseBridge)
	httpcaddyfile.RegisterDirectiveOrder("license_bridge", httpcaddyfile.Before, "respond")
}

// Bridge answers programs that ask about a license key, with the HTTP API of
// Gatewarden's bridge. Requests for other paths pass on.
type Bridge struct {
	// What callers must send in X-Bridge-Token. Default: none, so whoever can
	// connect may ask, and may use up a license whose key they hold.
	Token string `json:"token,omitempty"`

	// Requests a second from each peer address, in bursts of up to three times
	// as many. 0 is no limit. Default: 30.
	RateLimit *int64 `json:"rate_limit,omitempty"`

	// By the id that callers give as profileId. At least one is required.
	Profiles map[string]BridgeProfile `json:"profiles,omitempty"`

	api      *bridge.Bridge
	handlers []*Handler
	webhooks map[string]http.Handler
}

// A BridgeProfile is the part of a [Handler] that needs no request.
type BridgeProfile struct {
	// The gateway's own keys. At least one source of some kind is required.
	Registry []Registry `json:"registry,omitempty"`

	// Issuers of LIC1 keys.
	Keysat []Keysat `json:"keysat,omitempty"`

	// Keygen accounts.
	Keygen []Keygen `json:"keygen,omitempty"`

	// Entitlements that a license needs, all of them.
	Require []string `json:"require,omitempty"`

	Limits

	// Tried in order: a license is on the first whose entitlement it holds.
	Plans []Plan `json:"plans,omitempty"`

	// Profiles and handlers with one name share counters. Default: "default".
	Meter string `json:"meter,omitempty"`

	// The percents of a quota at which an event is raised: license_quota_spent at
	// 100, and license_quota_warning at any other. Default: 80 and 100.
	WarnAt []int `json:"warn_at,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (Bridge) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.license_bridge", New: func() caddy.Module { return new(Bridge) }}
}

// parseBridge reads the directive. docs/bridge.md gives the syntax.
func parseBridge(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	helper.Next()
	b := &Bridge{Profiles: map[string]BridgeProfile{}}
	return b, syntax.Block(helper.Dispenser, "license_bridge",
		syntax.Text("token <secret>", &b.Token),
		syntax.Args("rate_limit <requests a second>", 1, 1, func(args []string) error {
			rate, err := syntax.ParseCount(args[0])
			b.RateLimit = &rate
			return cmp.Or(err, bridge.CheckRate(rate))
		}),
		syntax.Option{Usage: "profile <id> { ... }", Repeat: true, Required: true, Parse: b.parseProfile},
	)
}

func (b *Bridge) parseProfile(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return syntax.ErrUsage
	}
	id, start := d.Val(), d.Token()
	if _, again := b.Profiles[id]; again {
		return fmt.Errorf("%s is given twice; merge the two", id)
	}
	var h Handler
	var p BridgeProfile
	err := syntax.Block(d, "profile", append(slices.Concat(p.options(), sourceOptions(p.sourceKinds(&h))),
		syntax.Args("require <entitlement>...", 1, -1, func(codes []string) error {
			if slices.ContainsFunc(codes, func(c string) bool { return strings.IndexAny(c, "/@*") == 0 }) {
				return errors.New("a profile has no routes, so give entitlements and no matcher")
			}
			p.Require = append(p.Require, codes...)
			return checkEntitlements(codes...)
		}).Repeated(),
		syntax.Option{Usage: "plan <entitlement> { ... }", Repeat: true, Parse: h.parsePlan},
		syntax.Checked("meter <name>", &p.Meter, checkName),
		warnAtOption(&p.WarnAt),
	)...)
	kinds := p.sourceKinds(&h)
	for _, kind := range kinds {
		kind.toProfile()
	}
	p.Plans = h.Plans
	b.Profiles[id] = p
	return cmp.Or(err, syntax.At(start, requireSource("the profile", kinds)))
}

// sourceKinds returns the kinds that a profile takes, bound to p and its handler.
func (p *BridgeProfile) sourceKinds(h *Handler) []sourceKind {
	return slices.DeleteFunc(sourceKinds(h, p), func(kind sourceKind) bool { return kind.toProfile == nil })
}

// Provision builds a gate for each profile.
func (b *Bridge) Provision(ctx caddy.Context) (err error) {
	config := bridge.Config{Profiles: map[string]bridge.Profile{}, Rate: bridge.DefaultRate, Log: ctx.Logger()}
	if b.RateLimit != nil {
		config.Rate = *b.RateLimit
	}
	if config.Token, err = expand("token", b.Token); err != nil {
		return err
	}
	b.webhooks = map[string]http.Handler{}
	for _, id := range slices.Sorted(maps.Keys(b.Profiles)) {
		p := b.Profiles[id]
		h := &Handler{Limits: p.Limits, Plans: p.Plans, Meter: p.Meter, WarnAt: p.WarnAt}
		for _, kind := range p.sourceKinds(h) {
			kind.fromProfile()
		}
		if len(p.Require) > 0 {
			h.Require = []Requirement{{Entitlements: p.Require}}
		}
		b.handlers = append(b.handlers, h)
		if err := h.Provision(ctx); err != nil {
			return fmt.Errorf("profile %s: %w", id, err)
		}
		h.app.checkNames("profile", id)
		for path, hook := range h.gate.Webhooks {
			if b.webhooks[path] != nil {
				return fmt.Errorf("profile %s: webhook: %s is already in use; give each webhook a path of its own", id, path)
			}
			b.webhooks[path] = hook
		}
		if h.accessLogs && config.Token != "" {
			h.app.warn("Caddy logs each request as it arrived, so the bridge's token shows in the access log; unless you have done so, " +
				"add `format filter { ⏎ request>headers>" + bridge.TokenHeader + " delete ⏎ }` (⏎ starts a new line) to the site's `log`")
		}
		config.Profiles[id] = bridge.Profile{Decider: h.gate, Required: p.Require}
	}
	b.api, err = bridge.New(config)
	return err
}

// Cleanup implements [caddy.CleanerUpper].
func (b *Bridge) Cleanup() (err error) {
	for _, h := range b.handlers {
		err = errors.Join(err, h.Cleanup())
	}
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (b *Bridge) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !b.handlers[0].app.receive(w, r) {
		return serveAsBefore(w, r)
	}
	if sent := beforeRewrites(r); sent != nil && b.answer(w, sent) || b.answer(w, r) {
		return nil
	}
	r.Header.Del(bridge.TokenHeader)
	return next.ServeHTTP(w, r)
}

// answer reports whether r's path is one of the bridge's.
func (b *Bridge) answer(w http.ResponseWriter, r *http.Request) bool {
	if b.api.Serve(w, r) {
		return true
	}
	hook := b.webhooks[r.URL.Path]
	if hook != nil {
		denial.SkipBody(w, r)
		hook.ServeHTTP(w, r)
	}
	return hook != nil
}

// beforeRewrites returns r as the client sent it, or nil if its path has not moved.
func beforeRewrites(r *http.Request) *http.Request {
	original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	if !ok || original.URL.Path == r.URL.Path {
		return nil
	}
	sent := *r
	sent.URL, sent.RequestURI = original.URL, original.RequestURI
	return &sent
}

var (
	_ caddy.Provisioner           = (*Bridge)(nil)
	_ caddy.CleanerUpper          = (*Bridge)(nil)
	_ caddyhttp.MiddlewareHandler = (*Bridge)(nil)
)
