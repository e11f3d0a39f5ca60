package state

import (
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter"
)

// A leavingFleet stands for one spell in which a Redis is no longer configured.
type leavingFleet struct{ *shared }

// leavers holds each such Redis until it is closed, or configured again.
type leavers struct {
	mu  sync.Mutex
	all []*leavingFleet
}

func (l *leavers) add(s *shared) *leavingFleet {
	l.mu.Lock()
	defer l.mu.Unlock()
	leaving := &leavingFleet{s}
	l.all = append(l.all, leaving)
	return leaving
}

// take removes and returns the first that matches, or nil.
func (l *leavers) take(match func(*leavingFleet) bool) *leavingFleet {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.IndexFunc(l.all, match)
	if i < 0 {
		return nil
	}
	found := l.all[i]
	l.all = slices.Delete(l.all, i, i+1)
	return found
}

func (l *leavers) has(s *leavingFleet) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Contains(l.all, s)
}

// retireFleet lets the requests that were admitted by s settle there.
func (h *Hub) retireFleet(s *leavingFleet) {
	for busy := true; busy && h.life.Err() == nil; {
		select {
		case <-h.life.Done():
		case <-time.After(linger):
		}
		busy = h.leaving.has(s) && s.meter.Busy()
	}
	if h.leaving.take(func(l *leavingFleet) bool { return l == s }) == nil {
		return
	}
	if err := s.close(); err != nil {
		h.log.Load().Error("a Redis that is no longer configured has not taken the latest usage, which is lost",
			zap.Int64("units", sum(s.meter.Unsaved(nil))), zap.Error(err))
	}
}

func (l *leavers) meters() (all []*meter.Meter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, leaving := range l.all {
		all = append(all, leaving.meter)
	}
	return all
}
