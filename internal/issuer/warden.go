package issuer

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

// A Warden is a [Source] whose keys set conditions on each request.
type Warden interface {
	// Authorize decides on a request whose key the source has resolved. It takes
	// nothing that would have to be given back. Its error is a denial.
	Authorize(q *Query, call Call) (Grant, error)
}

// A Call is the request that a [Warden] decides on.
type Call struct {
	// Request may have its body read and put back.
	Request *http.Request
	// Readings are the route package's readings of the path.
	Readings []string
	// Own is set where the gateway itself answers, so that only the key's own
	// conditions apply.
	Own      bool
	Exchange *Exchange
}

// An Exchange is what all wardens on one request share.
type Exchange struct {
	// Header holds the client's X-VAC-* headers, which are off the request.
	Header http.Header
	// Held lists the claims that the request has won.
	Held []cache.Digest
	// Receipt goes to the client, unless it is "".
	Receipt string
}

// A Grant is a warden's leave for one request.
type Grant interface {
	// Hold takes what the request uses up. Its error is a denial.
	Hold(ctx context.Context) error
	// Check returns the error that Hold would, and takes nothing.
	Check(ctx context.Context) error
	// Release gives back what Hold took, unless the grant has settled.
	Release()
	// Settle hears the status of the answer, before the client does, or 0 if the
	// outcome is in doubt. Only the first call counts. The error is for the log.
	Settle(status int) error
	// Review says whether an open stream is still allowed at now. Calls must not overlap.
	Review(now time.Time) error
}

// Claims are names that only one request can hold, through restarts.
type Claims interface {
	// Claim marks name for life, and reports whether it was free.
	Claim(ctx context.Context, name cache.Digest, life time.Duration) (won bool, err error)
	// Claimed reports which of names are taken.
	Claimed(ctx context.Context, names []cache.Digest) ([]bool, error)
	Unclaim(ctx context.Context, name cache.Digest) error
}
