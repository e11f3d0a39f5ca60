package gate

import (
	"net/http"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Gate is one license block. It must not be changed once it serves.
type Gate struct {
	Hub      *state.Hub
	Sources  issuer.Set
	Carriers []credential.Carrier
	// HasTokenSource is set if one of Sources is a [issuer.RequestAuthorizer].
	HasTokenSource bool
	// Public holds the requests that need no key, and Free those that cost nothing.
	Public, Free route.Table
	// Routes numbers the requests that Policy has rules or costs for.
	Routes route.Table
	Policy *policy.Policy
	// MatchOriginal has the rules judge the URL as the client sent it, before any rewrite.
	MatchOriginal bool
	// SharedCache leaves the caching of licensed answers to the upstream.
	SharedCache bool
	// Reporters hear of the uses of Keygen licenses.
	Reporters Reporters
	// Meter names the counters.
	Meter string
	// Vault is set if the block or one of its plans has a sponsor or a budget.
	Vault bool
	// UsagePath is where a license's holder can read its usage, or "".
	UsagePath string
	// Webhooks answer their paths, with no key.
	Webhooks map[string]http.Handler
	// Preflight lets CORS preflights through without a key.
	Preflight bool
	// Statuses replaces the usual status of a code.
	Statuses map[denial.Code]int
	// Show, if set, may answer a denial with a page, and reports whether it did.
	Show func(http.ResponseWriter, *http.Request, *RequestState, *denial.Denial) bool
	// Rules are the policy's rules, for [Gate.Explain].
	Rules []Rule
	// Observe forwards what would be denied, and tells ObserveLog of it.
	Observe    bool
	ObserveLog *zap.Logger
	// HandOver returns a denial as the error instead of writing it.
	HandOver bool
	// StatusOf returns the status with which the server answers an error from [Next].
	StatusOf func(error) int
	Log      *zap.Logger
}

// Next is what stands behind the gate.
type Next interface {
	ServeHTTP(http.ResponseWriter, *http.Request) error
}
