package caddymodule

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/match"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/placement"
	"github.com/tollgate-gateway/tollgate/internal/web/forwardauth"
)

// checkPlacement needs all routes to be provisioned, which they are only at the
// start, or at the end of a validation.
func (a *App) checkPlacement(ctx caddy.Context) {
	app := httpApp(ctx)
	if app == nil {
		return
	}
	a.locateAccountPages(app)
	a.locateVaults(app)
	a.checkReadyHosts(app)
	for _, warning := range placement.Warnings(app, a.describeBlock) {
		a.warn(warning)
	}
}

// validated reports whether ctx has ended because its configuration passed
// `validate`. Caddy starts nothing then, and tells modules only by this cause.
func validated(ctx context.Context) bool {
	cause := context.Cause(ctx)
	return cause != nil && cause.Error() == "validation complete"
}

func (a *App) describeBlock(handler caddyhttp.MiddlewareHandler) *placement.Block {
	if _, ok := handler.(*standby); ok { // it stands for the blocks that ran before the error
		return &placement.Block{}
	}
	h, ok := handler.(*Handler)
	if !ok {
		return nil
	}
	block := &placement.Block{DenyAsError: h.OnDeny == "error", MatchOriginal: h.gate.MatchOriginal}
	if h.endpoint != nil {
		if block.AskedAt = forwardauth.AskPath; h.endpoint.Dialect == forwardauth.Envoy {
			block.AskedAt = placement.AnyPath
		}
	}
	if !h.gate.SharedCache {
		block.Private = func(pattern string) bool { return !h.isPublic(pattern) }
	}
	if h.page != nil {
		block.Page = h.page.Path
	}
	if h.account != nil {
		block.AccountPage = h.gate.Account.Path
	}
	if h.gate.Observe && h.anyLimits(func(l *Limits) bool { return len(l.Budget) > 0 }) {
		a.warn("unless an enforcing block has a sponsor or a budget, a budget is enforced even in mode observe, since the vault cannot only observe")
	}
	if h.gate.Observe && h.anyLimits((*Limits).resells) {
		a.warn("unless an enforcing block has an option for the vault, `models` and `markup` hold even in mode observe, since the vault cannot only observe")
	}
	for _, rule := range h.Require {
		block.Paths = append(block.Paths, pathsOf(rule.Match)...)
		for _, p := range match.Prefixes(rule.Match) {
			if open := h.publicOver(p); open != "" {
				a.warn(fmt.Sprintf("`public %s` wins over the require line for %s, which is open to all; leave it out of the public matcher with `not path`", open, p))
			}
		}
	}
	for _, cost := range h.Costs {
		block.Paths = append(block.Paths, pathsOf(cost.Match)...)
	}
	for _, set := range h.Public { // what it leaves out is guarded by its path
		block.Paths = append(block.Paths, pathsOf(match.Negated(set))...)
	}
	return block
}

// pathsOf returns the fixed beginnings of a rule's paths. That is "" for a rule
// that reads the path in another way, such as with a regular expression.
func pathsOf(sets caddyhttp.RawMatcherSets) []string {
	prefixes := match.Prefixes(sets)
	if prefixes == nil && match.ReadsPath(sets) {
		return []string{""}
	}
	return prefixes
}

// isPublic reports whether all paths that pattern matches surely need no key.
func (h *Handler) isPublic(pattern string) bool {
	return h.publicOver(pattern) != "" || slices.ContainsFunc(h.Public, func(set caddy.ModuleMap) bool {
		return len(set) == 1 && slices.Contains(match.Patterns(set), pattern)
	})
}

// publicOver returns the public pattern that covers all paths under prefix, or "".
func (h *Handler) publicOver(prefix string) string {
	for _, set := range h.Public {
		for _, pattern := range match.Patterns(set) {
			if open, wide := strings.CutSuffix(pattern, "*"); len(set) == 1 && wide && strings.HasPrefix(prefix, open) {
				return pattern
			}
		}
	}
	return ""
}
