// Package console serves the page for support staff and its API, both at whatever
// URL it is given: GET is the page, which holds no data, and POST is the API, which
// needs the token or a session. Start from [New].
package console

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
)

// maxBody has room for a license with all the labels and entitlements that a record takes.
const maxBody = 128 << 10

// origin names the console in the audit log.
const origin = "console"

// Config is what a [Console] is made of.
type Config struct {
	Hub *state.Hub
	// Gates returns the configuration's license blocks. It is first called for a request.
	Gates    func() []*gate.Gate
	Token    string
	Throttle *bearer.Throttle
}

// A Console serves one configuration.
type Console struct {
	hub     *state.Hub
	gates   func() []*gate.Gate
	token   bearer.Token
	guard   *bearer.Guard
	watch   *state.Watch
	surveys surveyCache
}

// New returns a console whose background work ends with ctx.
func New(ctx context.Context, config Config) (*Console, error) {
	token, err := bearer.Parse(config.Token)
	if err != nil {
		return nil, fmt.Errorf("token: %w", err)
	}
	c := &Console{
		hub: config.Hub, gates: config.Gates, watch: config.Hub.Watch(),
		token: token, guard: bearer.NewGuard(config.Throttle, "license console", token),
	}
	c.surveys.scan = func() (*survey, error) {
		hub, ok := c.hub.Enter(ctx)
		if !ok {
			return nil, state.ErrNotRunning
		}
		defer hub.Leave()
		return takeSurvey(ctx, c.service(hub), time.Now())
	}
	return c, nil
}

func (c *Console) service(hub *state.Handle) customers.Service {
	return customers.Service{Handle: hub, Gates: c.gates(), Origin: origin}
}

// Serve answers r, which comes from the IP address client.
func (c *Console) Serve(w http.ResponseWriter, r *http.Request, client string) {
	h := w.Header()
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("X-Content-Type-Options", "nosniff")
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		h.Set("Content-Type", "text/html; charset=utf-8")
		_, _ = io.WriteString(w, page) // fails only if the client has left
	case http.MethodPost:
		c.serveAPI(w, r, client)
	default:
		h.Set("Allow", "GET, HEAD, POST")
		refuse(w, http.StatusMethodNotAllowed, "the console takes GET for its page and POST for its API")
	}
}

// A call is one POST. What it asks is all in its body, and so stays out of the
// access log, because people paste keys into search boxes.
type call struct {
	w       http.ResponseWriter
	r       *http.Request
	service customers.Service
	// session is nil if the call has the token.
	session *session
	action  string
	basis   customers.Basis
	// fields is the body without its action and its basis.
	fields []byte
}

// actions write the answer, unless they return an error.
var actions = map[string]func(*Console, *call) error{
	"sign_in":  (*Console).signIn,
	"sign_out": (*Console).signOut,
	"gateway":  (*Console).describeGateway,
	"overview": (*Console).overview,
	"list":     (*Console).list,
	"export":   (*Console).export,
	"license":  (*Console).license,
	"revoke":   (*Console).license,
	"restore":  (*Console).license,

	customers.CreateCall.Name:    (*Console).relay,
	customers.SetCall.Name:       (*Console).relay,
	customers.SuspendCall.Name:   (*Console).relay,
	customers.ResumeCall.Name:    (*Console).relay,
	customers.ForgetCall.Name:    (*Console).relay,
	customers.CreditCall.Name:    (*Console).relay,
	customers.WithdrawCall.Name:  (*Console).relay,
	customers.FreeSeatCall.Name:  (*Console).relay,
	customers.LinkCall.Name:      (*Console).relay,
	customers.AddKeyCall.Name:    (*Console).relay,
	customers.RevokeKeyCall.Name: (*Console).relay,
	customers.RotateKeyCall.Name: (*Console).relay,
}

func (c *Console) serveAPI(w http.ResponseWriter, r *http.Request, client string) {
	hasSession := r.Header.Get(tabHeader) != ""
	if !hasSession {
		if _, refusal := c.guard.Check(w, r, client); refusal != nil {
			refuse(w, refusal.Status, refusal.Message)
			return
		}
	}
	hub, ok := c.hub.Enter(r.Context())
	if !ok {
		refuse(w, http.StatusServiceUnavailable, state.ErrNotRunning.Error())
		return
	}
	in := &call{w: w, r: r}
	if hasSession {
		in.session = c.sessions(hub).find(r, r.Header.Get(tabHeader))
	}
	hub.Leave() // a slow body must not keep the hub open
	if hasSession && in.session == nil {
		w.Header().Set("WWW-Authenticate", `Bearer realm="license console"`)
		refuse(w, http.StatusUnauthorized, "the session has ended; sign in again")
		return
	}
	if err := c.run(in); err != nil {
		refuse(w, customers.StatusOf(err), err.Error())
	}
}

func (c *Console) run(in *call) error {
	if err := in.read(); err != nil {
		return err
	}
	action := actions[in.action]
	if action == nil {
		return badRequest(errors.New("action: choose one of " + strings.Join(slices.Sorted(maps.Keys(actions)), ", ")))
	}
	hub, ok := c.hub.Enter(in.r.Context())
	if !ok {
		return state.ErrNotRunning
	}
	defer hub.Leave()
	in.service = c.service(hub)
	in.service.Basis = in.basis
	return action(c, in)
}

var errBody = badRequest(fmt.Errorf(`want JSON of up to %d KiB, such as {"action":"license","license_id":"<id>"}`, maxBody>>10))

func (in *call) read() (err error) {
	var fields map[string]json.RawMessage
	if json.NewDecoder(http.MaxBytesReader(in.w, in.r.Body, maxBody)).Decode(&fields) != nil {
		return errBody
	}
	for name, value := range fields {
		if !strings.EqualFold(name, "action") {
			continue
		}
		if json.Unmarshal(value, &in.action) != nil {
			return errBody
		}
		delete(fields, name)
	}
	if in.basis, err = customers.Decode[customers.Basis](fields["basis"]); err != nil {
		return err
	}
	delete(fields, "basis")
	in.fields, err = json.Marshal(fields)
	return err
}

// relay makes the service's call that has the action's name.
func (*Console) relay(in *call) error {
	out, err := in.service.Do(in.r.Context(), in.action, in.fields)
	if err != nil {
		return err
	}
	return answer(in.w, json.RawMessage(out))
}

func badRequest(err error) error { return &customers.Error{Status: http.StatusBadRequest, Err: err} }

func refuse(w http.ResponseWriter, status int, message string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": message}) // fails only if the client has left
}

func answer[Body any](w http.ResponseWriter, body Body) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(append(text, '\n')) // fails only if the client has left
	return nil
}
