package caddymodule

import (
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/api"
)

func init() {
	caddy.RegisterModule(API{})
	httpcaddyfile.RegisterHandlerDirective("license_api", parseAPI)
	// That is ahead of license, and of a rewrite that is meant for the application.
	httpcaddyfile.RegisterDirectiveOrder("license_api", httpcaddyfile.Before, "rewrite")
}

// API serves the management API, with which the vendor's programs make and change
// licenses. It answers every request that reaches it, and takes whatever comes
// before /v1/ in the path for a prefix.
type API struct {
	// Lets its holder make, change and revoke any license. At least 16 characters.
	// Give it as {env.NAME} or {file.PATH}. Required.
	Token string `json:"token,omitempty"`

	// Lets its holder read all licenses, with their customers' email addresses, and
	// change nothing. Default: none.
	ReadToken string `json:"read_token,omitempty"`

	app *App
	api *api.API
}

// CaddyModule implements [caddy.Module].
func (API) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.license_api", New: func() caddy.Module { return new(API) }}
}

// parseAPI reads the directive:
//
//	license_api [<matcher>] {
//		token <secret>
//		read_token <secret>
//	}
func parseAPI(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	helper.Next()
	a := new(API)
	return a, syntax.Block(helper.Dispenser, "license_api",
		syntax.Text("token <secret>", &a.Token).Needed(),
		syntax.Text("read_token <secret>", &a.ReadToken),
	)
}

// Provision implements [caddy.Provisioner].
func (a *API) Provision(ctx caddy.Context) error {
	config := api.Config{Token: a.Token, ReadToken: a.ReadToken, Throttle: wrongTokens, Log: ctx.Logger(), Now: time.Now}
	if err := expandAll(field{"token", &config.Token}, field{"read_token", &config.ReadToken}); err != nil {
		return err
	}
	app, err := appOf(ctx, "license_api", nil)
	if err != nil {
		return err
	}
	a.app = app
	config.Hub = a.app.hub
	config.Gates = func() []*gate.Gate { return a.app.gates }
	a.api, err = api.New(config)
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	if !a.app.receive(w, r) {
		return serveAsBefore(w, r)
	}
	a.api.Serve(w, r, clientIP(r))
	return nil
}

var (
	_ caddy.Provisioner           = (*API)(nil)
	_ caddyhttp.MiddlewareHandler = (*API)(nil)
)
