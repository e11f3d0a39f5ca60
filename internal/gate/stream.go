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
	response *response
	shard    *streams.Shard
	// cancel is nil where a deadline on the connection does the same.
	cancel context.CancelFunc
	reason atomic.Pointer[denial.Denial]

	// Once the stream is watched, only rechecks use these.
	license *verify.License // as last seen
	session string          // the browser's, or ""
	logged  bool            // an observing gate has logged that it would cut the stream
	// unansweredSince is when its source last began to have no answer, or zero.
	unansweredSince time.Time

	mu     sync.Mutex // keeps a cut from touching a connection that has moved on
	closed bool
}

// needsContext reports whether only its context can end r. Other requests are
// spared the cost of one.
func needsContext(r *http.Request) bool { return r.ProtoMajor == 3 || isTwoWay(r) }

func isTwoWay(r *http.Request) bool {
	return r.Header["Upgrade"] != nil || r.Method == http.MethodConnect || denial.IsGRPC(r)
}

func (w *response) forwardStream(next Next) (err error) {
	ctx, cancel := context.WithCancel(w.r.Context())
	defer cancel()
	w.stream = &stream{response: w, cancel: cancel}
	if isTwoWay(w.r) {
		w.watch()
	}
	if !denial.IsGRPC(w.r) {
		return next.ServeHTTP(w, w.r.WithContext(ctx))
	}
	// A gRPC client is told why, in place of the proxy's abort.
	defer func() {
		if d := w.cut(); d != nil {
			if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
				panic(cause)
			}
			d.SetGRPC(w.Header(), http.TrailerPrefix)
			err = nil
		}
	}()
	return next.ServeHTTP(w, w.r.WithContext(ctx))
}

func (w *response) watch() {
	if w.stream == nil {
		w.stream = &stream{response: w}
	}
	if w.stream.shard == nil {
		w.stream.license, w.stream.session = w.charge.decision.License, w.state.Browser.ID
		if d := w.charge.decision; d.seat != nil {
			d.seat.streamUser = d.seatUser()
		}
		w.stream.shard = w.charge.decision.hub.Streams.Add(w.stream)
	}
}

// cut returns why the stream was cut, or nil if it was not.
func (w *response) cut() *denial.Denial {
	if w.stream == nil {
		return nil
	}
	return w.stream.reason.Load()
}

// canceled makes a source answer from what it knows, without waiting for its issuer.
var canceled = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// lookupWait is how long a stream goes on while its source has no answer. It
// stands for the wait that a request would make, as when a refresh is late.
const lookupWait = 5 * time.Second

// check returns why the stream must end, or nil.
func (s *stream) check(now time.Time) *denial.Denial {
	if denied := cmp.Or(s.reason.Load(), s.checkSession(now)); denied != nil {
		return denied
	}
	d := s.response.charge.decision.recheck(canceled, now)
	if d.Denial == nil {
		d.Denial = d.keepSeat(now)
	}
	if d.Denial == nil && d.grant != nil {
		if err := d.grant.Recheck(now); err != nil {
			return denial.ForKey(err)
		}
	}
	if d.Denial == nil || d.Denial.Code != denial.ValidationError {
		s.license = cmp.Or(d.License, s.license)
		s.unansweredSince = time.Time{}
		return d.Denial
	}
	if s.unansweredSince.IsZero() {
		s.unansweredSince = now
	}
	wait := lookupWait
	if errors.Is(d.Denial.Cause, online.ErrWithdrawn) { // the issuer has said that the approval is void
		wait = 2 * streams.SweepEvery
	}
	if now.Sub(s.unansweredSince) < wait {
		return d.checkRevokedOrExpired(s.license, nil).Denial
	}
	return d.Denial
}

// Recheck implements [streams.Stream].
func (s *stream) Recheck(now time.Time) {
	w, g := s.response, s.response.charge.decision.gate
	d := s.check(now)
	if d == nil || s.logged {
		return
	}
	if g.Observe {
		s.logged = true
		g.logObserved("would cut a stream", s.license.ID, d)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	again := s.reason.Swap(d) != nil
	if !again {
		g.Hub.Metrics.StreamsCut.Inc()
	}
	if s.cancel != nil {
		s.cancel()
		if !again { // it has until the next recheck to end in good order
			return
		}
	}
	// A deadline that has passed makes the server end the request. It also
	// frees a handler that is stuck on a client which does not read.
	// If one cannot be set, the next write fails all the same.
	past := now.Add(-time.Second)
	_ = http.NewResponseController(innermost(w.ResponseWriter)).SetWriteDeadline(past)
	_ = http.NewResponseController(w.ResponseWriter).SetReadDeadline(past)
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
	if s.shard != nil {
		s.shard.Remove(s)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
}
