package gate

import (
	"net/url"
	"strconv"
	"time"

	"go.uber.org/zap/zapcore"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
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

// A RequestState is what all license blocks on one request share. With one block
// it is the request path's only large allocation.
type RequestState struct {
	Origin Origin
	// Client is the caller's IP address.
	Client  string
	Browser BrowserSession

	Outcome Outcome
	// License is set once the key has proved genuine, also if it is then denied.
	License *verify.License
	KeyID   string
	Plan    string
	Denial  *denial.Denial
	// Observed is the denial that an observing gate has held back.
	Observed *denial.Denial

	taken    credential.Taken
	charges  Charges
	tokens   *issuer.TokenState // nil unless a gate has a token source
	vault    *vaultTerms        // nil unless a gate has set the vault's headers
	response *response          // the innermost gate's
	reports  reports            // nil unless a gate reads a cost from responses
	// filtering is set while a [filter] is in place.
	filtering bool
	// preflight is set once a gate has passed the request on as a CORS preflight.
	preflight bool
	// counted is the outcome under which the metrics have the request, or "".
	counted string

	firstDecision Decision
	firstResponse response
	values        headerValues
}

// String keeps the key out of anything that prints the state.
func (s *RequestState) String() string { return s.Decision() }

// Decision returns the outcome, or the code if it is a denial.
func (s *RequestState) Decision() string {
	if s.Denial != nil {
		return string(s.Denial.Code)
	}
	return string(s.Outcome)
}

// MarshalLogObject implements [zapcore.ObjectMarshaler].
func (s *RequestState) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	if s.License != nil {
		enc.AddString("license_id", s.License.ID)
		enc.AddString("license_key_id", s.KeyID)
	}
	enc.AddString("license_decision", s.Decision())
	if d := s.Observed; d != nil {
		enc.AddString("license_would_deny", string(d.Code))
		enc.AddString("license_would_deny_reason", d.Error())
	}
	return nil
}

// Field returns the value of the placeholder {license.<name>}.
func (s *RequestState) Field(name string) (value string, known bool) {
	lic, d := s.License, s.Denial
	if lic == nil {
		lic = &verify.License{}
	}
	if d == nil {
		d = &denial.Denial{}
	}
	observed := s.Observed
	if observed == nil {
		observed = &denial.Denial{}
	}
	switch name {
	case "id":
		return lic.ID, true
	case "key_id":
		return s.KeyID, true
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
		return s.Plan, true
	case "decision":
		return s.Decision(), true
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
func (g *Gate) pass(s *RequestState, outcome Outcome) {
	if s.Outcome != Allowed && (s.Outcome != WouldDeny || outcome == Allowed) {
		s.Outcome = outcome
	}
	g.count(s, string(outcome))
}

// count adds a block's decision to the metrics, once s has its effect.
func (g *Gate) count(s *RequestState, decision string) {
	if s.counted == "" {
		s.counted = decision
		g.Hub.Metrics.Decided(decision)
		return
	}
	outcome := s.Decision()
	if s.Denial == nil && s.Observed != nil {
		outcome = string(WouldDeny)
	}
	g.Hub.Metrics.DecidedAgain(decision, s.counted, outcome)
	s.counted = outcome
}

// setLicense takes the license and the plan from d, as far as it has found them. A
// block that has no plan for the license, or that only observes, leaves the plan
// that an enforcing block has named.
func (s *RequestState) setLicense(d *Decision) {
	if d.License == nil {
		return
	}
	s.License, s.KeyID = d.License, d.KeyID()
	switch enforced := s.charges.enforced; {
	case d.Terms == nil:
		s.Plan = ""
	case enforced != nil && enforced.License.ID == d.License.ID && (d.Terms.Plan == "" || d.gate.Observe):
		s.Plan = s.upstreamPlan()
	default:
		s.Plan = d.Terms.Plan
	}
}

// restoreEnforcedLicense undoes an observing block's [RequestState.setLicense].
func (s *RequestState) restoreEnforcedLicense() {
	enforced := s.charges.enforced
	s.License, s.KeyID, s.Plan = enforced.License, enforced.KeyID(), s.upstreamPlan()
}

func expiry(lic *verify.License) string {
	if lic.ExpiresAt.IsZero() {
		return ""
	}
	return lic.ExpiresAt.UTC().Format(time.RFC3339)
}
