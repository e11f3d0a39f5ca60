package issuer

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

// A RequestAuthorizer is a [Source] whose keys set conditions on each request.
type RequestAuthorizer interface {
	// Authorize decides on a request whose key the source has resolved. It takes
	// nothing that would have to be given back. Its error is a denial.
	Authorize(q *Query, call AuthRequest) (Grant, error)
}

// A AuthRequest is the request that a [RequestAuthorizer] decides on.
type AuthRequest struct {
	// Request may have its body read and put back.
	Request *http.Request
	// PathVariants are the route package's readings of the path.
	PathVariants []string
	// Internal is set where the gateway itself answers, so that only the key's own
	// conditions apply.
	Internal bool
	Tokens   *TokenState
}

// An TokenState is what all wardens on one request share.
type TokenState struct {
	// Header holds the client's X-VAC-* headers, which are off the request.
	Header http.Header
	// Held lists the claims that the request has won.
	Held []cache.Digest
	// Receipt goes to the client, unless it is "".
	Receipt string
}

// A Grant is a warden's leave for one request.
type Grant interface {
	// Reserve takes what the request uses up. Its error is a denial.
	Reserve(ctx context.Context) error
	// Check returns the error that Hold would, and takes nothing.
	Check(ctx context.Context) error
	// Cancel gives back what Hold took, unless the grant has settled.
	Cancel()
	// Commit hears the status of the answer, before the client does, or 0 if the
	// outcome is in doubt. Only the first call counts. The error is for the log.
	Commit(status int) error
	// Review says whether an open stream is still allowed at now. Calls must not overlap.
	Review(now time.Time) error
}

// Locks are names that only one request can hold, through restarts.
type Locks interface {
	// TryLock marks name for life, and reports whether it was free.
	TryLock(ctx context.Context, name cache.Digest, life time.Duration) (won bool, err error)
	// Locked reports which of names are taken.
	Locked(ctx context.Context, names []cache.Digest) ([]bool, error)
	Unlock(ctx context.Context, name cache.Digest) error
}
