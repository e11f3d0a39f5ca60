package caddymodule

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/match"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Limits bound what each license may use. A limit of -1 means unlimited, which
// lets a plan lift the limits of that kind.
type Limits struct {
	// Units in a calendar period. All of them hold.
	Quota []Quota `json:"quota,omitempty"`

	// Requests in any span of time. All of them hold.
	Rate []Rate `json:"rate,omitempty"`

	// Requests in flight at one time.
	Concurrency *int64 `json:"concurrency,omitempty"`

	// Dollars that the vault may spend on LLM calls in a calendar period. All of them hold.
	Budget []Budget `json:"budget,omitempty"`

	// The name or the id of the vault's sponsor whose provider keys and funds serve the calls.
	Sponsor string `json:"sponsor,omitempty"`

	// The models that the vault serves and lists, in which * stands for any text.
	// Default: all that have a price.
	Models []string `json:"models,omitempty"`

	// The factor by which a call's cost is multiplied, for the license's budgets and
	// its charge. The sponsor pays the cost. Default: 1.
	Markup json.Number `json:"markup,omitempty"`
}

// A Budget allows a number of US dollars in each period.
type Budget struct {
	Limit json.Number `json:"limit"`

	// "day", "month" or "total", in UTC.
	Period string `json:"period,omitempty"`
}

const noBudget = "-1"

func (b Budget) read() (policy.Limit, error) {
	switch {
	case b.Limit == noBudget:
		return policy.Limit{Kind: policy.Budget, Max: policy.Unlimited}, nil
	case b.Limit == "" || b.Period == "":
		return policy.Limit{}, errors.New("it needs a limit and a period")
	}
	return policy.ParseLimit(policy.Budget, string(b.Limit)+" "+b.Period)
}

// A Quota allows a number of units in each period.
type Quota struct {
	Limit *int64 `json:"limit"`

	// "hour", "day", "month" or "total", in UTC; or "license_month", which starts
	// on the day of the month on which the license was issued.
	Period string `json:"period,omitempty"`

	// The most units that are served past the limit in each period, and counted as
	// overage. -1 sets no bound. Default: 0.
	Overage int64 `json:"overage,omitempty"`
}

// A Rate allows a number of requests in any span of the given length.
type Rate struct {
	Limit *int64         `json:"limit"`
	Per   caddy.Duration `json:"per,omitempty"`
}

// A Plan gives other limits to the licenses that hold an entitlement. Each kind
// of limit that it names replaces all of that kind.
type Plan struct {
	Entitlement string `json:"entitlement"`
	Limits
}

// anyLimits reports whether the limits of the block, or of one of its plans, pass a test.
func (h *Handler) anyLimits(test func(*Limits) bool) bool {
	return test(&h.Limits) || slices.ContainsFunc(h.Plans, func(p Plan) bool { return test(&p.Limits) })
}

// A Cost is the units that some requests take from a quota.
type Cost struct {
	// The requests it applies to. Default: all.
	Match caddyhttp.RawMatcherSets `json:"match,omitempty"`

	// From 0 to 10^9. Required.
	Units *int64 `json:"units"`

	// A response header or trailer in which the upstream reports what the request
	// has cost. Units, or 1 in place of 0, are then held until that is known, and Units are
	// charged if it never is. A report above them is charged in full, even past a quota.
	// The header is removed from every request and response.
	From string `json:"from,omitempty"`
}

func (l *Limits) options() []syntax.Option {
	option := func(kind policy.Kind, form string, add func(policy.Limit)) syntax.Option {
		maxArgs := 2
		if kind == policy.Quota {
			maxArgs = 4
		}
		return syntax.Args(string(kind)+" "+form+", or "+string(kind)+" unlimited", 1, maxArgs, func(args []string) error {
			limit, err := policy.ParseLimit(kind, strings.Join(args, " "))
			if err == nil {
				add(limit)
				_, err = l.read()
			}
			return err
		})
	}
	return append([]syntax.Option{
		option(policy.Quota, "<n> hour|day|month|license_month|total [overage [<most>]]", func(limit policy.Limit) {
			q := Quota{Limit: &limit.Max, Overage: limit.Overage}
			if limit.Max != policy.Unlimited {
				q.Period = limit.Period.String()
			}
			l.Quota = append(l.Quota, q)
		}).Repeated(),
		option(policy.Rate, "<n> <duration>", func(limit policy.Limit) {
			l.Rate = append(l.Rate, Rate{&limit.Max, caddy.Duration(limit.Window)})
		}).Repeated(),
		option(policy.Concurrency, "<n>", func(limit policy.Limit) { l.Concurrency = &limit.Max }),
		option(policy.Budget, "<usd> day|month|total", func(limit policy.Limit) {
			b := Budget{Limit: noBudget}
			if limit.Max != policy.Unlimited {
				b = Budget{json.Number(usd.Amount(limit.Max).String()), limit.Period.String()}
			}
			l.Budget = append(l.Budget, b)
		}).Repeated(),
	}, l.vaultOptions()...)
}

func (l *Limits) read() (limits policy.Limits, err error) {
	for _, q := range l.Quota {
		if q.Limit == nil {
			return nil, errors.New("a quota needs a limit")
		}
		limit := policy.Limit{Kind: policy.Quota, Max: *q.Limit, Overage: q.Overage}
		if limit.Max != policy.Unlimited {
			if limit.Period, err = policy.ParsePeriod(q.Period); err != nil {
				return nil, err
			}
		}
		limits = append(limits, limit)
	}
	for _, r := range l.Rate {
		if r.Limit == nil {
			return nil, errors.New("a rate needs a limit")
		}
		limits = append(limits, policy.Limit{Kind: policy.Rate, Max: *r.Limit, Window: time.Duration(r.Per)})
	}
	if l.Concurrency != nil {
		limits = append(limits, policy.Limit{Kind: policy.Concurrency, Max: *l.Concurrency})
	}
	for _, b := range l.Budget {
		limit, err := b.read()
		if err != nil {
			return nil, fmt.Errorf("budget: %w", err)
		}
		limits = append(limits, limit)
	}
	return limits, limits.Check()
}

