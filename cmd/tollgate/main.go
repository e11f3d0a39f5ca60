// Command tollgate is Caddy with its standard modules and the license gateway.
package main

import (
	"runtime/debug"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/tollgate-gateway/tollgate/caddymodule"
	"github.com/tollgate-gateway/tollgate/internal/util/heapfloor"
)

func main() {
	heapfloor.Keep()
	if info, ok := debug.ReadBuildInfo(); ok {
		caddy.CustomVersion = info.Main.Version + " on Caddy" // Caddy appends its own
	}
	caddy.CustomBinaryName = "tollgate"
	caddy.CustomLongDescription = `Tollgate stands in front of an application, takes a license key from each
request, and denies or forwards it. It is Caddy with the license module built
in, so every Caddy command and directive works.

To see it work with no configuration:

	$ tollgate license proxy

To run a Caddyfile:

	$ tollgate run --config Caddyfile
`
	caddycmd.Main()
}
