package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/console"
)

func init() {
	caddy.RegisterModule(Console{})
	httpcaddyfile.RegisterHandlerDirective("license_console", parseConsole)
	// That is ahead of license, and of a rewrite that is meant for the application.
	httpcaddyfile.RegisterDirectiveOrder("license_console", httpcaddyfile.Before, "rewrite")
}

// Console serves the page for support staff. It answers every request that reaches
// it, whatever the path.
type Console struct {
	// Lets its holder read the customer list, change any license and make keys. At
	// least 16 characters. Give it as {env.NAME} or {file.PATH}. Required.
	Token string `json:"token,omitempty"`

	app  *App
	page *console.Console
}

// CaddyModule implements [caddy.Module].
func (Console) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.license_console", New: func() caddy.Module { return new(Console) }}
}

// parseConsole reads the directive:
//
//	license_console [<matcher>] {
//		token <secret>
//	}
func parseConsole(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	helper.Next()
	c := new(Console)
	return c, syntax.Block(helper.Dispenser, "license_console", syntax.Text("token <secret>", &c.Token).Needed())
}

// Provision implements [caddy.Provisioner].
func (c *Console) Provision(ctx caddy.Context) error {
	token, err := expand("token", c.Token)
	if err != nil {
		return err
	}
	app, err := appOf(ctx, "license_console", nil)
	if err != nil {
		return err
	}
	c.app = app
	c.page, err = console.New(ctx, console.Config{
		Hub: c.app.hub, Gates: func() []*gate.Gate { return c.app.gates }, Token: token, Throttle: wrongTokens,
	})
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	if !c.app.receive(w, r) {
		return serveAsBefore(w, r)
	}
	denial.SkipBody(w, r)
	c.page.Serve(w, r, clientIP(r))
	return nil
}

var (
	_ caddy.Provisioner           = (*Console)(nil)
	_ caddyhttp.MiddlewareHandler = (*Console)(nil)
)
