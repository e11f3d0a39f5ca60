package gate

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/policy"
)

func (g *Gate) missingKey() *denial.Denial {
	return denial.New(denial.MissingLicense, "a license key is required; send it "+g.describeCarriers())
}

func (g *Gate) describeCarriers() string {
	ways := make([]string, len(g.Carriers))
	for i, c := range g.Carriers {
		ways[i] = c.Advice()
	}
	return strings.Join(ways, " or ")
}

func notRunning() *denial.Denial {
	return denial.Unavailable(state.ErrNotRunning.Error(), nil)
}

func usageUnreadable(cause error) *denial.Denial {
	return denial.Unavailable("usage cannot be read at the moment", cause)
}

func unmatchable(err error) *denial.Denial {
	if errors.Is(err, route.ErrAmbiguous) {
		return denial.New(denial.BadRequest, err.Error())
	}
	return denial.Unavailable("the rules for this request could not be evaluated", err)
}

func featureDisabled(unmet *policy.Rule) *denial.Denial {
	what := "the entitlement "
	switch {
	case len(unmet.Entitlements) == 1:
	case unmet.Any:
		what = "one of the entitlements "
	default:
		what = "the entitlements "
	}
	return denial.New(denial.FeatureDisabled,
		"this request needs "+what+strings.Join(unmet.Entitlements, ", ")+", which the license lacks; ask the vendor for an upgrade")
}

func (g *Gate) overLimit(over *meter.Exceeded, cost int64, now time.Time) *denial.Denial {
	var wait time.Duration
	if !over.Reset.IsZero() {
		wait = max(over.Reset.Sub(now), time.Millisecond)
	}
	var d *denial.Denial
	advice := "ask the vendor for a higher limit"
	switch over.Kind {
	case policy.Rate:
		if wait > 0 {
			advice = "try again in " + denial.Seconds(wait) + "s"
		}
		d = denial.New(denial.RateLimited, fmt.Sprintf("the rate limit of %s is reached; %s", over.Limit, advice))
	case policy.Concurrency:
		if wait > 0 {
			advice = "try again when one of your requests has ended"
		}
		d = denial.New(denial.ConcurrencyLimited, fmt.Sprintf("the concurrency limit of %s is reached; %s", over.Limit, advice))
	default:
		if over.HasCredits || over.Ceiling() == 0 {
			advice = "ask the vendor for credits or a higher limit"
		}
		if wait > 0 {
			advice = "it resets at " + over.Reset.Format(time.RFC3339) + ", or " + advice
		}
		d = g.Account.pointTo(denial.New(denial.UsageLimitExceeded, quotaShortfall(over, cost)+"; "+advice))
	}
	d.RetryAfter = wait
	return d
}

// quotaShortfall names all that could have paid for the request.
func quotaShortfall(over *meter.Exceeded, cost int64) string {
	quota := "the quota of " + over.String()
	if over.Overage > 0 {
		quota += fmt.Sprintf(", with its overage of %d,", over.Overage)
	}
	switch prepaid := over.Ceiling() == 0; {
	case prepaid && !over.HasCredits:
		return quota + " includes no units, and the license has no credits"
	case prepaid && over.Left == 0:
		return "the license has no credits left"
	case prepaid:
		return fmt.Sprintf("the license's credits have %d left, and this request costs %d", over.Left, cost)
	case !over.HasCredits:
		return quota + " " + shortfall(over, cost)
	case over.Left == 0:
		return quota + " is used up, and the license has no credits left"
	case over.Credits == 0:
		return quota + " " + shortfall(over, cost) + "; the license has no credits left"
	default:
		return fmt.Sprintf("%s and the license's credits have %d left, and this request costs %d", quota, over.Left, cost)
	}
}

func overCap(over *meter.Exceeded, cost int64) *denial.Denial {
	return denial.New(denial.UsageLimitExceeded, fmt.Sprintf("the license's lifetime cap of %d uses %s; ask the vendor for more", over.Max, shortfall(over, cost)))
}

func shortfall(over *meter.Exceeded, cost int64) string {
	if over.Left > 0 {
		return fmt.Sprintf("has %d left, and this request costs %d", over.Left, cost)
	}
	return "is used up"
}
