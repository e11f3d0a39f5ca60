package caddymodule

import (
	"encoding/json"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func init() { caddy.RegisterModule(standby{}) }

// standby charges what an error route serves in the place of an upstream that
// failed. Caddy runs error routes after the license handler has returned, so
// [chargeStandbys] puts this handler into them. No configuration names it.
type standby struct{}

var standbyJSON = json.RawMessage(`{"handler":"license_standby"}`)

// CaddyModule implements [caddy.Module].
func (standby) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.license_standby", New: func() caddy.Module { return new(standby) }}
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (*standby) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	s, ok := caddyhttp.GetVar(r.Context(), stateVar).(*requestState)
	if !ok {
		return next.ServeHTTP(w, r)
	}
	return asCaddyError(s.ServeStandby(w, r, next))
}

// chargeStandbys edits the server's error routes while they are still JSON, which
// is until its main routes are loaded. The placement check warns of what it misses.
func chargeStandbys(server *caddyhttp.Server) {
	unloaded := func(route caddyhttp.Route) bool { return route.HandlersRaw != nil }
	if server != nil && server.Errors != nil && slices.ContainsFunc(server.Routes, unloaded) {
		insertStandbys(server.Errors.Routes)
	}
}

// insertStandbys goes before each handler that can serve content under a status
// of its own. Error pages and redirects stay free. A second call adds nothing.
func insertStandbys(routes caddyhttp.RouteList) {
	for i, route := range routes {
		var handlers []json.RawMessage
		previous := ""
		for _, raw := range route.HandlersRaw {
			var h struct {
				Name   string          `json:"handler"`
				Status json.RawMessage `json:"status_code"`
			}
			_ = json.Unmarshal(raw, &h) // Caddy reports a fault when it loads the handler
			serves := h.Name == "reverse_proxy" || h.Name == "invoke" || h.Name == "file_server" && h.Status != nil
			switch {
			case h.Name == "subroute":
				raw = withStandbys(raw)
			case serves && previous != "license_standby":
				handlers = append(handlers, standbyJSON)
			}
			handlers = append(handlers, raw)
			previous = h.Name
		}
		routes[i].HandlersRaw = handlers
	}
}

func withStandbys(raw json.RawMessage) json.RawMessage {
	var subroute struct {
		Name string `json:"handler"`
		caddyhttp.Subroute
	}
	if caddy.StrictUnmarshalJSON(raw, &subroute) != nil {
		return raw
	}
	insertStandbys(subroute.Routes)
	return caddyconfig.JSON(subroute, nil)
}
