package online

import (
	"math/rand/v2"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
)

const retryDelay = 10 * time.Second

// scheduleRefresh schedules one refresh of an approval that is in use.
func (s *Source) scheduleRefresh(who subject, st *state) {
	if st.scheduled.Load() || !st.scheduled.CompareAndSwap(false, true) {
		return
	}
	who.key = strings.Clone(who.key) // it may be part of a long header
	if !s.refreshes.add(&task{who: who, wanted: st.probe.wanted, approved: st.at.UnixNano(), due: st.refreshAt.Load()}) {
		st.scheduled.Store(false)
	}
}

// releaseRefresh lets a later request schedule the key again.
func (s *Source) releaseRefresh(t *task) {
	if st := s.cached(t.who); st != nil && st.stored {
		st.scheduled.Store(false)
	}
}

func (s *Source) runRefresh(t *task) {
	seen := s.current(t.who)
	if seen == nil || !seen.license.exists() || seen.at.UnixNano() > t.approved {
		return
	}
	if s.adoptRefusal(t.who, seen) {
		return
	}
	j := job{renew: true, refresh: true, lane: callcap.Background, began: time.Now(), want: t.wanted.list()}
	seen, renewed := s.compareWithFleet(t.who, seen, &j)
	if renewed {
		return
	}
	// The wait for the cap comes first, so that no request joins a look-up that
	// has yet to start.
	var err error
	if j.first, err = s.Cap.Acquire(s.ctx, callcap.Background, "", true); err != nil {
		return
	}
	_, err, _ = s.flights.Do(string(t.who.id[:]), func() (any, error) { return s.lookup(t.who, seen, &j) })
	j.cancelFirst()
	if err != nil { // the next use tries again, a little later
		delay := min(s.TTL, retryDelay)
		seen.refreshAt.Store(time.Now().Add(delay/2 + rand.N(delay/2+1)).UnixNano())
	}
}
