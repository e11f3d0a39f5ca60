// Package bridge serves the HTTP API of Gatewarden's sidecar, for programs that
// ask about a key instead of being proxied. It only translates: every verdict
// is a gate's. Start from [New], and from [ParseFile] for bridge.toml.
package bridge

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	_ "embed" // the OpenAPI file
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/util/peers"
)

// TokenHeader carries the bridge's token.
const TokenHeader = "X-Bridge-Token" //nolint:gosec // a header's name

const (
	// DefaultRate is the requests a second that one address may make.
	DefaultRate = 30
	maxRate     = 1_000_000
	// burstSeconds is the size of an address's bucket, and so the time in which it fills.
	burstSeconds = 3
	// apiVersion is the Gatewarden release whose API this is.
	apiVersion = "0.4.2"
	specPath   = "/.well-known/openapi.json"
)

//go:embed openapi.json
var spec []byte

// A Decider decides on keys. [gate.Gate] is one.
type Decider interface {
	Ask(context.Context, gate.Question) gate.Answer
}

// A Profile is one set of terms that callers can name.
type Profile struct {
	Decider Decider
	// Required is the entitlements that Decider requires, which an approval repeats.
	Required []string
}

// Config is what a [Bridge] is made of.
type Config struct {
	Profiles map[string]Profile
	// Token, if set, must come with each request.
	Token string
	// Rate is the requests a second for each peer address, or 0 for no limit.
	Rate int64
	// Log may be nil.
	Log *zap.Logger
}

// A Bridge is the API. It is safe for concurrent use.
type Bridge struct {
	profiles map[string]Profile
	token    *[sha256.Size]byte // a digest, so that comparing does not tell the length
	limiter  *peers.Limiter
	// warnOfUnknownMembers logs once, and quotes nothing, since a member's name may be a key.
	warnOfUnknownMembers func()
}

// CheckRate reports whether rate can be a [Config.Rate].
func CheckRate(rate int64) error {
	if rate < 0 || rate > maxRate {
		return fmt.Errorf("want from 1 to %d requests a second, or 0 for no limit", maxRate)
	}
	return nil
}

// New checks config.
func New(config Config) (*Bridge, error) {
	if len(config.Profiles) == 0 {
		return nil, errors.New("the bridge has no profile; add one")
	}
	if err := CheckRate(config.Rate); err != nil {
		return nil, fmt.Errorf("rate_limit: %w", err)
	}
	b := &Bridge{profiles: config.Profiles}
	b.warnOfUnknownMembers = sync.OnceFunc(func() {
		cmp.Or(config.Log, zap.NewNop()).Warn("a request to the bridge has members other than profileId, licenseKey and fingerprint; " +
			"they are not checked, so look for a misspelling in the caller")
	})
	if token := config.Token; token != "" {
		if strings.TrimSpace(token) != token || strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r == 0x7f }) {
			return nil, errors.New("token: a header cannot carry a control character, or a space at either end")
		}
		b.token = new(sha256.Sum256([]byte(token)))
	}
	if config.Rate > 0 {
		b.limiter = peers.NewLimiter(burstSeconds*int(config.Rate), burstSeconds*time.Second)
	}
	return b, nil
}

type route struct {
	method string
	serve  func(*Bridge, http.ResponseWriter, *http.Request)
}

var routes = map[string]route{
	specPath:           {http.MethodGet, (*Bridge).serveSpec},
	"/v1/health":       {http.MethodGet, (*Bridge).health},
	"/v1/validate-key": {http.MethodPost, (*Bridge).validateKey},
	"/v1/check-access": {http.MethodPost, (*Bridge).checkAccess},
	"/v1/record-use":   {http.MethodPost, (*Bridge).recordUse},
}

// Serve answers r if its path is one of the API's, and reports whether it was.
func (b *Bridge) Serve(w http.ResponseWriter, r *http.Request) bool {
	route, ours := routes[r.URL.Path]
	guarded := r.URL.Path != specPath
	if !ours {
		return false
	}
	denial.SkipBody(w, r)
	switch {
	case guarded && b.limiter != nil && !b.limiter.Allow(peer(r), time.Now()):
		fail(w, http.StatusTooManyRequests, codeRateLimited, "too many requests from this address; slow down")
	case guarded && !b.authorized(r):
		fail(w, http.StatusUnauthorized, codeUnauthorized, "send the bridge's token in "+TokenHeader)
	case r.Method != route.method && (r.Method != http.MethodHead || route.method != http.MethodGet):
		w.Header().Set("Allow", route.method)
		fail(w, http.StatusMethodNotAllowed, codeBadRequest, "use "+route.method)
	default:
		route.serve(b, w, r)
	}
	return true
}

func (b *Bridge) authorized(r *http.Request) bool {
	if b.token == nil {
		return true
	}
	given := sha256.Sum256([]byte(r.Header.Get(TokenHeader)))
	return subtle.ConstantTimeCompare(given[:], b.token[:]) == 1
}

// peer is the address at the other end of the connection. No header changes it.
func peer(r *http.Request) string {
	host, _, _ := net.SplitHostPort(r.RemoteAddr) // the peers on a Unix socket are all ""
	return host
}

// serveSpec uses Gatewarden's media type. JSON is YAML too, so the file suits
// both that and its name.
func (*Bridge) serveSpec(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = w.Write(spec) // fails only if the client has gone
}

func (b *Bridge) health(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, health{"ok", apiVersion, slices.Sorted(maps.Keys(b.profiles))})
}
