// Package intake bounds the memory that request bodies take where a limit on
// each one's bytes does not: together, with a [BodyLimit], and once they are decoded,
// with [LimitLists].
package intake

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
)

// exemptBytes is how much of each body is not counted, so that many large bodies
// cannot keep the usual ones out.
const exemptBytes = 64 << 10

// ErrFull means that a body exceeded the shared limit, and that a retry may fit.
var ErrFull = errors.New("too many large bodies are under way")

// A BodyLimit is a memory limit that the in-flight bodies of one kind share. It is
// safe for concurrent use.
type BodyLimit struct {
	// Size is in bytes.
	Size int64

	used atomic.Int64
}

// Body returns r's body, whose bytes count from their arrival until r
// ends. A read that fails with [ErrFull] still returns its bytes.
func (m *BodyLimit) Body(r *http.Request) io.Reader { return &body{limit: m, request: r} }

type body struct {
	limit    *BodyLimit
	request  *http.Request
	read     int64
	reserved atomic.Int64
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.request.Body.Read(p)
	b.read += int64(n)
	more := min(int64(n), b.read-exemptBytes)
	if more <= 0 {
		return n, err
	}
	used := b.limit.used.Add(more)
	if b.reserved.Add(more) == more { // the first reservation, or the first since the request ended
		context.AfterFunc(b.request.Context(), func() { b.limit.used.Add(-b.reserved.Swap(0)) })
	}
	if used > b.limit.Size {
		return n, ErrFull
	}
	return n, err
}
