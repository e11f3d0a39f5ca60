package stripe

import (
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

const (
	// A sync that fails is tried again after firstRetry, and twice as late each time.
	firstRetry, lastRetry = time.Second, 5 * time.Minute
	// maxFailing bounds the subjects that wait for another try. The next comparison finds any others.
	maxFailing = 10_000
)

func backoff(failures int) time.Duration { return min(firstRetry<<min(failures-1, 16), lastRetry) }

// A schedule has the subjects that are to be synced with no event. It is only in
// memory, since the comparison at each start fills it again.
type schedule struct {
	wake chan struct{}

	mu sync.Mutex
	// rechecks has the times at which something is due, such as the end of a grace.
	rechecks map[subject]time.Time
	retries  map[subject]*retry
}

type retry struct {
	at       time.Time
	failures int
	err      error
}

// recheck with the zero time cancels one.
func (s *schedule) recheck(subj subject, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at.IsZero() {
		delete(s.rechecks, subj)
		return
	}
	if s.rechecks == nil {
		s.rechecks = map[subject]time.Time{}
	}
	s.rechecks[subj] = at
	idle.Wake(s.wake)
}

// fail reports whether it is the subject's first failure in a row.
func (s *schedule) fail(subj subject, err error, now time.Time) (first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.retries[subj]
	if r == nil && len(s.retries) >= maxFailing {
		return false
	}
	if s.retries == nil {
		s.retries = map[subject]*retry{}
	}
	next := retry{failures: 1, err: err}
	if r != nil {
		next.failures += r.failures
	}
	next.at = now.Add(backoff(next.failures))
	s.retries[subj] = &next
	idle.Wake(s.wake)
	return r == nil
}

// begin returns what [schedule.succeed] takes.
func (s *schedule) begin(subj subject) *retry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.retries[subj]
}

// succeed keeps a failure that came after the sync began, since that may have been for a later event.
func (s *schedule) succeed(subj subject, began *retry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retries[subj] == began {
		delete(s.retries, subj)
	}
}

// due returns the subjects whose time has come, and the next one's time or zero. It takes those rechecks out.
func (s *schedule) due(now time.Time) (subjects []subject, next time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	isDue := func(at time.Time) bool {
		if at.After(now) && (next.IsZero() || at.Before(next)) {
			next = at
		}
		return !at.After(now)
	}
	for subj, at := range s.rechecks {
		if isDue(at) {
			delete(s.rechecks, subj)
			subjects = append(subjects, subj)
		}
	}
	rechecks := len(subjects)
	for subj, r := range s.retries {
		if isDue(r.at) && !slices.Contains(subjects[:rechecks], subj) {
			subjects = append(subjects, subj)
		}
	}
	return subjects, next
}

// failing counts the subjects that wait for another try, and returns the error of the one that has failed most.
func (s *schedule) failing() (count int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	most := 0
	for _, r := range s.retries {
		if r.failures > most {
			most, err = r.failures, r.err
		}
	}
	return len(s.retries), err
}
