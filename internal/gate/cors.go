package gate

import (
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

const exposedHeaders = "Retry-After, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, " +
	"X-License-Credits, X-License-Overage, WWW-Authenticate, X-Should-Retry, X-VAC-Receipt, Grpc-Status, Grpc-Message"

// exposeHeaders lets a page that may read the answer read the gateway's headers
// too. It grants no origin anything. The name is in lower case, so that it goes out
// as a line of its own and does not cancel a default that `header ?...` gives later.
func (s *RequestState) exposeHeaders(h http.Header, r *http.Request) {
	if r.Header["Origin"] != nil {
		s.values.exposed[0] = exposedHeaders
		if s.vault != nil {
			s.values.exposed[0] = exposedHeaders + ", X-License-Max-Output-Tokens, X-License-Dropped"
		}
		h["access-control-expose-headers"] = s.values.exposed[:]
	}
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}

// ActionHeaders can have an application take a preflight for another kind of request.
var ActionHeaders = []string{"Upgrade", "X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}

// admitsPreflight is false for one whose side effects another proxy would not strip.
func (g *Gate) admitsPreflight(r *http.Request) bool {
	return g.Preflight && isPreflight(r) &&
		(g.NoResponses == nil || !slices.ContainsFunc(ActionHeaders, func(name string) bool { return r.Header[name] != nil }))
}

// stripSideEffects removes all by which r could have the upstream act, not just answer.
func stripSideEffects(r *http.Request) {
	r.Body, r.ContentLength = http.NoBody, 0
	r.TransferEncoding, r.Trailer = nil, nil
	for _, name := range slices.Concat([]string{"Content-Length", "Expect"}, ActionHeaders) {
		delete(r.Header, name)
	}
}

// forwardPreflight asks the upstream about CORS and nothing else. Anyone can
// send a preflight, and some applications answer every method alike.
func forwardPreflight(w http.ResponseWriter, r *http.Request, next Next) error {
	denial.SkipBody(w, r)
	stripSideEffects(r)
	answer := headerRecorder{header: http.Header{}}
	if err := next.ServeHTTP(&answer, r); err != nil {
		return err
	}
	for name, values := range answer.header {
		if strings.HasPrefix(name, "Access-Control-") || name == "Vary" {
			w.Header()[name] = append(w.Header()[name], values...)
		}
	}
	w.WriteHeader(max(answer.status, http.StatusOK))
	return nil
}

// A headerRecorder keeps a response's status and headers, and drops its body.
type headerRecorder struct {
	header http.Header
	status int
}

func (a *headerRecorder) Header() http.Header { return a.header }

func (a *headerRecorder) WriteHeader(status int) {
	if a.status < http.StatusOK {
		a.status = status
	}
}

func (a *headerRecorder) Write(p []byte) (int, error) { return len(p), nil }

func (a *headerRecorder) Flush() {}
