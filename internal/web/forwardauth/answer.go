package forwardauth

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
)

const (
	// decisionHeader is on every answer that admits, and on no other.
	decisionHeader = "X-License-Decision"
	// uriHeader has the path and query without the key.
	uriHeader    = "X-License-Uri"
	statusHeader = "X-License-Status"
	errorHeader  = "X-License-Error"

	// envoyUnavailable stands for a 5xx, which Envoy takes for an outage and may be set to admit.
	envoyUnavailable = http.StatusFailedDependency
)

// An Endpoint answers one proxy for one gate. It must not be changed once it serves.
type Endpoint struct {
	Dialect Dialect
	Gate    *gate.Gate

	// keyHeaders are those that the gate may take a key out of.
	keyHeaders []string
	// keyParameters are the same in the query.
	keyParameters []string
	replays       replays
}

// New returns the endpoint of a gate that has its carriers.
func New(dialect Dialect, g *gate.Gate) *Endpoint {
	e := &Endpoint{Dialect: dialect, Gate: g, replays: replays{hub: g.Hub}}
	if g.Account != nil || g.NoteCookies != nil || g.Seats != nil { // the gateway has cookies of its own
		e.keyHeaders = []string{"Cookie"}
	}
	for _, c := range g.Carriers {
		name := c.Name
		switch c.Kind { //nolint:exhaustive // a header has its name, and a subprotocol is refused
		case credential.Bearer, credential.Basic:
			name = "Authorization"
		case credential.Cookie:
			name = "Cookie"
		case credential.Query:
			name, e.keyParameters = "Referer", append(e.keyParameters, c.Name)
		}
		if !slices.Contains(e.keyHeaders, name) {
			e.keyHeaders = append(e.keyHeaders, name)
		}
	}
	return e
}

// An Answer is the client's side of the gate, and also the application behind it. The
// request is admitted only if it gets to [Answer.ServeHTTP]. [Answer.Finish] must follow.
type Answer struct {
	endpoint *Endpoint
	w        http.ResponseWriter
	// admitted is the request as the application is to get it, or nil.
	admitted *http.Request
	// wantsReplay is set if nginx will fetch a refusal; see [replays].
	wantsReplay bool
	status      int
	body        []byte
}

// Answer begins the answer to the question r, before the gate has cleaned it.
func (e *Endpoint) Answer(w http.ResponseWriter, r *http.Request) *Answer {
	return &Answer{endpoint: e, w: w, wantsReplay: e.Dialect == Nginx && r.Header[replayHeader] != nil}
}

// ServeHTTP implements [gate.Next].
func (a *Answer) ServeHTTP(_ http.ResponseWriter, r *http.Request) error {
	a.admitted = r
	return nil
}

// Header implements [http.ResponseWriter].
func (a *Answer) Header() http.Header { return a.w.Header() }

// WriteHeader implements [http.ResponseWriter].
func (a *Answer) WriteHeader(status int) { a.status = cmp.Or(a.status, status) }

// Write implements [http.ResponseWriter].
func (a *Answer) Write(data []byte) (int, error) {
	a.body = append(a.body, data...)
	return len(data), nil
}

// Finish tells the proxy the verdict.
func (a *Answer) Finish(r *http.Request, s *gate.RequestState) {
	if a.admitted != nil && s.Denial == nil {
		a.admit(s)
		return
	}
	h, status := a.w.Header(), cmp.Or(a.status, http.StatusOK)
	if s.Denial != nil && status < http.StatusMultipleChoices { // in gRPC's terms
		status = s.Denial.Status
	}
	switch dialect := a.endpoint.Dialect; {
	case dialect == Nginx:
		a.refuseToNginx(r, cmp.Or(s.Denial, errNeedsReplay), status)
		return
	case status < http.StatusMultipleChoices: // a page for a person, such as a notice
		status = http.StatusForbidden
	case dialect == Envoy && status >= http.StatusInternalServerError:
		h.Set(statusHeader, strconv.Itoa(status))
		status = envoyUnavailable
	}
	a.w.WriteHeader(status)
	_, _ = a.w.Write(a.body) // fails only if the proxy has gone
}

func (a *Answer) admit(s *gate.RequestState) {
	e, h, request := a.endpoint, a.w.Header(), a.admitted.Header
	delete(h, "Server") // no proxy passes it on, and each would parse it
	var removed []string
	for _, names := range [...][]string{gate.UpstreamHeaders, e.keyHeaders} {
		for _, name := range names {
			switch values := request[name]; {
			case len(values) > 1 && name == "Cookie":
				h[name] = []string{strings.Join(values, "; ")}
			case values != nil:
				h[name] = values
			case e.Dialect == Envoy:
				removed = append(removed, strings.ToLower(name))
			}
		}
	}
	if removed != nil {
		h["X-Envoy-Auth-Headers-To-Remove"] = []string{strings.Join(removed, ", ")}
	}
	if e.keyParameters != nil {
		h[uriHeader] = []string{a.admitted.URL.RequestURI()}
	}
	if cookies := h["Set-Cookie"]; len(cookies) > 1 { // a proxy's variable holds one; the next request gets the next
		h["Set-Cookie"] = cookies[:1]
	}
	h[decisionHeader] = []string{string(s.Outcome)}
	a.w.WriteHeader(http.StatusOK)
}

var errNeedsReplay = denial.New(denial.BadRequest,
	"the gateway has a page for this request, which this proxy is not set to show; `tollgate license proxy-config` prints its configuration")

// refuseToNginx sends no body, since nginx would drop it and the connection with it.
func (a *Answer) refuseToNginx(r *http.Request, d *denial.Denial, status int) {
	h, verdict := a.w.Header(), http.StatusForbidden
	if a.wantsReplay {
		connection := h["Connection"] // it is about this hop
		delete(h, "Connection")
		sealed, ok := a.endpoint.replays.seal(r.Context(), replay{Status: status, Header: h, Body: string(a.body)}, d)
		if !ok {
			verdict = http.StatusServiceUnavailable
		}
		clear(h)
		h["Connection"] = connection
		h.Set(replayHeader, sealed)
	} else if status == http.StatusUnauthorized {
		verdict = status
	}
	h.Set(statusHeader, strconv.Itoa(max(status, d.Status)))
	h.Set(errorHeader, strings.TrimSpace(string(d.JSON())))
	a.w.WriteHeader(verdict)
}
