// Package api serves the management API, through which a vendor's own programs make
// and change licenses. It only translates: every change is a [customers.Service]'s.
// openapi.json describes it. Start from [New].
package api

import (
	_ "embed" // the OpenAPI file
	"errors"
	"fmt"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
)

// origin names the API in the audit log and in events.
const origin = "management API"

//go:embed openapi.json
var spec []byte

// Config is what an [API] is made of.
type Config struct {
	Hub *state.Hub
	// Gates returns every license block. It is called for each request.
	Gates func() []*gate.Gate
	// Token may do everything. ReadToken may only read, and may be "".
	Token, ReadToken string
	Throttle         *bearer.Throttle
	Log              *zap.Logger
	// Now tells when an idempotency key is forgotten.
	Now func() time.Time
}

// An API is safe for concurrent use.
type API struct {
	hub   *state.Hub
	gates func() []*gate.Gate
	guard *bearer.Guard
	// writer is the token that may change things.
	writer bearer.Token
	log    *zap.Logger
	now    func() time.Time
}

// New checks config.
func New(config Config) (*API, error) {
	writer, err := bearer.Parse(config.Token)
	if err != nil {
		return nil, fmt.Errorf("token: %w", err)
	}
	var reader bearer.Token
	if config.ReadToken != "" {
		if reader, err = bearer.Parse(config.ReadToken); err != nil {
			return nil, fmt.Errorf("read_token: %w", err)
		}
	}
	if reader == writer {
		return nil, errors.New("read_token: it is the same as token, so its holder could change licenses; make another")
	}
	guard := bearer.NewGuard(config.Throttle, "license API", writer, reader)
	return &API{hub: config.Hub, gates: config.Gates, guard: guard, writer: writer, log: config.Log, now: config.Now}, nil
}

// Serve answers r, whatever its path. client is the client's IP address.
func (a *API) Serve(w http.ResponseWriter, r *http.Request, client string) {
	if r.ContentLength != 0 {
		// The server also reads the body of a request that is refused.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(readWait)) // without it, the server's own applies
	}
	denial.SkipBody(w, r)
	status, body, err := a.answer(w, r, client)
	if err != nil {
		f := failureOf(err)
		if f.Code == codeUnavailable && r.Context().Err() == nil {
			a.log.Warn("a request to the management API has failed", zap.Error(err))
		}
		status, body = statuses[f.Code], f.body()
	}
	h := w.Header()
	h.Set("Content-Type", "application/json")
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the client has gone
}

// answer finds the route before it checks the token, so that a customer's key
// which strays here does not count as a wrong one.
func (a *API) answer(w http.ResponseWriter, r *http.Request, client string) (status int, body []byte, err error) {
	route, ids, err := findRoute(w, r)
	if err != nil {
		return 0, nil, err
	}
	if route.path == specPath {
		return route.status, spec, nil
	}
	if err := a.authorize(w, r, client, route); err != nil {
		return 0, nil, err
	}
	c, err := readCall(w, r, route, ids)
	if err != nil {
		return 0, nil, err
	}
	handle, ok := a.hub.Enter(r.Context())
	if !ok {
		return 0, nil, state.ErrNotRunning
	}
	defer handle.Leave()
	c.service = customers.Service{Handle: handle, Gates: a.gates(), Origin: origin, ExactIDs: true}
	if c.idempotencyKey == "" || route.readOnly {
		body, err = route.run(r.Context(), c)
		return route.status, body, err
	}
	body, replayed, err := a.newAttempt(c).once(r.Context())
	if replayed {
		w.Header().Set(replayedHeader, "true")
	}
	if errors.Is(err, errInProgress) {
		w.Header().Set("Retry-After", "1")
	}
	return route.status, body, err
}

func (a *API) authorize(w http.ResponseWriter, r *http.Request, client string, route *route) error {
	token, refusal := a.guard.Check(w, r, client)
	switch {
	case refusal != nil && refusal.Status == http.StatusTooManyRequests:
		return &failure{codeRateLimited, refusal.Message}
	case refusal != nil:
		return &failure{codeUnauthorized, refusal.Message}
	case token != a.writer && !route.readOnly:
		return &failure{codeForbidden, "the read_token may only read; send the token"}
	}
	return nil
}
