package stripetest

import (
	"slices"
	"sort"
	"sync"
	"time"
)

// Day is 24 hours.
const Day = 24 * time.Hour

// The clock has its own lock, so that a product may read it at any time.
type clock struct {
	mu      sync.Mutex
	stopped time.Time     // zero while it follows real time
	offset  time.Duration // from real time
}

// Now is the server's time, in UTC. A product under test may use it as its clock.
func (s *Server) Now() time.Time {
	s.clock.mu.Lock()
	defer s.clock.mu.Unlock()
	if s.clock.stopped.IsZero() {
		return time.Now().Add(s.clock.offset).UTC()
	}
	return s.clock.stopped.UTC()
}

// SetTime stops the clock at t. All that falls due on the way happens in order,
// each at its own time: trials end, subscriptions renew, and invoices are
// finalized, charged and retried. Going back undoes nothing.
func (s *Server) SetTime(t time.Time) {
	s.moveClock(func(c *clock) { c.stopped = t })
}

// Advance moves the clock on as [Server.SetTime] does, but a running clock keeps running.
func (s *Server) Advance(d time.Duration) {
	s.moveClock(func(c *clock) {
		if c.stopped.IsZero() {
			c.offset += d
		} else {
			c.stopped = c.stopped.Add(d)
		}
	})
}

// FollowRealTime returns the clock to real time. After a start in the past, this
// gives a program whose clock cannot be moved an account with a history.
func (s *Server) FollowRealTime() {
	s.moveClock(func(c *clock) {
		c.stopped = time.Time{}
		c.offset = 0
	})
}

func (s *Server) moveClock(move func(*clock)) {
	s.clock.mu.Lock()
	move(&s.clock)
	s.clock.mu.Unlock()
	s.lock()()
}

// A timer is never removed, so its function checks that it still applies.
type timer struct {
	at  time.Time
	run func()
}

func (s *Server) schedule(at time.Time, run func()) {
	i := sort.Search(len(s.timers), func(i int) bool { return s.timers[i].at.After(at) })
	s.timers = slices.Insert(s.timers, i, timer{at, run})
}

func (s *Server) runTimers(until time.Time) {
	for len(s.timers) > 0 && !s.timers[0].at.After(until) {
		next := s.timers[0]
		s.timers = s.timers[1:]
		s.now = next.at
		next.run()
	}
	s.now = until
}

// An Interval is the length of a recurring price's period.
type Interval string

// The intervals of recurring prices.
const (
	Week  Interval = "week"
	Month Interval = "month"
	Year  Interval = "year"
)

// after returns the end of the nth period from anchor. A month that lacks the
// anchor's day ends its period on its last day.
func (i Interval) after(anchor time.Time, n int) time.Time {
	switch i {
	case Week:
		return anchor.AddDate(0, 0, 7*n)
	case Year:
		n *= 12
	}
	end := anchor.AddDate(0, n, 0)
	if end.Day() != anchor.Day() {
		return end.AddDate(0, 0, -end.Day())
	}
	return end
}
