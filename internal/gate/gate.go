// Package gate is the request path of one license block. It reads from top to
// bottom in [Gate.Serve]:
//
//	clean -> extract key -> resolve -> policy -> forward
package gate

import (
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/carrier"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/hub"
	"github.com/tollgate-gateway/tollgate/internal/route"
	"github.com/tollgate-gateway/tollgate/internal/source"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Gate is one license block. It must not be changed once it serves.
type Gate struct {
	Hub      *hub.Hub
	Sources  source.Set
	Carriers []carrier.Carrier
	// Public holds the requests that need no key.
	Public route.Table
	// Routes numbers the requests that Policy has rules for.
	Routes route.Table
	Policy *policy.Policy
	// Preflight lets CORS preflights through without a key.
	Preflight bool
	// Statuses replaces the usual status of a code.
	Statuses map[denial.Code]int
	// HandOver returns a denial as the error instead of writing it.
	HandOver bool
	Log      *zap.Logger
}

// Next is what stands behind the gate.
type Next interface {
	ServeHTTP(http.ResponseWriter, *http.Request) error
}

// Serve denies r or passes it to next. All gates on one request share v.
func (g *Gate) Serve(w http.ResponseWriter, r *http.Request, v *Visit, next Next) error {
	v.taken.Clean(r)
	carrier.CleanTrailers(r, g.Carriers)
	key, keyErr := v.taken.Key(r, v.Origin.URL, g.Carriers)

	readings, err := route.Readings(r.URL)
	if err != nil {
		return g.deny(w, r, v, denial.New(denial.BadRequest, err.Error()))
	}
	switch public, err := g.Public.Every(r, readings); {
	case err != nil:
		return g.deny(w, r, v, unmatchable(err))
	case public:
		v.pass(Public)
		return next.ServeHTTP(w, r)
	case g.Preflight && isPreflight(r):
		v.pass(Preflight)
		return forwardPreflight(w, r, next)
	case keyErr != nil:
		return g.deny(w, r, v, denial.New(denial.BadRequest, keyErr.Error()))
	case key == "":
		return g.deny(w, r, v, g.missingKey())
	}

	if !g.Hub.Enter(r.Context()) {
		return g.deny(w, r, v, denial.Unavailable("the gateway is starting or stopping", nil))
	}
	defer g.Hub.Leave()
	if d := g.admit(r, v, key, readings); d != nil {
		return g.deny(w, r, v, d)
	}
	v.pass(Allowed)
	v.identify(r.Header)
	return next.ServeHTTP(w, r)
}

// admit decides on a request that has a key.
func (g *Gate) admit(r *http.Request, v *Visit, key string, readings []string) *denial.Denial {
	routes, err := g.Routes.Any(r, readings, v.room[:0])
	if err != nil {
		return unmatchable(err)
	}
	v.needs = needs{g.Policy, routes}
	v.query = source.Query{
		Key: key, Digest: cache.Sum(key), Fingerprint: v.taken.Fingerprint,
		Client: v.Client, Now: time.Now(), Needs: &v.needs,
	}
	lic, _, err := g.Sources.Resolve(r.Context(), &v.query)
	if err != nil {
		return denial.ForKey(err)
	}
	v.License = lic
	if err := lic.Check(v.query.Now, v.taken.Fingerprint); err != nil {
		return denial.ForKey(err)
	}
	if decision := g.Policy.Decide(lic, routes); !decision.Allowed {
		return featureDisabled(decision.Unmet)
	}
	return nil
}
