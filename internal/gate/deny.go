package gate

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/policy"
)

// status returns d's status, or the one that the operator has put in its place.
func (g *Gate) status(d *denial.Denial) int { return cmp.Or(g.Statuses[d.Code], d.Status) }

// noteDenial makes d the visit's outcome.
func (g *Gate) noteDenial(v *RequestState, d *denial.Denial) {
	d.Status = g.status(d)
	v.Outcome, v.Denial = Denied, d
	g.Hub.Metrics.Decided(string(d.Code))
	// Strangers can cause denials at will, so they are logged only on request.
	if entry := g.Log.Check(zap.DebugLevel, "denied"); entry != nil {
		entry.Write(zap.Inline(v), zap.String("reason", d.Message), zap.Error(d.Cause))
	}
}

func (g *Gate) deny(w http.ResponseWriter, r *http.Request, v *RequestState, d *denial.Denial) error {
	g.noteDenial(v, d)
	d.Challenge = g.challenge()
	v.refund()
	v.showLimit(w.Header())
	v.exposeHeaders(w.Header(), r)
	denial.SkipBody(w, r)
	if g.Show != nil && g.Show(w, r, v, d) {
		return nil
	}
	if g.HandOver && !denial.IsGRPC(r) {
		d.SetHeaders(w.Header())
		return d
	}
	forVault := g.Vault || v.spending != nil
	if !forVault || g.asksUsage(r, v) || !d.WriteLLM(w, r) {
		d.Write(w, r)
	}
	return nil
}

// challenge asks for Basic where that works, since browsers and older tools
// send a password only once they are asked.
func (g *Gate) challenge() string {
	for _, c := range g.Carriers {
		if c.Kind == credential.Basic {
			return `Basic realm="license"`
		}
	}
	return ""
}

func (g *Gate) missingKey() *denial.Denial {
	return denial.New(denial.MissingLicense, "a license key is required; send it "+g.ways())
}

func (g *Gate) ways() string {
	ways := make([]string, len(g.Carriers))
	for i, c := range g.Carriers {
		ways[i] = c.Advice()
	}
	return strings.Join(ways, " or ")
}

func notRunning() *denial.Denial {
	return denial.Unavailable("the gateway is starting or stopping", nil)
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
