package caddymodule

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/match"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
)

// warnOfPunctuation looks at every option that accepts any text. It leaves
// out keys, secrets and URLs, since the warning quotes what it finds.
func (h *Handler) warnOfPunctuation() {
	a := h.app
	a.checkMatchers("public", h.Public)
	for _, rule := range h.Require {
		a.checkMatchers(rule.option(), rule.Match)
		a.checkNames(rule.option(), rule.Entitlements...)
	}
	for _, cost := range h.Costs {
		a.checkMatchers("cost", cost.Match)
	}
	for _, plan := range h.Plans {
		a.checkNames("plan", plan.Entitlement)
		a.checkNames("sponsor", plan.Sponsor)
	}
	for _, from := range h.From {
		a.checkNames("from", from.Name)
	}
	for _, kind := range h.sourceKinds() {
		for _, config := range kind.configs {
			config.checkNames(a.checkNames)
		}
	}
	a.checkNames("meter", h.Meter)
	a.checkNames("sponsor", h.Sponsor)
	a.checkPaths("usage_endpoint", h.UsageEndpoint)
	a.checkPaths("webhook", slices.Sorted(maps.Keys(h.gate.Webhooks))...)
	if h.KeyPage != nil {
		a.checkPaths("key_page", h.KeyPage.Path, h.KeyPage.Home)
	}
}

func (a *App) warnOfPunctuation() {
	a.checkPaths("data_dir", a.DataDir)
	if a.Redis != nil {
		a.checkNames("prefix", a.Redis.Prefix)
	}
}

func (a *App) checkMatchers(option string, sets caddyhttp.RawMatcherSets) {
	a.checkPaths(option, match.Values(sets, "path")...)
	a.checkNames(option, match.Values(sets, "method")...)
	a.checkPaths(option, match.Values(sets, "query")...)
	for _, host := range match.Values(sets, "host") {
		if !strings.Contains(host, "::") { // an IPv6 address may be in brackets
			a.checkPaths(option, host)
		}
	}
}

func (a *App) checkNames(option string, names ...string) {
	a.warnOfStrays(option, names, syntax.StrayInName)
}

func (a *App) checkPaths(option string, paths ...string) {
	a.warnOfStrays(option, paths, syntax.StrayInPath)
}

func (a *App) warnOfStrays(option string, words []string, hasStray func(string) bool) {
	for _, word := range words {
		if hasStray(anyPlaceholder.ReplaceAllString(word, "x")) {
			a.warn(fmt.Sprintf(syntax.StrayWarning, option, word))
		}
	}
}

// anyPlaceholder also matches those that a matcher fills in for each request.
var anyPlaceholder = regexp.MustCompile(`\{\w+\.[^{}]+\}`)
