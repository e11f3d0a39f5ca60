package online

import (
	"sync"
	"time"

	"go.uber.org/zap"
)

// health logs changes, not occurrences, so that an outage or a flood of
// made-up keys cannot fill the log.
type health struct {
	mu         sync.Mutex
	down       bool // and the log has said so
	saveFails  bool
	lastDown   time.Time
	lastCapped time.Time
}

const logEvery = time.Minute

func (h *health) called(s *Source, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case err == nil && h.down:
		h.down = false
		s.Log().Info("the issuer answers again", zap.String("issuer", s.Issuer.Name()))
	case err != nil && !h.down && time.Since(h.lastDown) >= logEvery:
		h.down, h.lastDown = true, time.Now()
		s.Log().Error("the issuer gives no trustworthy answer; known licenses are served for offline_grace, and other keys get 503",
			zap.String("issuer", s.Issuer.Name()), zap.Duration("offline_grace", s.Grace), zap.Error(err))
	}
}

func (h *health) capped(s *Source, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.down && time.Since(h.lastCapped) >= logEvery {
		h.lastCapped = time.Now()
		s.Log().Warn("a key was not looked up, and got 503; if it was a customer's, raise max_calls",
			zap.String("issuer", s.Issuer.Name()), zap.Error(err))
	}
}

func (h *health) saved(s *Source, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil && !h.saveFails {
		s.Log().Error("answers cannot be stored, and would be lost in a restart",
			zap.String("issuer", s.Issuer.Name()), zap.Error(err))
	}
	h.saveFails = err != nil
}
