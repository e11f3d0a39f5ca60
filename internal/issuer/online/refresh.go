package online

import (
	"math/rand/v2"
	"sync"
	"time"
	"weak"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
)

const (
	// maxScheduled bounds the licenses that wait for a refresh. One that finds
	// no room is scheduled by a later request.
	maxScheduled = 100_000
	maxWorkers   = 4
	retryDelay   = 10 * time.Second
)

// refresher holds the scheduled refreshes, one for each key. They run in the
// order in which they fall due, as the cap allows.
type refresher struct {
	mu      sync.Mutex
	tasks   map[cache.Digest]*task
	due     []*task
	workers int
	stopped bool
	running sync.WaitGroup
}

type task struct {
	who subject
	// seen is weak, or the tasks would hold states past the cache's bound.
	seen   weak.Pointer[state]
	wanted *wantedEntitlements
	// at is the date of its approval.
	at    time.Time
	timer *time.Timer
}

// release lets a later request schedule the state again.
func (t *task) release() {
	if st := t.seen.Value(); st != nil {
		st.scheduled.Store(false)
	}
}

// scheduleRefresh schedules one refresh of an approval that is in use.
func (s *Source) scheduleRefresh(who subject, st *state) {
	if st.scheduled.Load() || !st.scheduled.CompareAndSwap(false, true) {
		return
	}
	t := &task{who: who, seen: weak.Make(st), wanted: st.probe.wanted, at: st.At}
	r := &s.refresh
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.tasks[who.id]
	if old != nil && !old.timer.Stop() || old == nil && len(r.tasks) >= maxScheduled || r.stopped {
		st.scheduled.Store(false)
		return
	}
	if old != nil { // it may be the newer of the two, if this request was slow
		old.release()
	}
	if r.tasks == nil {
		r.tasks = map[cache.Digest]*task{}
	}
	r.tasks[who.id] = t
	t.timer = time.AfterFunc(time.Until(time.Unix(0, st.refreshAt.Load())), func() { s.enqueue(t) })
}

func (s *Source) enqueue(t *task) {
	r := &s.refresh
	r.mu.Lock()
	defer r.mu.Unlock()
	r.due = append(r.due, t)
	if r.workers < maxWorkers && !r.stopped {
		r.workers++
		r.running.Go(func() {
			for t := r.next(nil); t != nil; t = r.next(t) {
				s.runRefresh(t)
			}
		})
	}
}

// next retires done and returns the task to run, or nil if the worker should end.
func (r *refresher) next(done *task) *task {
	r.mu.Lock()
	defer r.mu.Unlock()
	if done != nil {
		delete(r.tasks, done.who.id)
		done.release()
	}
	if len(r.due) == 0 || r.stopped {
		r.workers--
		return nil
	}
	t := r.due[0]
	r.due[0] = nil
	r.due = r.due[1:]
	return t
}

func (s *Source) runRefresh(t *task) {
	seen := t.seen.Value()
	if seen == nil {
		seen = s.current(t.who)
		if seen == nil || seen.License == nil || seen.At.After(t.at) {
			return
		}
	}
	if s.adoptRefusal(t.who, seen) {
		return
	}
	j := job{renew: true, refresh: true, lane: callcap.Background, began: time.Now()}
	if wanted := t.wanted.Load(); wanted != nil {
		j.want = *wanted
	}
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

func (r *refresher) stop() {
	r.mu.Lock()
	r.stopped = true
	for _, t := range r.tasks {
		t.timer.Stop()
		t.release() // the state may outlive this source
	}
	r.mu.Unlock()
	r.running.Wait()
}
