package keygentest

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"
)

// A Fault is a way in which every request goes wrong.
type Fault int

// The faults.
const (
	// Healthy is no fault.
	Healthy Fault = iota
	// Hang holds each request until the client gives up or the fault changes.
	Hang
	// ServerError answers with an unsigned 503.
	ServerError
	// RateLimited answers with an unsigned 429 and Retry-After: 30.
	RateLimited
	// QuotaSpent answers with the signed 402 of an account past its daily quota.
	QuotaSpent
	// Unsigned leaves the signature off the true answer.
	Unsigned
	// WrongSignature signs the true answer with another account's key.
	WrongSignature
	// Tampered adds a byte to the body after it was signed.
	Tampered
	// StaleDate dates and signs the answer ten minutes ago.
	StaleDate
	// Replay repeats the last healthy 200 answer for the same path and query,
	// whatever key it was about. With none to repeat, it is [ServerError].
	Replay
)

// SetFault applies f until the next call.
func (s *Server) SetFault(f Fault) { s.change(func() { s.fault = f }) }

// Stop drops every request without an answer, those under way included. The
// server keeps its port and its licenses for [Server.Start].
func (s *Server) Stop() { s.change(func() { s.stopped = true }) }

// Start undoes [Server.Stop].
func (s *Server) Start() { s.change(func() { s.stopped = false }) }

// SetLatency delays each answer by d after it is decided, so a license can
// change while an answer about it is on its way.
func (s *Server) SetLatency(d time.Duration) { s.change(func() { s.latency = d }) }

// SetClockSkew puts the server's clock d ahead of this process's.
func (s *Server) SetClockSkew(d time.Duration) { s.change(func() { s.skew = d }) }

// SetRateLimit allows each credential, and all anonymous callers together, n
// requests in each fixed window. An n of 0, the default, sets no limit.
func (s *Server) SetRateLimit(n int, window time.Duration) {
	s.change(func() { s.throttle = throttle{limit: n, window: window} })
}

func (s *Server) change(apply func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	apply()
	close(s.changed)
	s.changed = make(chan struct{})
}

var errStopped = errors.New("keygentest: the server is stopped")

// hold waits for delay and for as long as the server hangs. The caller holds
// s.mu, which is let go meanwhile.
func (s *Server) hold(ctx context.Context, delay time.Duration) error {
	for end := time.Now().Add(delay); ; {
		var elapsed <-chan time.Time
		switch left := time.Until(end); {
		case s.stopped:
			return errStopped
		case ctx.Err() != nil:
			return ctx.Err()
		case left > 0:
			elapsed = time.After(left)
		case s.fault != Hang:
			return nil
		}
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-elapsed:
		case <-changed:
		case <-ctx.Done():
		}
		s.mu.Lock()
	}
}

type throttle struct {
	limit  int
	window time.Duration
	reset  time.Time
	counts map[string]int // by credential
}

// take counts a request, and returns the headers that report it and how long
// the caller must wait, which is 0 within the limit.
func (t *throttle) take(credential string, now time.Time) (http.Header, time.Duration) {
	h := http.Header{}
	if t.limit == 0 {
		return h, 0
	}
	if !now.Before(t.reset) {
		t.reset, t.counts = now.Truncate(t.window).Add(t.window), map[string]int{}
	}
	t.counts[credential]++
	count := t.counts[credential]
	window := strconv.Itoa(int(t.window.Seconds())) + "s"
	if t.window%time.Minute == 0 {
		window = strconv.Itoa(int(t.window.Minutes())) + "m"
	}
	h.Set("X-RateLimit-Window", window)
	h.Set("X-RateLimit-Count", strconv.Itoa(count))
	h.Set("X-RateLimit-Limit", strconv.Itoa(t.limit))
	h.Set("X-RateLimit-Remaining", strconv.Itoa(max(t.limit-count, 0)))
	h.Set("X-RateLimit-Reset", strconv.FormatInt(t.reset.Unix(), 10))
	if count > t.limit {
		return h, t.reset.Sub(now)
	}
	return h, 0
}

func (s *Server) tooManyRequests(wait time.Duration) *reply {
	s.calls.Throttled++
	r := failure(http.StatusTooManyRequests, "TOO_MANY_REQUESTS", "throttle limit has been reached for your IP address")
	r.header.Set("Retry-After", strconv.Itoa(int((wait+time.Second-1)/time.Second)))
	return r
}
