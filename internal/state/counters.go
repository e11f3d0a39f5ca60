package state

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/migrate"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
)

// counters is a data directory's tables of counters, and the record of its runs.
type counters struct {
	tables *mapped.Dir
	run    *meter.Run
	log    func() *zap.Logger
}

// openCounters must come before any write to db.
func openCounters(dir string, db *bolt.DB, log func() *zap.Logger) (*counters, error) {
	run, err := meter.LoadRun(db)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	tables, err := mapped.OpenDir(mapped.Config{
		Path: dir, Stamp: db.LastWrite(), Boot: mapped.Boot(),
		OnDiscard: func(cause error) { log().Info("the counters of an earlier run are not used", zap.Error(cause)) },
		OnAbandon: func(cause error) {
			log().Error("the file of counters has been given up; until the next start, a crash costs as much as a power cut", zap.Error(cause))
		},
	})
	if err != nil {
		return nil, err
	}
	db.OnWrite(tables.Stamp)
	return &counters{tables, run, log}, nil
}

func (c *counters) newMeter(config meter.Config) *meter.Meter {
	config.Tables = c.tables
	config.Warn = func(err error) { c.log().Warn(err.Error()) }
	return meter.New(config)
}

// tableName gives each Redis database a table of its own.
func tableName(config redis.Config) string {
	digest := cache.Sum(config.Database())
	return fmt.Sprintf("-%x", digest[:8])
}

// stampWhileCounting writes to the embedded store once a second while a fleet's meter is at
// work. A table that has gone back in time then has an older stamp than the store.
func (h *Handle) stampWhileCounting() {
	h.jobs.every(time.Second, "stamping the counters", func() error {
		if h.countedInRedis.Swap(false) {
			_ = h.db.Touch() // on a failing disk, the writes that matter more report
		}
		return nil
	})
}

// MigrateStopped is [Handle.Migrate] for the open store of a gateway that is not running.
func MigrateStopped(ctx context.Context, dir string, db *bolt.DB, to redis.Config, sealer *store.Sealer) (report migrate.Report, err error) {
	c, err := openCounters(dir, db, zap.NewNop)
	if err != nil {
		return report, err
	}
	m := c.newMeter(meter.Config{Store: db, Run: c.run})
	flushErr := m.Flush(nil)
	if flushErr == nil {
		report, err = migrate.Job{From: db, Sealer: sealer, Expiry: m.Expiry()}.RunAt(ctx, to)
	}
	switch closeErr := m.Close(); {
	case flushErr == nil && closeErr == nil: // a table that this user has made may be closed to the gateway's
		err = errors.Join(err, m.RemoveTable())
	case !errors.Is(closeErr, ledger.ErrDamaged): // the report names those rows
		err = errors.Join(err, closeErr)
	}
	return report, errors.Join(flushErr, err, c.tables.Close())
}
