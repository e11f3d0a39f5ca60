package gate

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/state/streams"
	"github.com/tollgate-gateway/tollgate/verify"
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

	// Once the stream is watched, only reviews use these.
	license *verify.License // as last seen
	noted   bool            // an observing gate has said that it would cut the stream
	doubted time.Time       // since when its source has had no answer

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
		if d := p.cut(); d != nil {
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
		p.stream.license = p.visit.License
		p.stream.part = p.gate.Hub.Streams.Add(p.stream)
	}
}

// cut returns why the stream was cut, or nil if it was not.
func (p *passage) cut() *denial.Denial {
	if p.stream == nil {
		return nil
	}
	return p.stream.reason.Load()
}

// ended makes a source answer from what it knows, without waiting for its issuer.
var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// lookupWait is how long a stream goes on while its source has no answer. It
// stands for the wait that a request would make, as when a refresh is late.
const lookupWait = 5 * time.Second

// verdict returns why the stream must end, or nil.
func (s *stream) verdict(now time.Time) *denial.Denial {
	p := s.passage
	if d := s.reason.Load(); d != nil {
		return d
	}
	q := p.query
	q.Now = now
	lic, _, d := p.judge(ended, &q)
	if d == nil && p.grant != nil {
		if err := p.grant.Review(now); err != nil {
			return denial.ForKey(err)
		}
	}
	if d == nil || d.Code != denial.ValidationError {
		s.license, s.doubted = cmp.Or(lic, s.license), time.Time{}
		return d
	}
	if s.doubted.IsZero() {
		s.doubted = now
	}
	wait := lookupWait
	if errors.Is(d.Cause, online.ErrWithdrawn) { // the issuer has said that the approval is void
		wait = 2 * streams.SweepEvery
	}
	if now.Sub(s.doubted) < wait {
		return p.gate.lapsed(s.license, &q)
	}
	return d
}

// Review implements [streams.Stream].
func (s *stream) Review(now time.Time) {
	p := s.passage
	d := s.verdict(now)
	if d == nil || s.noted {
		return
	}
	if p.gate.Observe {
		s.noted = true
		p.gate.noteObserved("would cut a stream", s.license.ID, d)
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
		if s.cancel(); !again { // it has until the next review to end in good order
			return
		}
	}
	// A deadline that has passed makes the server end the request. It also
	// frees a handler that is stuck on a client which does not read.
	// If one cannot be set, the next write fails all the same.
	past := now.Add(-time.Second)
	_ = http.NewResponseController(innermost(p.ResponseWriter)).SetWriteDeadline(past)
	_ = http.NewResponseController(p.ResponseWriter).SetReadDeadline(past)
}

// innermost returns the server's own writer. Caddy's wrapper for idle timeouts
// takes a write deadline only from the goroutine that writes.
func innermost(w http.ResponseWriter) http.ResponseWriter {
	for {
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return w
		}
		w = wrapper.Unwrap()
	}
}

func (s *stream) close() {
	if s.part != nil {
		s.part.Remove(s)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
}
