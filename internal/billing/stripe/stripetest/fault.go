package stripetest

import (
	"net/http"
	"strings"
	"sync"
)

// A Fault is what goes wrong with a request.
type Fault int

// Go's HTTP client repeats by itself a GET, or a request with an
// Idempotency-Key, whose reused connection closes without a reply.
const (
	// NoFault lets the request through.
	NoFault Fault = iota
	// Down closes the connection, with no effect.
	Down
	// Hang keeps the request until the client leaves or the faults are changed, with no effect.
	Hang
	// RateLimited answers 429, with no effect.
	RateLimited
	// Unavailable answers 503 with no effect, and tells the client not to retry. So
	// a long outage costs a test no time.
	Unavailable
	// ErrorBefore answers 500 with no effect. Its Idempotency-Key replays the 500.
	ErrorBefore
	// ErrorAfter has the effect, and answers 500. Its Idempotency-Key replays the 500.
	ErrorAfter
	// LostReply has the effect, and closes the connection.
	LostReply
)

// Fail gives every request the fault, until [Server.Heal].
func (s *Server) Fail(fault Fault) {
	s.FailWith(func(Request) Fault { return fault })
}

// FailNext gives the fault to the next n requests whose path has this prefix.
func (s *Server) FailNext(n int, pathPrefix string, fault Fault) {
	s.FailWith(func(r Request) Fault {
		if n == 0 || !strings.HasPrefix(r.Path, pathPrefix) {
			return NoFault
		}
		n--
		return fault
	})
}

// FailWith has choose pick each request's fault, in place of any earlier faults.
// It is called under the server's lock, so of the server's methods it may use only Now.
func (s *Server) FailWith(choose func(Request) Fault) {
	defer s.lock()()
	s.faults = choose
	close(s.healed)
	s.healed = make(chan struct{})
}

// Heal ends all faults.
func (s *Server) Heal() { s.FailWith(nil) }

// A Hold keeps back one reply. The request has had its effect, and the reply
// shows the objects as they were then.
type Hold struct {
	// Arrived is closed when the reply is being held.
	Arrived <-chan struct{}

	pathPrefix string
	arrived    chan struct{}
	released   chan struct{}
	release    sync.Once
}

// Hold keeps back the reply to the next request whose path has this prefix.
func (s *Server) Hold(pathPrefix string) *Hold {
	defer s.lock()()
	h := &Hold{pathPrefix: pathPrefix, arrived: make(chan struct{}), released: make(chan struct{})}
	h.Arrived = h.arrived
	s.holds = append(s.holds, h)
	return h
}

// Release lets the reply go.
func (h *Hold) Release() { h.release.Do(func() { close(h.released) }) }

// wait returns when until is closed, the client has left or the test has ended.
func (s *Server) wait(r *http.Request, until <-chan struct{}) {
	select {
	case <-until:
	case <-r.Context().Done():
	case <-s.closing:
	}
}
