package state

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
)

// A backend is a store, the meter and the seats that count in it, and the other nodes that use it.
type backend struct {
	store.Backend
	meter *meter.Meter
	seats *seats.Table
	peers peers
}

// peers is the other nodes on a backend. For Redis it is a [fleet].
type peers interface {
	// Share sends revocations that this node has stored, and unshare deletes them.
	Share(ctx context.Context, entries []revocation.Entry) error
	unshare(ctx context.Context, entries []revocation.Entry) error
	// revocationsUnknown is as [Handle.RevocationsUnknown].
	revocationsUnknown() error
	// sharedCache returns the issuers' answers that the nodes share, or nil.
	sharedCache() online.Shared
	status() *RedisStatus
}

// noPeers is for the embedded store, which only one process can open.
type noPeers struct{}

func (noPeers) Share(context.Context, []revocation.Entry) error   { return nil }
func (noPeers) unshare(context.Context, []revocation.Entry) error { return nil }
func (noPeers) revocationsUnknown() error                         { return nil }
func (noPeers) sharedCache() online.Shared                        { return nil }
func (noPeers) status() *RedisStatus                              { return nil }

// backends is the backend in use, and those that a reload may switch to without losing usage.
type backends struct {
	active   atomic.Pointer[backend]
	embedded *backend

	// closing is held while a Redis that has retired is closed, since its table may be wanted next.
	closing sync.Mutex

	mu sync.Mutex
	// retiring has each Redis that is no longer configured, until it is closed or configured again.
	retiring []*retirement
}

// A retirement is one period in which a Redis is not configured.
type retirement struct{ *fleet }

func (h *Handle) peers() peers { return h.backends.active.Load().peers }

// fleet returns nil while the embedded store is in use.
func (h *Handle) fleet() *fleet {
	f, _ := h.peers().(*fleet)
	return f
}

// UsesRedis reports whether usage is counted outside the data directory.
func (h *Handle) UsesRedis() bool { return h.fleet() != nil }

// meters returns all that may hold usage.
func (b *backends) meters() []*meter.Meter {
	all := slices.Compact([]*meter.Meter{b.embedded.meter, b.active.Load().meter})
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, r := range b.retiring {
		all = append(all, r.backend.meter)
	}
	return all
}

// takeRetiring removes and returns the first that matches, or nil.
func (b *backends) takeRetiring(match func(*retirement) bool) *retirement {
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.IndexFunc(b.retiring, match)
	if i < 0 {
		return nil
	}
	found := b.retiring[i]
	b.retiring = slices.Delete(b.retiring, i, i+1)
	return found
}

// checkRedis refuses a Redis that is new to this hub and holds a newer format.
// One that does not answer is no reason to refuse a configuration.
func (h *Handle) checkRedis(r *Redis) error {
	if f := h.fleet(); r == nil || f != nil && f.SameDatabase(r.Config) {
		return nil
	}
	ctx, cancel := context.WithTimeout(h.jobs.ctx, time.Second)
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

// switchBackend moves the counting to r, or to the embedded store if r is nil.
func (h *Handle) switchBackend(r *Redis) {
	next := h.backends.embedded
	if r != nil {
		next = &h.fleetFor(r).backend
	}
	old := h.backends.active.Swap(next)
	if old == next {
		return
	}
	if f := h.fleet(); f != nil {
		h.Records.Join(f, f.IsNew())
	} else {
		h.Records.Join(nil, false)
	}
	if err := old.meter.Sync(); err != nil {
		h.jobs.log().Warn("the store that was in use until now has not taken the latest usage", zap.Error(err))
	}
	if f, ok := old.peers.(*fleet); ok {
		h.retire(f)
	}
}

// fleetFor keeps the meter of a database that is in use, or was a moment ago,
// since that may hold open reservations and the usage of an outage.
func (h *Handle) fleetFor(r *Redis) *fleet {
	config := r.Config
	config.Oldest = h.oldestHour
	f := h.fleet()
	if f == nil || !f.SameDatabase(config) {
		h.backends.closing.Lock()
		retiring := h.backends.takeRetiring(func(r *retirement) bool { return r.SameDatabase(config) })
		h.backends.closing.Unlock()
		if retiring == nil {
			return joinFleet(h, r, config)
		}
		f = retiring.fleet
		f.Resync()
	}
	f.allowOnError.Store(r.AllowOnError)
	if f.identity != r.Identity {
		f.identity = r.Identity
		f.Reconfigure(config)
		f.backend.meter.RenameTable(tableName(config))
	}
	return f
}

// retire closes f once the requests that it has admitted are committed.
func (h *Handle) retire(f *fleet) {
	b, entry := &h.backends, &retirement{f}
	b.mu.Lock()
	b.retiring = append(b.retiring, entry)
	b.mu.Unlock()
	h.jobs.Go(func() {
		h.jobs.lingerWhile(func() bool {
			b.mu.Lock()
			retiring := slices.Contains(b.retiring, entry)
			b.mu.Unlock()
			return retiring && f.backend.meter.Busy()
		})
		b.closing.Lock()
		defer b.closing.Unlock()
		if b.takeRetiring(func(r *retirement) bool { return r == entry }) == nil {
			return
		}
		if err := f.close(); err != nil {
			h.jobs.log().Error("a Redis that is no longer configured has not taken the latest usage, which is unbilled unless it is configured again",
				zap.Int64("units", billable(f.backend.meter.Unsaved())), zap.Error(err))
		}
	})
}
