package state

import (
	"context"
	"errors"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
)

// Redis is the settings of a shared store.
type Redis struct {
	redis.Config
	// Identity differs between two settings that need different connections.
	Identity     cache.Digest
	AllowOnError bool
}

// A fleet is this gateway's place among the nodes on one Redis. It implements
// [peers], [meter.Fleet], [record.Fleet] and [redis.Member].
type fleet struct {
	*redis.Node
	backend      backend
	handle       *Handle
	identity     cache.Digest
	allowOnError atomic.Bool
}

func joinFleet(h *Handle, r *Redis, config redis.Config) *fleet {
	f := &fleet{handle: h, identity: r.Identity}
	f.allowOnError.Store(r.AllowOnError)
	f.Node = redis.NewNode(config, f)
	joined := make(chan struct{})
	defer close(joined)
	m := h.counters.newMeter(meter.Config{Store: f.Conn, Fleet: f, Ready: joined, TableName: tableName(config), Health: f.onWrite})
	f.backend = backend{Backend: f.Conn, meter: m, seats: h.newSeatTable(f.Conn, f.Node), peers: f}
	_ = f.Join() // to a running node, a newer format is an outage, which it logs
	if cause := f.InitialSyncErr(); cause != nil {
		f.Log().Error("this node has never read the fleet's revocations; until it has, on_error decides for every license", zap.Error(cause))
	}
	return f
}

func (f *fleet) onWrite(err error) {
	f.handle.countedInRedis.Store(true)
	f.handle.onWrite(err)
}

func (f *fleet) close() error {
	_ = f.backend.seats.Close() // as in [Handle.flush]
	return errors.Join(f.backend.meter.Close(), f.Close())
}

func (f *fleet) unshare(ctx context.Context, entries []revocation.Entry) error {
	return f.DeleteRevocations(ctx, entries)
}

func (f *fleet) revocationsUnknown() error {
	if f.AllowOnError() {
		return nil
	}
	return f.InitialSyncErr()
}

func (f *fleet) sharedCache() online.Shared { return online.NewShared(f.Conn, f.Secret()) }

func (f *fleet) status() *RedisStatus {
	s := &RedisStatus{Up: true, Nodes: f.Size(), MismatchedSecrets: f.MismatchedSecrets(), Outdated: f.Outdated(), Records: f.handle.Records.Status()}
	if err := f.Err(); err != nil {
		s.Up, s.Error = false, err.Error()
	}
	return s
}

func (f *fleet) AllowOnError() bool              { return f.allowOnError.Load() }
func (f *fleet) Sealer() *store.Sealer           { return f.handle.Sealer() }
func (f *fleet) FollowsRecords() bool            { return f.handle.Records.Follows() }
func (f *fleet) Secret() []byte                  { return f.handle.Secret() }
func (f *fleet) Revocations() []revocation.Entry { return f.handle.Revoked.All() }
func (f *fleet) OnRecall(key ledger.Key)         { f.backend.meter.Recall(key) }
func (f *fleet) OnDataLoss()                     { f.backend.meter.Rewrite() }
func (f *fleet) Log() *zap.Logger                { return f.handle.jobs.log() }

func (f *fleet) MergeRevocations(entries []revocation.Entry) {
	_, _ = f.handle.Revoked.MergeRemote(entries) // a job stores them later, and reports
}

func (f *fleet) Generation(database string) string {
	generation, _ := f.handle.db.Setting(bolt.GenerationSetting(database)) // without it, the node starts as a new one
	return generation
}

// SaveGeneration does nothing unless the revocations are stored, since the next start relies on them.
func (f *fleet) SaveGeneration(database, generation string) {
	if _, err := f.handle.Revoked.Merge(); err == nil {
		_, _ = f.handle.db.SwapSetting(bolt.GenerationSetting(database), generation) // as in Generation
	}
}
