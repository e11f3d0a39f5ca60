// Package admin is the routes under /license/ on Caddy's admin endpoint, and the
// messages that the commands exchange with them. Start from [Routes].
//
// Each subject has a file of its own and its lines in [routes]. Caddy logs each
// request's URL and headers and each error, so no error quotes its input.
package admin

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/report"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/intake"
)

var routes = map[string]methods{
	RevokePath:      {http.MethodPost: Gateway.revoke},
	RestorePath:     {http.MethodPost: Gateway.restore},
	RevokedPath:     {http.MethodGet: Gateway.listRevoked},
	UsagePath:       {http.MethodGet: Gateway.usage, http.MethodPost: Gateway.usage},
	AuditPath:       {http.MethodGet: Gateway.audit, http.MethodPost: Gateway.audit},
	BackupPath:      {http.MethodPost: Gateway.backup},
	SecretPath:      {http.MethodPost: Gateway.secret},
	MigratePath:     {http.MethodPost: Gateway.migrate},
	ExplainPath:     {http.MethodPost: Gateway.explain},
	StripeCheckPath: {http.MethodPost: Gateway.checkStripe},
	StatusPath:      {http.MethodGet: Gateway.status},
	CustomersPath:   {http.MethodPost: Gateway.customers},
	ReportPath:      {http.MethodPost: Gateway.siteReport},
	UpgradePath:     {http.MethodGet: Gateway.running, http.MethodPost: Gateway.upgrade},
	ExportPath:      {http.MethodPost: Gateway.export},
}

// methods has a route's handlers. The hub stays open while one runs.
type methods map[string]func(Gateway, http.ResponseWriter, *http.Request) error

// A Gateway is what the routes need of the running configuration.
type Gateway struct {
	Hub *state.Hub
	// Gates is every license block and bridge profile.
	Gates []*gate.Gate
	// Reporters has one for each `report`.
	Reporters []*report.Reporter
	// handle is set while a route's handler runs.
	handle *state.Handle
	// SecretInConfig is set if the secret is not the one in the data directory.
	SecretInConfig bool
	// Grace returns how long open responses get when the process stops.
	Grace func() time.Duration
	// Explain follows r, which carries key, through the server that listens at r's port.
	Explain func(r *http.Request, key string) (Explanation, error)
	// Blocks lists the license blocks and bridge profiles.
	Blocks func() []Block
}

// Routes returns all routes. They call active for each request.
func Routes(active func() (Gateway, error)) (all []caddy.AdminRoute) {
	for path, handlers := range routes {
		serve := func(w http.ResponseWriter, r *http.Request) error { return handlers.serve(active, w, r) }
		all = append(all, caddy.AdminRoute{Pattern: path, Handler: caddy.AdminHandlerFunc(serve)})
	}
	return all
}

func (m methods) serve(active func() (Gateway, error), w http.ResponseWriter, r *http.Request) error {
	handler := m[r.Method]
	if handler == nil {
		allowed := slices.Sorted(maps.Keys(m))
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return refuse(http.StatusMethodNotAllowed, errors.New("use "+strings.Join(allowed, " or ")))
	}
	g, err := active()
	if errors.Is(err, caddy.ErrNotConfigured) {
		return refuse(http.StatusConflict, errors.New("this server's configuration has no license block; check that it is the server you mean"))
	} else if err != nil {
		return err
	}
	var ok bool
	if g.handle, ok = g.Hub.Enter(r.Context()); !ok {
		return ErrStarting
	}
	defer g.handle.Leave()
	w.Header().Set("Cache-Control", "no-store")
	return handler(g, w, r)
}

// ErrStarting is the answer while no configuration is in effect.
var ErrStarting = refuse(http.StatusServiceUnavailable, errors.New("the gateway is starting or stopping; try again"))

// refuse gives err a status. Any other error of a handler is a 500.
func refuse(status int, err error) error { return caddy.APIError{HTTPStatus: status, Err: err} }

// MaxBody bounds a request's body, in bytes.
const MaxBody = 64 << 20

// maxItems bounds a list in a body, other than one of ids.
const maxItems = 1000

// readJSON reads the request's body, whose shape the error shows by example.
func readJSON[Body any](w http.ResponseWriter, r *http.Request, example string) (Body, error) {
	return readLongJSON[Body](w, r, maxItems, example)
}

// readLongJSON is [readJSON] for a body whose lists may have up to most items.
func readLongJSON[Body any](w http.ResponseWriter, r *http.Request, most int, example string) (body Body, err error) {
	in := json.NewDecoder(intake.LimitLists(http.MaxBytesReader(w, r.Body, MaxBody), most))
	in.DisallowUnknownFields()
	switch err := in.Decode(&body); {
	case errors.Is(err, intake.ErrLongList):
		return body, refuse(http.StatusBadRequest, fmt.Errorf("a list in the body has at most %d items", most))
	case err != nil || in.More():
		return body, refuse(http.StatusBadRequest, fmt.Errorf("the body must be JSON of up to %d MiB, such as %s", MaxBody>>20, example))
	}
	return body, nil
}

// writeLines answers with one JSON item on each line: those that list emits, and the one that it returns.
func writeLines[Item any](w http.ResponseWriter, list func(emit func(Item) error) (last Item)) error {
	w.Header().Set("Content-Type", "application/x-ndjson")
	buffer := bufio.NewWriterSize(w, 64<<10)
	out := json.NewEncoder(buffer)
	last := list(func(item Item) error { return out.Encode(item) })
	_, _ = out.Encode(last), buffer.Flush() // they fail only if the client has left
	return nil
}

func writeJSON[Body any](w http.ResponseWriter, body Body) error {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has left
	return nil
}
