package online

import (
	"container/heap"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

const (
	// maxScheduled bounds the licenses that wait for a refresh. One that finds
	// no room is scheduled by a later request.
	maxScheduled = 100_000
	maxWorkers   = 4
)

// A schedule holds the refreshes, one for each key. They run in the order in which they fall due.
type schedule struct {
	// run does a task, and release is called when it has left the schedule.
	run, release func(*task)

	mu      sync.Mutex
	tasks   map[cache.Digest]*task
	waiting taskHeap
	// timer is set for the first that waits, unless all workers are busy.
	timer   *time.Timer
	workers int
	stopped bool
	running sync.WaitGroup
}

// A task does not refer to its key's state, or it would hold that past the cache's bound.
type task struct {
	who    subject
	wanted *wantedEntitlements
	// approved is the date of its approval, and due when it is to run. Both are in Unix nanoseconds.
	approved, due int64
	// index is its place among those that wait, or -1 while it runs.
	index int
}

// add schedules t, in place of a task for its key that waits. It reports false if that
// has begun, or there is no room.
func (s *schedule) add(t *task) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch old := s.tasks[t.who.id]; {
	case s.stopped, old == nil && len(s.tasks) >= maxScheduled, old != nil && old.index < 0:
		return false
	case old != nil && old.approved > t.approved: // t comes from a slow request
		return true
	case old != nil:
		heap.Remove(&s.waiting, old.index)
	case s.tasks == nil:
		s.tasks = map[cache.Digest]*task{}
	}
	s.tasks[t.who.id] = t
	heap.Push(&s.waiting, t)
	if t.index == 0 {
		s.setTimer()
	}
	return true
}

// setTimer needs the lock.
func (s *schedule) setTimer() {
	if len(s.waiting) == 0 || s.workers == maxWorkers {
		return
	}
	wait := time.Until(time.Unix(0, s.waiting[0].due))
	if s.timer == nil {
		s.timer = time.AfterFunc(wait, s.startWorker)
	} else {
		s.timer.Reset(wait)
	}
}

func (s *schedule) startWorker() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.workers == maxWorkers || s.stopped {
		return
	}
	s.workers++
	s.running.Go(func() {
		for t := s.next(nil); t != nil; t = s.next(t) {
			s.run(t)
		}
	})
}

// next retires done and returns the task to run, or nil if the worker should end.
func (s *schedule) next(done *task) *task {
	s.mu.Lock()
	defer s.mu.Unlock()
	if done != nil {
		delete(s.tasks, done.who.id)
		s.release(done)
	}
	defer s.setTimer()
	if len(s.waiting) == 0 || s.stopped || s.waiting[0].due > time.Now().UnixNano() {
		s.workers--
		return nil
	}
	return heap.Pop(&s.waiting).(*task)
}

// stop drops the tasks that wait, and waits for those that run.
func (s *schedule) stop() {
	s.mu.Lock()
	s.stopped = true
	for _, t := range s.waiting {
		s.release(t) // the state may outlive this source
	}
	s.waiting = nil
	if s.timer != nil {
		s.timer.Stop()
	}
	s.mu.Unlock()
	s.running.Wait()
}

// A taskHeap implements [heap.Interface].
type taskHeap []*task

func (h *taskHeap) Len() int           { return len(*h) }
func (h *taskHeap) Less(i, j int) bool { return (*h)[i].due < (*h)[j].due }

func (h *taskHeap) Swap(i, j int) {
	tasks := *h
	tasks[i], tasks[j] = tasks[j], tasks[i]
	tasks[i].index, tasks[j].index = i, j
}

func (h *taskHeap) Push(item any) {
	t := item.(*task)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *taskHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	t.index = -1
	return t
}
