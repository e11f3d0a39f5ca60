package state

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/migrate"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
)

// ErrNoRedis is matched when a migration has nowhere to go.
var ErrNoRedis = errors.New("this gateway has no `redis` option; name the Redis with --redis")

// Migrate moves the embedded store's usage and revocations into the given
// Redis, or the configured one if to is nil. It is for use after [Hub.Enter].
func (h *Hub) Migrate(ctx context.Context, to *redis.Config) (migrate.Report, error) {
	node := h.Fleet()
	if to == nil && node == nil {
		return migrate.Report{}, ErrNoRedis
	}
	if err := errors.Join(h.meter.Flush(nil), h.saveUnsaved()); err != nil {
		return migrate.Report{}, fmt.Errorf("the latest changes cannot be stored, so the move would lack them: %w", err)
	}
	job := migrate.Job{From: h.db, LiveSince: h.meter.ExpiredBefore(), InUse: node == nil}
	if node != nil {
		job.Changed = func(key ledger.Key) {
			node.Recall(key) // what the nodes hold was granted without this usage
			if key.Meter == ledger.ExternalMeter {
				h.reporters.note(key.License)
			}
		}
	}
	if to == nil {
		return job.Run(ctx, node.Conn)
	}
	config := *to
	config.Oldest = h.OldestHour
	return job.RunAt(ctx, config)
}

// watchUnmoved warns of usage that a gateway leaves behind as it starts to
// count in Redis. The caller holds mu.
func (h *Hub) watchUnmoved() {
	if !h.open.Load() {
		// A backup must have its store's id, or moving both would count twice. A
		// disk that refuses the write is reported by those that matter more.
		_, _ = h.db.ID()
	}
	wasShared := h.wasShared
	if h.wasShared = h.Fleet() != nil; wasShared || !h.wasShared {
		return
	}
	h.chores.Go(func() {
		if units, err := migrate.Unmoved(h.life, h.db); err == nil && units > 0 {
			h.log.Load().Warn("the embedded store has usage that is not in Redis, so limits and bills leave it out; run `license migrate` on this node",
				zap.Int64("units", units))
		}
	})
}
