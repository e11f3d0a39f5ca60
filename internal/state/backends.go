package state

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
)

// Redis is the settings of a shared store.
type Redis struct {
	redis.Config
	// Identity differs between two settings that need different connections.
	Identity     cache.Digest
	AllowOnError bool
}

// shared is the hub's place in a fleet, and the meter that counts there.
type shared struct {
	*redis.Node
	identity cache.Digest
	meter    *meter.Meter
	allow    atomic.Bool
}

func (s *shared) AllowOnError() bool { return s.allow.Load() }

func (s *shared) close() error { return errors.Join(s.meter.Close(), s.Close()) }

// Meter returns the meter. Like Ledger and Fleet, it is for use after [Hub.Enter].
func (h *Hub) Meter() *meter.Meter {
	if s := h.shared.Load(); s != nil {
		return s.meter
	}
	return h.meter
}

// Ledger returns the store that the meter writes to.
func (h *Hub) Ledger() ledger.Store {
	if s := h.shared.Load(); s != nil {
		return s.Conn
	}
	return h.db
}

// Fleet returns this gateway's place in its fleet, or nil if it stands alone.
func (h *Hub) Fleet() *redis.Node {
	if s := h.shared.Load(); s != nil {
		return s.Node
	}
	return nil
}

// checkRedis refuses a Redis that is new to this hub and holds a newer format.
// One that does not answer is no reason to refuse a configuration.
func (h *Hub) checkRedis(r *Redis) error {
	if s := h.shared.Load(); r == nil || s != nil && s.Reaches(r.Config) {
		return nil
	}
	ctx, cancel := context.WithTimeout(h.life, time.Second)
	defer cancel()
	conn, err := redis.Dial(ctx, r.Config)
	if errors.Is(err, redis.ErrNewer) {
		return err
	}
	if err == nil {
		_ = conn.Close() // it has nothing to save
	}
	return nil
}

// useRedis moves the counting to r, or to the embedded store if r is nil.
func (h *Hub) useRedis(r *Redis) {
	old, oldMeter := h.shared.Load(), h.Meter()
	next := h.sharedFor(r)
	if next == old {
		return
	}
	h.shared.Store(next)
	if err := oldMeter.ReleaseLeases(); err != nil {
		h.log.Load().Warn("the store that was in use until now has not taken the latest usage", zap.Error(err))
	}
	if old != nil {
		leaving := h.leaving.add(old)
		h.chores.Go(func() { h.retireFleet(leaving) })
	}
}

// sharedFor keeps the meter of a database that is in use, or was a moment ago,
// since that may hold open requests and the usage of an outage.
func (h *Hub) sharedFor(r *Redis) *shared {
	if r == nil {
		return nil
	}
	config := r.Config
	config.Oldest = h.OldestHour
	s := h.shared.Load()
	if s == nil || !s.Reaches(config) {
		leaving := h.leaving.take(func(l *leavingFleet) bool { return l.Reaches(config) })
		if leaving == nil {
			return h.join(r, config)
		}
		s = leaving.shared
		s.CatchUp()
	}
	if s.allow.Store(r.AllowOnError); s.identity != r.Identity {
		s.identity = r.Identity
		s.Reconfigure(config)
	}
	return s
}

func (h *Hub) join(r *Redis, config redis.Config) *shared {
	s := &shared{identity: r.Identity}
	s.allow.Store(r.AllowOnError)
	s.Node = redis.NewNode(config, member{h, s})
	s.meter = meter.New(meter.Config{Store: s.Conn, Fleet: s, Health: h.wrote})
	_ = s.Join() // to a running node, a newer format is an outage, which it logs
	if cause := s.Unread(); cause != nil {
		h.log.Load().Error("this node has never read the fleet's revocations; until it has, on_error decides for every license", zap.Error(cause))
	}
	return s
}
