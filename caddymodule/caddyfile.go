package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/dustin/go-humanize"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
)

// parseApp reads the global option. docs/configuration.md gives the syntax.
func parseApp(d *caddyfile.Dispenser, previous any) (any, error) {
	d.Next()
	if previous != nil {
		return nil, d.Err("the global license block is given twice; merge the two")
	}
	var a App
	err := syntax.Block(d, "the global license block",
		syntax.Text("data_dir <path>", &a.DataDir),
		syntax.Text("secret <text>", &a.Secret),
		syntax.Text("previous_secret <text>", &a.PreviousSecret),
		syntax.Option{Usage: "redis <url> [{ ... }]", Parse: func(d *caddyfile.Dispenser) error {
			a.Redis = new(Redis)
			return a.Redis.parse(d)
		}},
		syntax.Option{Usage: "control_plane <url> { ... }", Parse: func(d *caddyfile.Dispenser) error {
			a.ControlPlane = new(ControlPlane)
			return a.ControlPlane.parse(d)
		}},
		syntax.Option{Usage: "notify <url> <secret> [{ ... }]", Repeat: true, Parse: a.parseNotify},
		syntax.Option{Usage: "smtp <url> { ... }", Parse: a.parseSMTP},
		syntax.Span("usage_history", &a.UsageHistory),
		syntax.Args("cache_size <size>", 1, 1, func(args []string) error {
			size, err := humanize.ParseBytes(args[0])
			if err != nil || size < minCacheSize || size > math.MaxInt64 {
				return errors.New("want a size of at least 1MiB, such as 256MiB")
			}
			a.CacheSize = int64(size)
			return nil
		}),
	)
	return httpcaddyfile.App{Name: "license", Value: caddyconfig.JSON(a, nil)}, err
}

// parseHandler reads the directive. docs/configuration.md gives the syntax.
func parseHandler(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	helper.Next()
	start := helper.Token()
	h := new(Handler)
	err := syntax.Block(helper.Dispenser, "license", slices.Concat(sourceOptions(h.sourceKinds()), []syntax.Option{
		syntax.Args("from bearer | basic | header <name> | query <name> | cookie <name> | subprotocol", 1, 2, h.parseFrom).Repeated(),
		{Usage: "site_license <file> [{ ... }]", Parse: h.parseSiteLicense},
		{Usage: "seats browser | cookie <name> | header <name> [{ ... }]", Parse: h.parseSeats},
		matcherOption(helper, "public <matcher>...", h.parsePublic),
		syntax.Flag("cors_preflight", &h.CORSPreflight),
		matcherOption(helper, "require [<matcher>] <entitlement>...", h.parseRequire),
		matcherOption(helper, "require_any [<matcher>] <entitlement>...", h.parseRequire),
	}, h.options(), []syntax.Option{
		matcherOption(helper, "cost [<matcher>] <units> [from <response header>]", h.parseCost),
		syntax.Args("refund <status or class>...", 1, -1, h.parseRefund).Repeated(),
		{Usage: "plan <entitlement> { ... }", Repeat: true, Parse: h.parsePlan},
		syntax.Checked("meter <name>", &h.Meter, checkName),
		warnAtOption(&h.WarnAt),
		syntax.Checked("usage_endpoint <path>", &h.UsageEndpoint, checkPath),
		syntax.Args("status <CODE> <http status>", 2, 2, h.parseStatus).Repeated(),
		{Usage: "key_page off | { ... }", Parse: h.parseKeyPage},
		{Usage: "stripe { ... }", Parse: h.parseStripe},
		{Usage: "account_page <path> [{ ... }]", Parse: h.parseAccountPage},
		{Usage: "forward_auth nginx|traefik|caddy|envoy [{ ... }]", Parse: h.parseForwardAuth},
		syntax.Checked("ready_endpoint <path>", &h.ReadyEndpoint, checkPath),
		syntax.Choice("on_deny", &h.OnDeny, "respond", "error"),
		syntax.Choice("mode", &h.Mode, "enforce", "observe"),
		syntax.Choice("match_path", &h.MatchPath, "original", "rewritten"),
		syntax.Choice("shared_cache", &h.SharedCache, "allow", "deny"),
	})...)
	return h, cmp.Or(err, syntax.At(start, requireSource("license", h.sourceKinds())))
}

// matcherOption is a repeatable option whose arguments may be matchers.
func matcherOption(helper httpcaddyfile.Helper, usage string, parse func(httpcaddyfile.Helper) error) syntax.Option {
	return syntax.Option{Usage: usage, Repeat: true, Parse: func(*caddyfile.Dispenser) error { return parse(helper) }}
}

// optionalMatcher reads the next argument if it is a matcher. No sets match everything.
func optionalMatcher(helper httpcaddyfile.Helper) (sets caddyhttp.RawMatcherSets, found bool, err error) {
	if !helper.NextArg() {
		return nil, false, syntax.ErrUsage
	}
	name := helper.Val()
	helper.Prev()
	set, found, err := helper.MatcherToken()
	switch {
	case err != nil:
		return nil, false, fmt.Errorf("the matcher %s is not defined; define it in the site block, outside license", name)
	case !found:
		helper.Prev()
	case set != nil:
		sets = append(sets, set)
	}
	return sets, found, nil
}

func (h *Handler) parseFrom(args []string) error {
	c := Carrier{Type: args[0]}
	if len(args) > 1 {
		c.Name = args[1]
	}
	same := func(other Carrier) bool {
		return other == c || other.Type == c.Type && c.Type == string(credential.Header) && strings.EqualFold(other.Name, c.Name)
	}
	if slices.ContainsFunc(h.From, same) {
		return errors.New("this line is given twice; remove one")
	}
	h.From = append(h.From, c)
	_, err := credential.New(credential.Kind(c.Type), c.Name)
	return err
}

func (h *Handler) parsePublic(helper httpcaddyfile.Helper) error {
	for range max(helper.CountRemainingArgs(), 1) {
		sets, found, err := optionalMatcher(helper)
		switch {
		case err != nil:
			return err
		case !found:
			return errors.New("a matcher is a path that starts with /, or a @name")
		case sets == nil:
			return errPublicAll
		}
		h.Public = append(h.Public, sets...)
	}
	return nil
}

func (h *Handler) parseRequire(helper httpcaddyfile.Helper) error {
	rule := Requirement{Any: helper.Val() == "require_any"}
	var err error
	if rule.Match, _, err = optionalMatcher(helper); err != nil {
		return err
	}
	rule.Entitlements = helper.RemainingArgs()
	if len(rule.Entitlements) == 0 || slices.Contains(rule.Entitlements, "") {
		return syntax.ErrUsage
	}
	for _, code := range rule.Entitlements {
		if strings.HasPrefix(code, "/") || strings.HasPrefix(code, "@") {
			return fmt.Errorf("%s looks like a matcher; a line takes one, before its entitlements", code)
		}
	}
	h.Require = append(h.Require, rule)
	return checkEntitlements(rule.Entitlements...)
}

func (h *Handler) parseStatus(args []string) error {
	status, err := strconv.Atoi(args[1])
	if err != nil {
		return syntax.ErrUsage
	}
	if _, again := h.Status[args[0]]; again {
		return fmt.Errorf("%s already has a status; keep one line", args[0])
	}
	if h.Status == nil {
		h.Status = map[string]int{}
	}
	h.Status[args[0]] = status
	return denial.CheckStatus(denial.Code(args[0]), status)
}
