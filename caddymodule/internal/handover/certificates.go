package handover

import (
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/placement"
)

// certificateWait bounds the wait for certificates that may never come, as for a site that is new.
const certificateWait = 3 * time.Second

// countCertified returns the number of the names of app's TLS sites, and of those that have a certificate.
func countCertified(app *caddyhttp.App) (names, certified int) {
	for _, server := range app.Servers {
		if len(server.TLSConnPolicies) == 0 {
			continue
		}
		for _, route := range server.Routes {
			hosts, _ := placement.HostsAndPaths(route.MatcherSets)
			for _, host := range hosts {
				names++
				if caddy.Exiting() || len(caddytls.AllMatchingCertificates(host)) > 0 { // a stop takes the cache away
					certified++
				}
			}
		}
	}
	return names, certified
}

// awaitCertificates waits until as many names have one as had before. Caddy loads those that
// it manages in the background, and until then fails each handshake.
func awaitCertificates(ctx caddy.Context, before int) {
	if module, err := ctx.AppIfConfigured("http"); err == nil && before > 0 {
		await(certificateWait, func() bool {
			names, certified := countCertified(module.(*caddyhttp.App))
			return certified >= min(before, names)
		})
	}
}
