package gate

import (
	"net/http"
	"net/url"
	"strconv"
	"time"

	"go.uber.org/zap/zapcore"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/verify"
)

// An Outcome is what the gates did with a request.
type Outcome string

// The outcomes.
const (
	Allowed   Outcome = "allowed"
	Public    Outcome = "public"
	Preflight Outcome = "preflight"
	Denied    Outcome = "denied"
	// WouldDeny is for a request that is forwarded only because its gate observes.
	WouldDeny Outcome = "would_deny"
)

// Origin is what the server knows about a request beyond the request itself.
type Origin interface {
	// URL returns the server's copy of the URL as it arrived, or nil.
	URL() *url.URL
}

// A RequestState is one request's way through the gates. It is a single allocation
// that holds all that the request path needs.
type RequestState struct {
	Origin Origin
	// Client is the caller's IP address.
	Client string

	Outcome Outcome
	// License is set once the key has proved genuine, also if it is then denied.
	License *verify.License
	Plan    string
	Denial  *denial.Denial
	// Observed is the denial that an observing gate has held back.
	Observed *denial.Denial

	taken    credential.Taken
	exchange *issuer.TokenState // nil unless a gate is warded
	spending *spending          // nil unless a gate has instructed the vault
	first    passage
	latest   *passage
	enforced *passage // the latest that an enforcing gate has admitted
	exempt   []string // the meters of the enforcing gates that asked for no license
	nearest  *meter.LimitState
	identity [5]string // the values of headers
	limit    [3]string
	caching  [1]string
	exposed  [1]string
	// preflight is set once a gate has passed the request on as a CORS preflight.
	preflight bool
}

// String keeps the key out of anything that prints a visit.
func (v *RequestState) String() string { return v.Decision() }

// Decision returns the outcome, or the code if it is a denial.
func (v *RequestState) Decision() string {
	if v.Denial != nil {
		return string(v.Denial.Code)
	}
	return string(v.Outcome)
}

// MarshalLogObject implements [zapcore.ObjectMarshaler].
func (v *RequestState) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	if v.License != nil {
		enc.AddString("license_id", v.License.ID)
	}
	enc.AddString("license_decision", v.Decision())
	if d := v.Observed; d != nil {
		enc.AddString("license_would_deny", string(d.Code))
		enc.AddString("license_would_deny_reason", d.Message)
	}
	return nil
}

// Field returns the value of the placeholder {license.<name>}.
func (v *RequestState) Field(name string) (value string, known bool) {
	lic, d := v.License, v.Denial
	if lic == nil {
		lic = &verify.License{}
	}
	if d == nil {
		d = &denial.Denial{}
	}
	observed := v.Observed
	if observed == nil {
		observed = &denial.Denial{}
	}
	switch name {
	case "id":
		return lic.ID, true
	case "source":
		return lic.Source, true
	case "product":
		return lic.Product, true
	case "entitlements":
		return lic.Entitlements.String(), true
	case "expires":
		return expiry(lic), true
	case "trial":
		return strconv.FormatBool(lic.Trial), true
	case "plan":
		return v.Plan, true
	case "decision":
		return v.Decision(), true
	case "error.code":
		return string(d.Code), true
	case "error.message":
		return d.Message, true
	case "would_deny.code":
		return string(observed.Code), true
	case "would_deny.message":
		return observed.Message, true
	}
	return "", false
}

// pass records that a gate let the request by. A license that an earlier gate
// checked says more than a public route.
func (g *Gate) pass(v *RequestState, outcome Outcome) {
	g.Hub.Metrics.Decided(string(outcome))
	if v.Outcome != Allowed && (v.Outcome != WouldDeny || outcome == Allowed) {
		v.Outcome = outcome
	}
}

// identify tells the upstream whose request this is.
func (v *RequestState) identify(h http.Header) {
	lic, trial := v.License, ""
	if lic.Trial {
		trial = "true"
	}
	again := v.identity[0] != ""
	v.identity = [...]string{lic.ID, lic.Entitlements.String(), v.Plan, expiry(lic), trial}
	for i, name := range [...]string{"X-License-Id", "X-License-Entitlements", "X-License-Plan", "X-License-Expires", "X-License-Trial"} {
		if v.identity[i] != "" {
			h[name] = v.identity[i : i+1 : i+1]
		} else if again {
			delete(h, name)
		}
	}
}

// namedPlan returns the plan that the upstream has been told.
func (v *RequestState) namedPlan() string { return v.identity[2] }

func expiry(lic *verify.License) string {
	if lic.ExpiresAt.IsZero() {
		return ""
	}
	return lic.ExpiresAt.UTC().Format(time.RFC3339)
}
