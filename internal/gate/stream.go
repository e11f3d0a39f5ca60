package gate

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/streams"
)

var errCut = errors.New("the license no longer allows this stream")

// A stream is a response with no known end, which lasts only while its license
// would still be admitted.
type stream struct {
	passage *passage
	part    *streams.Part
	// cancel is nil where a deadline on the connection does the same.
	cancel context.CancelFunc
	reason atomic.Pointer[denial.Denial]

	mu     sync.Mutex // keeps a cut from touching a connection that has moved on
	closed bool
}

// needsContext reports whether only its context can end r. Other requests are
// spared the cost of one.
func needsContext(r *http.Request) bool { return r.ProtoMajor == 3 || isTwoWay(r) }

func isTwoWay(r *http.Request) bool {
	return r.Header["Upgrade"] != nil || r.Method == http.MethodConnect || denial.IsGRPC(r)
}

func (p *passage) forwardStream(next Next) (err error) {
	ctx, cancel := context.WithCancel(p.r.Context())
	defer cancel()
	p.stream = &stream{passage: p, cancel: cancel}
	if isTwoWay(p.r) {
		p.watch()
	}
	if !denial.IsGRPC(p.r) {
		return next.ServeHTTP(p, p.r.WithContext(ctx))
	}
	// A gRPC client is told why, in place of the proxy's abort.
	defer func() {
		if d := p.stream.reason.Load(); d != nil {
			if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
				panic(cause)
			}
			d.SetGRPC(p.Header(), http.TrailerPrefix)
			err = nil
		}
	}()
	return next.ServeHTTP(p, p.r.WithContext(ctx))
}

func (p *passage) watch() {
	if p.stream == nil {
		p.stream = &stream{passage: p}
	}
	if p.stream.part == nil {
		p.stream.part = p.gate.Hub.Streams.Add(p.stream)
	}
}

// ended makes a source answer from what it knows, without waiting for its issuer.
var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// Review implements [streams.Stream].
func (s *stream) Review(now time.Time) {
	p := s.passage
	q := p.query
	q.Now = now
	_, d := p.judge(ended, &q)
	if d == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	again := s.reason.Swap(d) != nil
	if !again {
		p.gate.Hub.Metrics.StreamsCut.Inc()
	}
	if s.cancel != nil {
		if s.cancel(); !again || p.r.ProtoMajor != 2 {
			return
		}
	}
	// A deadline that has passed makes the server end the request. It also
	// frees a handler that is stuck on a client which does not read.
	control := http.NewResponseController(p.ResponseWriter)
	past := now.Add(-time.Second)
	_, _ = control.SetWriteDeadline(past), control.SetReadDeadline(past) // writes fail in any case
}

func (s *stream) close() {
	if s.part != nil {
		s.part.Remove(s)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
}
