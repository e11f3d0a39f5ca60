package issuer

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A RequestAuthorizer is a [Source] whose keys are tokens, which set conditions on each request.
type RequestAuthorizer interface {
	// Authorize decides on a request whose key the source has resolved. It takes
	// nothing that would have to be given back. Its error is a denial.
	Authorize(q *Query, request AuthRequest) (Grant, error)
}

// An AuthRequest is the request that a [RequestAuthorizer] decides on.
type AuthRequest struct {
	// Request may have its body read and put back.
	Request *http.Request
	// PathVariants is what route.Variants gives for Request.
	PathVariants []string
	// Internal is set where the gateway itself answers, so that only the token's
	// own conditions apply.
	Internal bool
	Tokens   *TokenState
	Host     Host
}

// A Host is the running gateway.
type Host interface {
	Secret() []byte
	Locks() store.Locks
	IsRevoked(id string) bool
}

// TokenState is what all authorizers on one request share.
type TokenState struct {
	// Header holds the client's X-VAC-* headers, which are off the request.
	Header http.Header
	// Held lists the locks that the request has taken.
	Held []cache.Digest
	// Receipt goes to the client, unless it is "".
	Receipt string
}

// A Grant is a token's authorization of one request. It must be committed or canceled.
type Grant interface {
	// Reserve takes what the request uses up, unless the request has it already.
	// Its error is a denial.
	Reserve(ctx context.Context) error
	// Check returns the error that Reserve would, and takes nothing.
	Check(ctx context.Context) error
	// Cancel gives back what Reserve took, unless the grant is committed.
	Cancel()
	// Commit gets the response's status before the client does, or 0 if the
	// outcome is unknown. Only the first call counts. The error is for the log.
	Commit(status int) error
	// Recheck says whether an open stream is still allowed at now. Calls must not overlap.
	Recheck(now time.Time) error
}
