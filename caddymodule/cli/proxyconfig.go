package cli

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"net"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
)

// The parts of the license modules' JSON that proxy sets. Their own types are
// out of reach, in the package that imports this one.
type (
	licenseApp struct {
		DataDir string `json:"data_dir"`
	}
	licenseHandler struct {
		Keysat []keysatSource `json:"keysat"`
	}
	keysatSource struct {
		PublicKeys []string `json:"public_keys"`
		Products   []string `json:"products"`
	}
)

func proxyConfig(listen *net.TCPAddr, dataDir string, issuer ed25519.PublicKey, upstream *reverseproxy.Handler) *caddy.Config {
	gate := licenseHandler{Keysat: []keysatSource{{
		PublicKeys: []string{hex.EncodeToString(issuer)},
		Products:   []string{demoProduct},
	}}}
	server := &caddyhttp.Server{
		Listen:    []string{listen.String()},
		Protocols: []string{"h1", "h2c"},
		AutoHTTPS: &caddyhttp.AutoHTTPSConfig{Disabled: true},
		Routes: caddyhttp.RouteList{{HandlersRaw: []json.RawMessage{
			caddyconfig.JSONModuleObject(gate, "handler", "license", nil),
			caddyconfig.JSONModuleObject(upstream, "handler", "reverse_proxy", nil),
		}}},
	}
	return &caddy.Config{
		Admin: &caddy.AdminConfig{Disabled: true, Config: &caddy.ConfigSettings{Persist: new(false)}},
		Logging: &caddy.Logging{Logs: map[string]*caddy.CustomLog{
			caddy.DefaultLoggerName: {BaseLog: caddy.BaseLog{Level: "WARN"}, Exclude: []string{"admin"}},
		}},
		AppsRaw: caddy.ModuleMap{
			"license": caddyconfig.JSON(licenseApp{DataDir: dataDir}, nil),
			"http": caddyconfig.JSON(caddyhttp.App{
				Servers:     map[string]*caddyhttp.Server{"proxy": server},
				GracePeriod: caddy.Duration(5 * time.Second), // an open stream does not hold up Ctrl-C
			}, nil),
			// The http app always loads this one, which would tidy the user's certificates.
			"tls": caddyconfig.JSON(caddytls.TLS{DisableStorageClean: true, DisableStorageCheck: true}, nil),
		},
	}
}
