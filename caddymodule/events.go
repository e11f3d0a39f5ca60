package caddymodule

import (
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"

	"github.com/tollgate-gateway/tollgate/internal/hub"
)

// emitter returns what passes the hub's events on to the events app of ctx.
func emitter(ctx caddy.Context) (func(hub.Event), error) {
	module, err := ctx.App("events")
	if err != nil {
		return nil, fmt.Errorf("loading the events app: %w", err)
	}
	events := module.(*caddyevents.App)
	return func(e hub.Event) {
		name, data := e.Describe()
		events.Emit(ctx, name, data)
	}, nil
}
