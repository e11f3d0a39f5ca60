// Package gate is the request path of one license block. A request goes through
// three steps, which know nothing of their callers:
//
//   - [Gate.Decide] checks the key, the issuer, the record, revocation and the policy, and charges nothing.
//   - [Charges.Reserve] takes the request's cost under all of its limits, or under none.
//   - [Charge.Commit] records what the response has cost, or [Charge.Cancel] gives all back.
//
// The callers are [Gate.Serve] for the proxy, [Gate.Explain] for a dry run, and
// [Gate.Ask] for a key that comes with no request. On an error route,
// [RequestState.ServeStandby] reserves a refunded request again. Start from [Gate.Serve].
//
// Below this package, credential takes the key off a request, and route matches
// a request to the rules. Beside it, site keeps a site license's file.
package gate

import (
	"net/http"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Gate is one license block. It must not be changed once it serves.
type Gate struct {
	Hub     *state.Hub
	Sources issuer.Set
	// Scopes says which licenses Sources are for.
	Scopes   []Scope
	Carriers []credential.Carrier
	// Site, if set, has the key of every request. Carriers then only name what to remove.
	Site *Site
	// Seats is nil for a block that counts none.
	Seats *Seats
	// HasTokenSource is set if one of Sources is an [issuer.RequestAuthorizer].
	HasTokenSource bool
	// Public holds the requests that need no key, and Free those that cost nothing.
	Public, Free route.Table
	// Routes numbers the requests that Policy has rules or costs for.
	Routes route.Table
	Policy *policy.Policy
	// Refunds are the statuses that cost nothing.
	Refunds Refunds
	// MatchOriginal has the rules match the URL as the client sent it, before any rewrite.
	MatchOriginal bool
	// SharedCache leaves the caching of licensed responses to the upstream.
	SharedCache bool
	// Reporters pass the uses on an external counter to its issuer.
	Reporters []issuer.Reporter
	// Meter names the counters.
	Meter string
	// Siblings are the policies of the other blocks on the meter; see [Link].
	Siblings []*policy.Policy
	// WarnAt has the percents of a quota at which an event is raised.
	WarnAt meter.Thresholds
	// Vault is set if the block or one of its plans has an option for the vault.
	Vault bool
	// Named has the sponsors and the models of the block and its plans.
	Named vaultapi.Named
	// UsagePath is where a license's holder can read its usage, or "".
	UsagePath string
	// Account is nil for a block with no account page.
	Account *Account
	// Webhooks answer their paths, with no key.
	Webhooks map[string]http.Handler
	// Preflight lets CORS preflights through without a key.
	Preflight bool
	// Statuses replaces the usual status of a code.
	Statuses map[denial.Code]int
	// Show, if set, may answer a denial with a page, and reports whether it did.
	Show func(http.ResponseWriter, *http.Request, *RequestState, *denial.Denial) bool
	// NoteCookies, if set, sees the header of each answer that goes to a browser, before it is sent.
	NoteCookies func(http.Header, *http.Request, *RequestState)
	// ServeKeyless, if set, may answer a request that has no key, and reports whether it did.
	ServeKeyless func(http.ResponseWriter, *http.Request, *RequestState, Next) bool
	// WriteLLMDenial may answer the denial of a request for the vault in its
	// provider's error format, and reports whether it did.
	WriteLLMDenial func(http.ResponseWriter, *http.Request, *denial.Denial) bool
	// Rules are the policy's rules, for [Gate.Explain].
	Rules []Rule
	// NoResponses is set for a gate that answers another proxy, and so sees no response.
	NoResponses *Unenforced
	// Observe forwards what would be denied, and logs it to ObserveLog.
	Observe    bool
	ObserveLog *zap.Logger
	// ReturnDenials returns a denial as the error instead of writing it.
	ReturnDenials bool
	// StatusOf returns the status with which the server answers an error from [Next].
	StatusOf func(error) int
	Log      *zap.Logger

	// See [Gate.AddReportedCost]. costHeaders has each of their names once.
	reportedCosts map[policy.Route][]*reportedCost
	costHeaders   []string

	vaultRoutes atomic.Pointer[[]VaultRoute]
}

// A Scope is the licenses that one source accepts.
type Scope struct {
	// Source is as in [verify.License].
	Source string
	// Products are as the operator spelled them. Nil accepts all.
	Products []string
	// Online is set if an issuer's server decides.
	Online bool
}

// Next is the handler behind the gate.
type Next interface {
	ServeHTTP(http.ResponseWriter, *http.Request) error
}
