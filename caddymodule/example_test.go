package caddymodule_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule"
)

// A Go program runs Caddy with the handler in front of its own routes.
func Example() {
	const key = "LIC1-AIAH5IPC4WTO4VBPVD4HSSR27ICN22Y7BQPFFJ2MBOOVKDUPHJ6C2QIAAAAAA2ZM7PJQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAACBTFPBYG64TU-KNLZOP4Z4GWYPZR7VSBQMDGIH4JEKKVEDS6HLVG6KLYB4KJWLVLOLXFSFLDLOOKKPXEE7OGB6AWDL7EN4TY776ITYJDQWP4WRE5AKCY"
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	license := caddyconfig.JSONModuleObject(caddymodule.Handler{
		Keysat:  []caddymodule.Keysat{{PublicKeys: []string{"06002da662268bc9566ebc2201e9a5131b0b2263a3d1d215bf7a9166e676eac4"}, Products: []string{"any"}}},
		Require: []caddymodule.Requirement{{Entitlements: []string{"export"}}},
	}, "handler", "license", nil)
	err = caddy.Load(fmt.Appendf(nil, `{
		"admin": {"disabled": true, "config": {"persist": false}},
		"logging": {"logs": {"default": {"level": "error"}}},
		"apps": {
			"license": {"data_dir": %q},
			"tls": {"disable_storage_clean": true},
			"http": {"servers": {"api": {"routes": [{"handle": [%s, {"handler": "static_response", "body": "Hello, {license.id}"}]}]}}}
		}
	}`, dir, license), true)
	if err != nil {
		log.Fatal(err)
	}
	app, err := caddy.ActiveContext().App("http")
	if err != nil {
		log.Fatal(err)
	}

	for _, authorization := range []string{"Bearer " + key, ""} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header.Set("Authorization", authorization)
		app.(*caddyhttp.App).Servers["api"].ServeHTTP(w, r)
		fmt.Println(w.Code, w.Body)
	}
	_, _ = caddy.Stop(), os.RemoveAll(dir)
	// Output:
	// 200 Hello, 6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41
	// 401 {"error":{"code":"MISSING_LICENSE","message":"a license key is required; send it as 'Authorization: Bearer <key>'"}}
}
