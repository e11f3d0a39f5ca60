package keygentest

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"time"

	"github.com/google/uuid"
)

// A request is one call to the API. Endpoints run with s.mu held.
type request struct {
	*http.Request
	body []byte
	now  time.Time

	endpoint endpoint
	version  string
	bearer   *bearer // nil with no credentials
}

type endpoint func(*request) *reply

// ServeHTTP makes an endpoint a handler, so that a ServeMux can choose it.
func (e endpoint) ServeHTTP(w http.ResponseWriter, _ *http.Request) { w.(*choice).endpoint = e }

type choice struct {
	http.ResponseWriter
	endpoint endpoint
}

func (s *Server) newRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	for _, root := range []string{"/v1", "/v1/accounts/{account}"} {
		mux.Handle("POST "+root+"/licenses/actions/validate-key", endpoint(s.validateKey))
		mux.Handle("GET "+root+"/licenses/{license}/entitlements", endpoint(s.listEntitlements))
		mux.Handle("GET "+root+"/licenses/{license}", endpoint(s.showLicense))
		mux.Handle("POST "+root+"/licenses/{license}/actions/increment-usage", endpoint(s.incrementUsage))
	}
	return mux
}

// answer is what lies in front of Keygen's application. Nothing here is signed.
func (s *Server) answer(req *request) *reply {
	switch last := s.answered[req.RequestURI]; {
	case s.fault == Replay && last != nil:
		return last
	case s.fault == Replay, s.fault == ServerError:
		return failure(http.StatusServiceUnavailable, "", "request timed out")
	case s.fault == RateLimited:
		return s.tooManyRequests(30 * time.Second)
	case s.fault == StaleDate:
		req.now = req.now.Add(-10 * time.Minute)
	}
	limits, wait := s.throttle.take(req.Header.Get("Authorization"), req.now)
	chosen := &choice{ResponseWriter: httptest.NewRecorder()}
	s.routes.ServeHTTP(chosen, req.Request)
	req.endpoint = chosen.endpoint

	var r *reply
	switch account := cmp.Or(req.PathValue("account"), s.Account); {
	case wait > 0:
		r = s.tooManyRequests(wait)
	case req.endpoint == nil, account != s.Account && account != s.Slug:
		r = failure(http.StatusNotFound, "NOT_FOUND", "the requested endpoint or account was not found")
	case len(req.body) > 0 && !json.Valid(req.body):
		r = failure(http.StatusBadRequest, "JSON_INVALID", "the request could not be completed because it contains invalid JSON")
	case !acceptSignature.MatchString(req.Header.Get("Keygen-Accept-Signature")):
		r = failure(http.StatusBadRequest, "", "the signature algorithm is not supported")
	default:
		r = s.application(req)
		r.header.Set("Keygen-Version", req.version)
		s.signReply(req, r)
	}
	maps.Copy(r.header, limits)
	if s.fault == Healthy && r.status == http.StatusOK {
		s.answered[req.RequestURI] = r
	}
	return r
}

var knownVersion = regexp.MustCompile(`^1\.[0-8]$`)

// pinnedVersion applies without Keygen-Version. It is old, so that a client
// which forgets the header finds out.
const pinnedVersion = "1.1"

// application answers once the account is known, so its errors are signed too.
func (s *Server) application(req *request) *reply {
	req.version = strings.TrimPrefix(cmp.Or(req.Header.Get("Keygen-Version"), pinnedVersion), "v")
	switch {
	case !knownVersion.MatchString(req.version):
		req.version = pinnedVersion
		return failure(http.StatusBadRequest, "INVALID_API_VERSION", "unsupported API version requested")
	case req.environment() != "" && !s.hasEnvironment(req.environment()):
		return failure(http.StatusBadRequest, "ENVIRONMENT_INVALID", "environment is invalid")
	case s.fault == QuotaSpent:
		return failure(http.StatusPaymentRequired, "", "daily API request limit has been exceeded for your account")
	}
	if refusal := s.authenticate(req); refusal != nil {
		return refusal
	}
	return req.endpoint(req)
}

func (req *request) environment() string {
	return cmp.Or(req.Header.Get("Keygen-Environment"), req.URL.Query().Get("environment"))
}

func (s *Server) hasEnvironment(code string) bool {
	for _, l := range s.licenses {
		if l.Environment == code {
			return true
		}
	}
	return false
}

type reply struct {
	status int
	header http.Header
	body   []byte
}

func newReply[Document any](status int, doc Document) *reply {
	body, _ := json.Marshal(doc) // every document is made of plain types
	return &reply{status, http.Header{
		"Content-Type":  {"application/vnd.api+json; charset=utf-8"},
		"Cache-Control": {"no-transform, no-store, max-age=0"},
	}, body}
}

func failure(status int, code, detail string) *reply {
	type problem struct {
		Title  string `json:"title"`
		Detail string `json:"detail"`
		Code   string `json:"code,omitempty"`
	}
	return newReply(status, struct {
		Meta   map[string]string `json:"meta"`
		Errors []problem         `json:"errors"`
	}{map[string]string{"id": uuid.NewString()}, []problem{{http.StatusText(status), detail, code}}})
}
