package caddymodule

import (
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

func init() { caddy.RegisterModule(adminAPI{}) }

// adminAPI adds the routes under /license/ to Caddy's admin endpoint.
type adminAPI struct{}

// CaddyModule implements [caddy.Module].
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.license", New: func() caddy.Module { return new(adminAPI) }}
}

// Provision refuses a second process on a data directory before Caddy opens the
// admin endpoint, which would take the first one's socket away. For that it has
// the apps provisioned a moment early. Caddy reports their other errors itself.
func (adminAPI) Provision(ctx caddy.Context) error {
	if caddy.ActiveContext().Context != nil {
		return nil
	}
	for _, app := range []string{"license", "http"} {
		_, err := ctx.AppIfConfigured(app)
		if err != nil && strings.Contains(err.Error(), bolt.ErrLocked.Error()) { // Caddy keeps only an error's text
			return err
		}
	}
	return nil
}

// Routes implements [caddy.AdminRouter].
func (adminAPI) Routes() []caddy.AdminRoute { return admin.Routes(activeGateway) }

// activeGateway runs for each request, since after a failed reload the routes
// belong to the configuration that was rejected.
func activeGateway() (admin.Gateway, error) {
	ctx := caddy.ActiveContext()
	if ctx.Context == nil {
		return admin.Gateway{}, admin.ErrStarting
	}
	module, err := ctx.AppIfConfigured("license")
	if err != nil {
		return admin.Gateway{}, err
	}
	app := module.(*App)
	return admin.Gateway{
		Hub: app.hub, Gates: app.gates, Reporters: app.reporters, SecretInConfig: app.settings.Secret != nil,
		Grace: func() time.Duration { return gracePeriod(httpApp(ctx)) }, Explain: explain, Blocks: runningBlocks,
	}, nil
}

var (
	_ caddy.AdminRouter = adminAPI{}
	_ caddy.Provisioner = adminAPI{}
)
