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

// Migrate moves the embedded store's records, usage and revocations into the given
// Redis, or the configured one if to is nil. A secret that is not in the configuration is
// this node's alone, so it seals records only for the fleet that the node is in already.
func (h *Handle) Migrate(ctx context.Context, to *redis.Config, secretInConfig bool) (migrate.Report, error) {
	node := h.fleet()
	if to == nil && node == nil {
		return migrate.Report{}, ErrNoRedis
	}
	if err := errors.Join(h.backends.embedded.meter.Flush(nil), h.saveUnsaved()); err != nil {
		return migrate.Report{}, fmt.Errorf("the latest changes cannot be stored, so the move would lack them: %w", err)
	}
	job := migrate.Job{From: h.db, Expiry: h.backends.embedded.meter.Expiry(), InUse: node == nil}
	if secretInConfig || to == nil {
		job.Sealer = h.Sealer()
	}
	if node != nil {
		job.Changed = func(key ledger.Key) {
			node.Recall(key) // what the nodes hold was granted without this usage
			if key.Meter == ledger.ExternalMeter {
				for reporter := range h.hub.issuers.reporters.all {
					reporter.Note(key.License)
				}
			}
		}
	}
	if to == nil {
		return job.Run(ctx, node.Conn)
	}
	config := *to
	config.Oldest = h.oldestHour
	return job.RunAt(ctx, config)
}

// warnOfUnmigrated is for a gateway that starts to count in Redis.
func (h *Handle) warnOfUnmigrated() {
	_ = h.backends.embedded.meter.Flush(nil) // the meter reports a failure
	if units, err := migrate.Unmoved(h.jobs.ctx, h.db); err == nil && units > 0 {
		h.jobs.log().Warn("the embedded store has usage that is not in Redis, so limits, credits and bills leave it out; run `license migrate` on this node",
			zap.Int64("units", units))
	}
}
