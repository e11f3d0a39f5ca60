package caddymodule

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/match"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/placement"
)

// runningServers returns the HTTP servers, in the order of their names.
func runningServers() (servers []*caddyhttp.Server) {
	if app := httpApp(caddy.ActiveContext()); app != nil {
		for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
			servers = append(servers, app.Servers[name])
		}
	}
	return servers
}

func runningBlocks() []admin.Block {
	blocks := []admin.Block{}
	for _, server := range runningServers() {
		where := strings.Join(server.Listen, ",")
		blocks = append(blocks, blocksIn(server, server.Routes, where)...)
		for _, name := range slices.Sorted(maps.Keys(server.NamedRoutes)) {
			blocks = append(blocks, blocksIn(server, caddyhttp.RouteList{*server.NamedRoutes[name]}, where+" route "+name)...)
		}
		if server.Errors != nil {
			blocks = append(blocks, blocksIn(server, server.Errors.Routes, where+" errors")...)
		}
	}
	return blocks
}

func blocksIn(server *caddyhttp.Server, routes caddyhttp.RouteList, outer string) (blocks []admin.Block) {
	for _, route := range routes {
		where := outer + routeName(route)
		for _, handler := range route.Handlers {
			switch h := handler.(type) {
			case *Handler:
				block := h.block(where)
				block.ForwardAuth = h.forwardAuthSetup(server.Listen)
				blocks = append(blocks, block)
			case *Bridge:
				for i, id := range slices.Sorted(maps.Keys(h.Profiles)) {
					blocks = append(blocks, h.handlers[i].block(where+" bridge profile "+id))
				}
			case *caddyhttp.Subroute:
				blocks = append(blocks, blocksIn(server, h.Routes, where)...)
				if h.Errors != nil {
					blocks = append(blocks, blocksIn(server, h.Errors.Routes, where+" errors")...)
				}
			}
		}
	}
	return blocks
}

// routeName returns the route's hosts and its paths, each list after a space.
func routeName(route caddyhttp.Route) (name string) {
	hosts, paths := placement.HostsAndPaths(route.MatcherSets)
	for _, list := range [][]string{hosts, paths} {
		if list != nil {
			name += " " + strings.Join(list, ",")
		}
	}
	return name
}

func (h *Handler) block(where string) admin.Block {
	b := admin.Block{Where: where, Mode: cmp.Or(h.Mode, "enforce"), Meter: h.gate.Meter}
	if h.site != nil {
		b.SiteLicense = h.site.Status()
	}
	for _, kind := range h.sourceKinds() {
		for _, config := range kind.configs {
			online, products := config.status()
			b.Sources = append(b.Sources, admin.Source{Kind: kind.name, Online: online, Products: products})
		}
	}
	return b
}

func (r Requirement) option() string {
	if r.Any {
		return "require_any"
	}
	return "require"
}

// text spells the rule as a Caddyfile does, with JSON for a matcher that is more than paths.
func (r Requirement) text() string {
	words := []string{r.option()}
	for _, set := range r.Match {
		if paths := match.Patterns(set); len(set) == 1 && len(paths) > 0 {
			words = append(words, paths...)
		} else if raw, err := json.Marshal(set); err == nil {
			words = append(words, string(raw))
		}
	}
	return strings.Join(append(words, r.Entitlements...), " ")
}
