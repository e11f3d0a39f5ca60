package caddymodule

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/match"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Provision checks the configuration and builds the gate.
func (h *Handler) Provision(ctx caddy.Context) error {
	directive := "license"
	if _, profile := ctx.Module().(*Bridge); profile {
		if directive = "license_bridge"; h.usesVault() {
			return errors.New("a profile forwards nothing to the vault, so it takes no budget or sponsor, models or markup; put them in a license block")
		}
	}
	app, err := appOf(ctx, directive, h.ForwardAuth)
	if err != nil {
		return err
	}
	h.app, h.warnedOfQuestions = app, new(atomic.Bool)
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	h.accessLogs = server != nil && server.Logs != nil
	h.gate = &gate.Gate{Hub: h.app.hub, Preflight: h.CORSPreflight, StatusOf: statusOf, WriteLLMDenial: llm.WriteDenial, Log: ctx.Logger()}
	for _, step := range []func(caddy.Context) error{
		h.provisionSources, h.provisionCarriers, h.provisionRules, h.provisionDenials, h.provisionCaching, h.provisionMode, h.provisionStripe,
		h.provisionSiteLicense, h.provisionSeats, h.provisionKeyPage, h.provisionAccountPage, h.provisionOwnPaths, h.provisionReady, h.provisionForwardAuth,
	} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	h.warnOfPunctuation()
	chargeStandbys(server)
	h.app.gates = append(h.app.gates, h.gate)
	return nil
}

// Cleanup implements [caddy.CleanerUpper].
func (h *Handler) Cleanup() error {
	for _, release := range h.releases {
		release()
	}
	h.releases = nil
	return nil
}

func (h *Handler) provisionCarriers(caddy.Context) error {
	from := h.From
	if len(from) == 0 && h.SiteLicense == nil {
		from = []Carrier{{Type: string(credential.Bearer)}}
		if h.usesVault() { // where the clients of Anthropic and Gemini put their API key
			from = append(from, Carrier{string(credential.Header), "X-Api-Key"}, Carrier{string(credential.Header), "X-Goog-Api-Key"})
		}
	}
	for _, f := range from {
		c, err := credential.New(credential.Kind(f.Type), f.Name)
		if err != nil {
			return fmt.Errorf("from: %w", err)
		}
		h.gate.Carriers = append(h.gate.Carriers, c)
		if c == (credential.Carrier{Kind: credential.Header, Name: credential.SubprotocolHeader}) {
			h.app.warn("`from header Sec-WebSocket-Protocol` takes a WebSocket's whole list of subprotocols for the key; write `from subprotocol`")
		}
		if c.Logged() {
			h.app.warnOfLogs("a key "+c.Advice(), logFilter(c))
		}
	}
	return nil
}

// logFilter returns the lines of a `format filter` that hide a key in c.
func logFilter(c credential.Carrier) string {
	switch c.Kind {
	case credential.Query:
		return "request>headers>Referer delete ⏎ request>uri query { ⏎ delete " + c.Name + " ⏎ }"
	case credential.Subprotocol:
		return "request>headers>" + credential.SubprotocolHeader + " delete"
	default:
		return "request>headers>" + c.Name + " delete"
	}
}

func (h *Handler) provisionRules(ctx caddy.Context) error {
	public := match.Builder{Context: ctx, Table: &h.gate.Public}
	for _, set := range h.Public {
		if len(set) == 0 || len(set) == 1 && slices.ContainsFunc(match.Patterns(set), func(p string) bool { return p == "*" || p == "/*" }) {
			return errPublicAll
		}
		if _, err := public.Add(caddyhttp.RawMatcherSets{set}); err != nil {
			return fmt.Errorf("public: %w", err)
		}
	}
	routes := match.Builder{Context: ctx, Table: &h.gate.Routes, Wide: true}
	var config policy.Config
	for _, rule := range h.Require {
		if err := checkEntitlements(rule.Entitlements...); err != nil {
			return fmt.Errorf("require: %w", err)
		}
		text := rule.text()
		route, err := routes.Add(rule.Match)
		if err != nil {
			return fmt.Errorf("require: %w", err)
		}
		config.Rules = append(config.Rules, policy.Rule{Route: route, Entitlements: rule.Entitlements, Any: rule.Any})
		h.gate.Rules = append(h.gate.Rules, gate.Rule{Rule: config.Rules[len(config.Rules)-1], Text: text})
	}
	if err := h.provisionLimits(&config, &routes); err != nil {
		return err
	}
	h.gate.Policy = policy.New(config)
	h.gate.MatchOriginal = h.MatchPath == "original"
	return checkChoice("match_path", h.MatchPath, "original", "rewritten")
}

func checkEntitlements(codes ...string) error {
	if len(codes) == 0 || slices.Contains(codes, "") {
		return errors.New("name at least one entitlement, and no empty one")
	}
	for _, code := range codes {
		switch {
		case strings.HasPrefix(code, "*") || strings.Contains(code, "/*"):
			return fmt.Errorf("%s would be taken for an entitlement; a matcher is a path that starts with /, or a @name", code)
		case placeholder.MatchString(code):
			return fmt.Errorf("%s is not expanded in an entitlement; write it out, or use the Caddyfile's {$NAME}", code)
		}
	}
	return nil
}

// checkPath accepts a path at which the gateway itself answers.
func checkPath(p string) error {
	if variants, err := route.Variants(&url.URL{Path: p}); variants != nil || err != nil {
		return errors.New("want a plain path with no wildcard, such as /license/usage")
	}
	return nil
}

var errPublicAll = errors.New("a public matcher that matches everything would leave nothing guarded; name the paths")

func (h *Handler) provisionDenials(caddy.Context) error {
	h.gate.Statuses = map[denial.Code]int{}
	for code, status := range h.Status {
		if err := denial.CheckStatus(denial.Code(code), status); err != nil {
			return fmt.Errorf("status: %w", err)
		}
		h.gate.Statuses[denial.Code(code)] = status
	}
	h.gate.ReturnDenials = h.OnDeny == "error"
	return checkChoice("on_deny", h.OnDeny, "respond", "error")
}

func (h *Handler) provisionCaching(caddy.Context) error {
	h.gate.SharedCache = h.SharedCache == "allow"
	return checkChoice("shared_cache", h.SharedCache, "allow", "deny")
}

// observedPerSecond bounds the log lines of a block that observes, since any client can cause them at will.
const observedPerSecond = 10

func (h *Handler) provisionMode(caddy.Context) error {
	h.gate.Observe = h.Mode == "observe"
	if h.gate.Observe {
		h.gate.ObserveLog = h.gate.Log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
			return zapcore.NewSamplerWithOptions(core, time.Second, observedPerSecond, 0)
		}))
		h.app.warn("a license block is in mode observe, and forwards requests that have no valid license; remove the line to enforce")
	}
	return checkChoice("mode", h.Mode, "enforce", "observe")
}

// checkChoice accepts one of two values, or none.
func checkChoice(option, value, first, second string) error {
	if value != "" && value != first && value != second {
		return fmt.Errorf("%s: got %q, want %s or %s", option, value, first, second)
	}
	return nil
}
