package gate

import (
	"net/http"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

const exposedHeaders = "Retry-After, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, " +
	"WWW-Authenticate, X-Should-Retry, X-VAC-Receipt, Grpc-Status, Grpc-Message"

// exposeHeaders lets a page that may read the answer read the gateway's headers
// too. It grants no origin anything. The name is in lower case, so that it goes out
// as a line of its own and does not cancel a default that `header ?...` gives later.
func (v *RequestState) exposeHeaders(h http.Header, r *http.Request) {
	if r.Header["Origin"] != nil {
		v.exposed[0] = exposedHeaders
		h["access-control-expose-headers"] = v.exposed[:]
	}
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}

// stripToQuestion removes all by which r could have the upstream act, not just answer.
func stripToQuestion(r *http.Request) {
	r.Body, r.ContentLength, r.TransferEncoding, r.Trailer = http.NoBody, 0, nil, nil
	for _, name := range []string{"Content-Length", "Expect", "Upgrade", "X-Http-Method-Override", "X-Http-Method", "X-Method-Override"} {
		delete(r.Header, name)
	}
}

// forwardPreflight asks the upstream about CORS and nothing else. Anyone can
// send a preflight, and some applications answer every method alike.
func forwardPreflight(w http.ResponseWriter, r *http.Request, next Next) error {
	denial.SkipBody(w, r)
	stripToQuestion(r)
	answer := preflightAnswer{header: http.Header{}}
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

type preflightAnswer struct {
	header http.Header
	status int
}

func (a *preflightAnswer) Header() http.Header { return a.header }

func (a *preflightAnswer) WriteHeader(status int) {
	if a.status < http.StatusOK {
		a.status = status
	}
}

func (a *preflightAnswer) Write(p []byte) (int, error) { return len(p), nil }

func (a *preflightAnswer) Flush() {}
