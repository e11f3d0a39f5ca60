package placement

import (
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
)

// A VaultRoute is a reverse_proxy's upstream that is a vault.
type VaultRoute struct {
	Dial string
	// Before has handlers on the way there, with all the license blocks.
	Before []Passed
}

// Passed is a handler that requests go through.
type Passed struct {
	Handler caddyhttp.MiddlewareHandler
	// Branch is 0 if all requests do. Otherwise it is the same for the handlers under one matcher.
	Branch int
}

// appendBranch adds handlers that only some requests go through.
func appendBranch(before, handlers []Passed) []Passed {
	all := slices.Clip(before)
	for _, p := range handlers {
		all = append(all, Passed{p.Handler, len(before) + 1})
	}
	return all
}

// VaultRoutes returns those of the provisioned app.
func VaultRoutes(app *caddyhttp.App) []VaultRoute {
	w := newWalker(func(caddyhttp.MiddlewareHandler) *Block { return nil })
	for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
		w.named = app.Servers[name].NamedRoutes
		w.walk(app.Servers[name].Routes, place{})
	}
	return w.vaults
}

func isVault(dial string) bool {
	dial = caddy.NewReplacer().ReplaceKnown(dial, "")
	return strings.HasPrefix(dial, "unix/") && path.Base(dial) == vaultapi.SocketName
}
