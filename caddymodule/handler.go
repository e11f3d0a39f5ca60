// Package caddymodule plugs the license gateway into Caddy: the `license`
// handler and app, their Caddyfile syntax, and the `license` command. Import it
// for its side effects. The fields of [Handler] and [App] are the JSON reference.
package caddymodule

import (
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	_ "github.com/tollgate-gateway/tollgate/caddymodule/cli" // the `license` command
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/site"
	"github.com/tollgate-gateway/tollgate/internal/web/account"
	"github.com/tollgate-gateway/tollgate/internal/web/forwardauth"
	"github.com/tollgate-gateway/tollgate/internal/web/keypage"
)

func init() {
	caddy.RegisterModule(App{})
	caddy.RegisterModule(Handler{})
	httpcaddyfile.RegisterGlobalOption("license", parseApp)
	httpcaddyfile.RegisterHandlerDirective("license", parseHandler)
	httpcaddyfile.RegisterDirectiveOrder("license", httpcaddyfile.Before, "basic_auth")
}

// Handler takes a license key from each request, and denies the request or
// passes it on with the license's identity in X-License-* headers.
//
// It sets these placeholders, each empty where it does not apply:
//
// Placeholder | Description
// ------------|-------------
// `{license.id}` | The license's id; also `{http.auth.user.id}`
// `{license.key_id}` | The id of the key
// `{license.entitlements}` | Its entitlements, percent-encoded and joined by commas
// `{license.plan}` | The plan it is on
// `{license.expires}` | Its expiry, in RFC 3339
// `{license.product}`, `{license.source}`, `{license.trial}` | Its product, its kind of issuer, and `true` or `false`
// `{license.decision}` | `allowed`, `public`, `preflight`, `would_deny`, or the code of the denial
// `{license.error.code}`, `{license.error.message}` | The denial
// `{license.would_deny.code}`, `{license.would_deny.message}` | The denial that mode observe has held back
type Handler struct {
	// The gateway's own keys. At least one source of some kind is required.
	Registry []Registry `json:"registry,omitempty"`

	// Issuers of LIC1 keys.
	Keysat []Keysat `json:"keysat,omitempty"`

	// Keygen accounts.
	Keygen []Keygen `json:"keygen,omitempty"`

	// Issuers of Biscuit tokens.
	Biscuit []Biscuit `json:"biscuit,omitempty"`

	// Where to look for the key. Default: the Authorization header, with the
	// scheme Bearer or License; with a sponsor or a budget, also the headers
	// X-Api-Key and X-Goog-Api-Key.
	From []Carrier `json:"from,omitempty"`

	// One license for every request, in place of From. Default: none.
	SiteLicense *SiteLicense `json:"site_license,omitempty"`

	// Counts each license's users. Default: off.
	Seats *Seats `json:"seats,omitempty"`

	// Requests that need no key. A path must match as it is spelled here.
	Public caddyhttp.RawMatcherSets `json:"public,omitempty"`

	// "original" has the rules match the path and query as the client sent them.
	// "rewritten" has them match what earlier handlers have left. Default: "rewritten".
	MatchPath string `json:"match_path,omitempty"`

	// "allow" leaves the caching headers of licensed answers alone, so a cache in
	// front may serve them to anyone. "deny" marks them private. Default: "deny".
	SharedCache string `json:"shared_cache,omitempty"`

	// Passes CORS preflights on without a key and without a body, and returns
	// only their status and CORS headers.
	CORSPreflight bool `json:"cors_preflight,omitempty"`

	// Entitlements that requests need. Every rule that matches applies.
	Require []Requirement `json:"require,omitempty"`

	Limits

	// Tried in order: a license is on the first whose entitlement it holds.
	Plans []Plan `json:"plans,omitempty"`

	// What requests take from a quota. The most expensive match counts. Default: 1.
	Costs []Cost `json:"costs,omitempty"`

	// Statuses such as 429, or classes such as "3xx", that cost nothing. Rates
	// still count them. 5xx always costs nothing.
	Refund []caddyhttp.WeakString `json:"refund,omitempty"`

	// Handlers with one name share counters. Default: "default".
	Meter string `json:"meter,omitempty"`

	// The percents of a quota at which an event is raised: license_quota_spent at
	// 100, and license_quota_warning at any other. Default: 80 and 100.
	WarnAt []int `json:"warn_at,omitempty"`

	// A path at which a license's holder can read its usage, free of charge.
	UsageEndpoint string `json:"usage_endpoint,omitempty"`

	// The HTTP status, from 400 to 599, to use for a code in place of its usual one.
	Status map[string]int `json:"status,omitempty"`

	// "respond" writes a denial as JSON. "error" hands it to the server's error
	// routes, which must not forward the request. Default: "respond".
	OnDeny string `json:"on_deny,omitempty"`

	// "observe" forwards the requests that "enforce" denies, with no identity and
	// no charge, and reports them in logs and metrics. Default: "enforce".
	Mode string `json:"mode,omitempty"`

	// The page that asks a browser for its key. Default: on, if From has a cookie, or with SiteLicense or Seats.
	KeyPage *KeyPage `json:"key_page,omitempty"`

	// Sells the registry's licenses through Stripe.
	Stripe *Stripe `json:"stripe,omitempty"`

	// The page on which customers look after their licenses. Default: none.
	AccountPage *AccountPage `json:"account_page,omitempty"`

	// Answers another proxy's questions, and forwards nothing. Default: off.
	ForwardAuth *ForwardAuth `json:"forward_auth,omitempty"`

	// A path that answers 200 while the node can decide rightly, and 503 otherwise. It needs no key.
	ReadyEndpoint string `json:"ready_endpoint,omitempty"`

	// ownPaths are those that the block answers itself, but for ReadyEndpoint.
	ownPaths []string
	// endpoint is nil without ForwardAuth.
	endpoint          *forwardauth.Endpoint
	warnedOfQuestions *atomic.Bool

	app        *App
	billing    *stripe.Service
	account    *account.Page
	page       *keypage.Page
	site       *site.File
	siteAdmin  *keypage.Admin
	gate       *gate.Gate
	releases   []func()
	accessLogs bool
}

// A Carrier is a place in the request that holds the key.
type Carrier struct {
	// "bearer", "basic", "header", "query", "cookie" or "subprotocol". Caddy logs a
	// key in a header, query or subprotocol unless a log filter removes it.
	Type string `json:"type"`

	// The name of the header, parameter or cookie.
	Name string `json:"name,omitempty"`
}

// A Requirement names entitlements that some requests need.
type Requirement struct {
	// The requests it applies to. Paths match in any letter case, and with or
	// without a final slash. Default: all.
	Match caddyhttp.RawMatcherSets `json:"match,omitempty"`

	// Matched exactly.
	Entitlements []string `json:"entitlements"`

	// Makes one of the entitlements enough.
	Any bool `json:"any,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.license", New: func() caddy.Module { return new(Handler) }}
}

var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddy.CleanerUpper          = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
