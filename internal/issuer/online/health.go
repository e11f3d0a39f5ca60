package online

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"
)

// Health is an issuer's state, as the look-ups so far show it.
type Health struct {
	Issuer string
	// Down is set from a failed look-up until one succeeds.
	Down bool
	// Since is when the issuer went down, or zero if it is not down.
	Since time.Time
	// LastError is why the latest failed look-up failed. It outlasts a recovery.
	LastError string
	// LastAnswer is when a look-up last succeeded, or zero.
	LastAnswer time.Time
}

// Health returns the issuer's health. It makes no call.
func (s *Source) Health() Health {
	s.health.mu.Lock()
	defer s.health.mu.Unlock()
	h := s.health.Health
	h.Issuer = s.Issuer.Name()
	return h
}

// health logs changes, not occurrences, so that an outage or a flood of
// made-up keys cannot fill the log.
type health struct {
	reporting sync.Mutex // keeps calls of OnHealth in order, and lets them call Health

	mu sync.Mutex
	Health
	// midway is set if a look-up failed after its first call, as with a bad
	// token. A refusal takes one call, so it does not show that this has ended.
	midway     bool
	logged     bool // the log has said that the issuer is down
	saveFails  bool
	lastDown   time.Time
	lastCapped time.Time
}

func (s *Source) log() *zap.Logger { return s.Log().With(zap.String("issuer", s.Issuer.Name())) }

const logEvery = time.Minute

// A result is how one look-up went.
type result struct {
	err      error
	midway   bool // the issuer had answered an earlier call
	approved bool
}

func (s *Source) recordHealth(r result) {
	s.health.reporting.Lock()
	defer s.health.reporting.Unlock()
	changed := s.updateHealth(r)
	if changed && s.OnHealth != nil {
		s.OnHealth(r.err != nil)
	}
}

func (s *Source) updateHealth(r result) (changed bool) {
	h := &s.health
	h.mu.Lock()
	defer h.mu.Unlock()
	now, wasDown := time.Now(), h.Down
	if r.err == nil {
		h.LastAnswer = now
		if h.midway && !r.approved {
			return false
		}
		if h.logged {
			s.log().Info("the issuer answers again")
		}
		h.Health = Health{LastError: h.LastError, LastAnswer: now}
		h.midway = false
		h.logged = false
		return wasDown
	}
	h.LastError = r.err.Error()
	h.midway = h.midway || r.midway
	if !wasDown {
		h.Down, h.Since = true, now
	}
	if !h.logged && now.Sub(h.lastDown) >= logEvery {
		h.logged, h.lastDown = true, now
		s.log().Error("the issuer gives no trustworthy answer; known licenses are served for offline_grace, and other keys get 503",
			zap.Duration("offline_grace", s.Grace), zap.Error(r.err))
	}
	return !wasDown
}

func (s *Source) logCapped(err error) {
	h := &s.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.logged && time.Since(h.lastCapped) >= logEvery {
		h.lastCapped = time.Now()
		s.log().Warn("a key was not looked up, and got 503; if it was a customer's, raise max_calls", zap.Error(err))
	}
}

// save writes a record to this node's store, even while the source closes.
func (s *Source) save(scope, key string, raw []byte, keepUntil time.Time) {
	err := s.Records.Save(context.WithoutCancel(s.ctx), scope, key, raw, keepUntil)
	h := &s.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil && !h.saveFails {
		s.log().Error("answers cannot be stored, and would be lost in a restart", zap.Error(err))
	}
	h.saveFails = err != nil
}
