// Package intake bounds the memory that request bodies take where a limit on
// each one's bytes does not: together, with a [Room], and once they are decoded,
// with [LimitLists].
package intake

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
)

// free is how much of each body takes no room, so that a crowd of large bodies
// cannot keep the usual ones out.
const free = 64 << 10

// ErrFull means that a body found no room, and that a later try may.
var ErrFull = errors.New("too many large bodies are under way")

// A Room is shared by the bodies of one kind. It is safe for concurrent use.
type Room struct {
	// Size is in bytes.
	Size int64

	used atomic.Int64
}

// Body returns r's body, which takes room as it arrives and keeps it until r
// ends. A read that fails with [ErrFull] still returns its bytes.
func (m *Room) Body(r *http.Request) io.Reader { return &body{room: m, request: r} }

type body struct {
	room    *Room
	request *http.Request
	read    int64
	taken   atomic.Int64
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.request.Body.Read(p)
	b.read += int64(n)
	more := min(int64(n), b.read-free)
	if more <= 0 {
		return n, err
	}
	used := b.room.used.Add(more)
	if b.taken.Add(more) == more { // the first share, or the first since the request ended
		context.AfterFunc(b.request.Context(), func() { b.room.used.Add(-b.taken.Swap(0)) })
	}
	if used > b.room.Size {
		return n, ErrFull
	}
	return n, err
}