func (h *Handler) parsePlan(d *caddyfile.Dispenser) error {
	var plan Plan
	if !d.NextArg() {
		return syntax.ErrUsage
	}
	plan.Entitlement = d.Val()
	if err := checkPlan(plan, h.Plans); err != nil {
		return err
	}
	err := syntax.Block(d, "plan", plan.options()...)
	h.Plans = append(h.Plans, plan)
	return err
}

func checkPlan(plan Plan, earlier []Plan) error {
	if slices.ContainsFunc(earlier, func(p Plan) bool { return p.Entitlement == plan.Entitlement }) {
		return fmt.Errorf("%s already has a plan; merge the two", plan.Entitlement)
	}
	return checkEntitlements(plan.Entitlement)
}

func (h *Handler) parseCost(helper httpcaddyfile.Helper) error {
	sets, _, err := optionalMatcher(helper)
	if err != nil {
		return err
	}
	cost := Cost{Match: sets}
	args := helper.RemainingArgs()
	switch {
	case len(args) == 1:
	case len(args) == 3 && args[1] == "from" && args[2] != "":
		cost.From = args[2]
	case len(args) > 1 && sets == nil && !slices.Contains(args[:2], "from"):
		return errors.New("a matcher before the units starts with / or @, as in: cost /export/* 5")
	default:
		return syntax.ErrUsage
	}
	units, err := syntax.ParseCount(args[0])
	cost.Units = &units
	h.Costs = append(h.Costs, cost)
	return cmp.Or(err, cost.check())
}

func (c Cost) check() error {
	switch {
	case c.Units == nil || *c.Units < 0 || *c.Units > 1e9:
		return errors.New("want from 0 to 10^9 units")
	case c.From == "":
		return nil
	}
	return gate.CheckCostHeader(c.From)
}

func (h *Handler) parseRefund(args []string) error {
	for _, arg := range args {
		h.Refund = append(h.Refund, caddyhttp.WeakString(arg))
	}
	_, err := h.readRefunds()
	return err
}

func (h *Handler) readRefunds() (refunds gate.Refunds, err error) {
	for _, text := range h.Refund {
		status, err := gate.ParseRefund(string(text))
		if err != nil {
			return nil, err
		}
		refunds = append(refunds, status)
	}
	return refunds, nil
}

var nameShape = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$`)

func checkName(name string) error {
	if !nameShape.MatchString(name) {
		return errors.New("a name has up to 64 letters, digits, dots, hyphens and underscores")
	}
	return nil
}

// provisionLimits adds the limits to config, and their routes to routes.
func (h *Handler) provisionLimits(config *policy.Config, routes *match.Builder) (err error) {
	h.gate.Meter = cmp.Or(h.Meter, "default")
	if err := checkName(h.gate.Meter); err != nil {
		return fmt.Errorf("meter: %w", err)
	}
	if h.gate.WarnAt, err = thresholds(h.WarnAt); err != nil {
		return fmt.Errorf("warn_at: %w", err)
	}
	if h.gate.Refunds, err = h.readRefunds(); err != nil {
		return fmt.Errorf("refund: %w", err)
	}
	h.gate.UsagePath = h.UsageEndpoint
	if h.UsageEndpoint != "" {
		if err := checkPath(h.UsageEndpoint); err != nil {
			return fmt.Errorf("usage_endpoint: %w", err)
		}
	}
	if config.Limits, err = h.read(); err != nil {
		return err
	}
	if config.Markup, err = h.readVaultTerms(); err != nil {
		return err
	}
	config.Sponsor, config.Models = h.Sponsor, h.Models
	h.noteVaultTerms(&h.Limits, config.Markup)
	h.gate.Vault = h.usesVault()
	if h.gate.Vault {
		h.app.vaultBlocks = append(h.app.vaultBlocks, h)
	}
	for i, plan := range h.Plans {
		limits, err := plan.read()
		markup, vaultErr := plan.readVaultTerms()
		if err = cmp.Or(checkPlan(plan, h.Plans[:i]), err, vaultErr); err != nil {
			return fmt.Errorf("plan: %w", err)
		}
		config.Plans = append(config.Plans, policy.Plan{Entitlement: plan.Entitlement, Limits: limits, Sponsor: plan.Sponsor, Models: plan.Models, Markup: markup})
		h.noteVaultTerms(&plan.Limits, markup)
	}
	// A cost of 0 favors the client, so its paths match only as they are spelled.
	free := &match.Builder{Context: routes.Context, Table: &h.gate.Free}
	for _, cost := range h.Costs {
		var route policy.Route
		err := cost.check()
		switch {
		case err != nil:
		case cost.From != "":
			route, err = routes.Add(cost.Match)
			h.gate.AddReportedCost(route, *cost.Units, cost.From)
		case *cost.Units == 0:
			_, err = free.Add(cost.Match)
		default:
			route, err = routes.Add(cost.Match)
			config.Costs = append(config.Costs, policy.Cost{Route: route, Units: *cost.Units})
		}
		if err != nil {
			return fmt.Errorf("cost: %w", err)
		}
	}
	return nil
}
