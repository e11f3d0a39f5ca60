// Package state holds what all license blocks of a process share, and what has
// to outlast a reload: the store, the caches and the issuers' state. Start from
// [Acquire], which does no I/O, and [Hub.Prepare].
package state

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/state/metrics"
	"github.com/tollgate-gateway/tollgate/internal/state/streams"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

// A Hub is the state that belongs to one data directory.
type Hub struct {
	Memory  *issuer.Memory
	Metrics *metrics.Metrics
	Streams streams.Registry
	// Revoked is set once [Hub.Enter] has succeeded.
	Revoked *revocation.Set

	dir         string
	users       int // guarded by hubs
	requests    requests
	open        atomic.Bool
	opened      chan struct{}
	draining    atomic.Bool
	log         atomic.Pointer[zap.Logger]
	records     atomic.Pointer[cache.Records]
	issuers     issuers
	reporters   reporters
	history     atomic.Int64
	meter       *meter.Meter
	storeHealth storeHealth
	shared      atomic.Pointer[shared]
	leaving     leavers
	secret      atomic.Pointer[[]byte]
	controlled  atomic.Pointer[controlled]
	announcing  sync.Mutex
	audit       *audit.Recorder
	events      events
	quotas      quotaWatch

	mu     sync.Mutex // orders starting and closing
	db     *bolt.DB
	life   context.Context
	end    context.CancelFunc
	chores sync.WaitGroup
	watch  *Watch
	// wasShared is set if the previous start had a Redis.
	wasShared bool
}

var hubs = struct {
	sync.Mutex
	byDir map[string]*Hub
}{byDir: map[string]*Hub{}}

// Acquire returns the hub for the absolute path dir. [Hub.Release] must follow.
func Acquire(dir string) (*Hub, error) {
	hubs.Lock()
	defer hubs.Unlock()
	h := hubs.byDir[dir]
	if h == nil {
		memory, err := issuer.NewMemory(DefaultCacheSize / cacheParts)
		if err != nil {
			return nil, err
		}
		h = &Hub{Memory: memory, dir: dir, requests: requests{entered: xsync.NewCounter(), left: xsync.NewCounter()}, opened: make(chan struct{})}
		h.life, h.end = context.WithCancel(context.Background())
		h.log.Store(zap.NewNop())
		h.Metrics = h.newMetrics()
		hubs.byDir[dir] = h
	}
	h.users++
	return h, nil
}

func (h *Hub) openStore() error {
	db, err := bolt.Open(h.dir)
	if err != nil {
		return err
	}
	if h.Revoked, err = revocation.Load(db); err != nil {
		return errors.Join(fmt.Errorf("%s: %w", h.dir, err), db.Close())
	}
	h.db = db
	if db.Upgraded() {
		h.log.Load().Info("the store has been upgraded to this release's format, which earlier releases do not open", zap.String("data_dir", h.dir))
	}
	if rows := db.DamagedUsage(); len(rows) > 0 {
		h.log.Load().Error("the stored usage of some licenses is damaged, so those that have limits may get 503; restore a backup",
			zap.String("data_dir", h.dir), zap.Strings("license_and_meter", rows))
	}
	h.meter = meter.New(meter.Config{Store: db, Journal: db, Health: h.wrote})
	h.startRecord()
	h.every(streams.SweepEvery, "reviewing streams", func() error { h.Streams.Sweep(); return nil })
	h.every(time.Second, "saving records and revocations", h.saveUnsaved)
	h.chores.Go(func() { _ = db.PruneRecords(time.Now()) }) // for a gateway that never runs an hour; the next pass reports a failure
	h.every(time.Hour, "removing old records and usage", func() error {
		return errors.Join(db.PruneRecords(time.Now()), db.PrunePast(h.OldestHour()), h.pruneNotices())
	})
	return nil
}

func (h *Hub) saveUnsaved() error {
	_, err := h.Revoked.Merge()
	return errors.Join(err, h.db.SaveUnsaved())
}

// Secret returns what records are sealed with. It is for use after [Hub.Enter].
func (h *Hub) Secret() []byte { return *h.secret.Load() }

// every runs chore until the hub closes, and logs when it begins to fail.
func (h *Hub) every(interval time.Duration, what string, chore func() error) {
	h.chores.Go(func() {
		tick := time.NewTicker(interval)
		defer tick.Stop()
		for failing := false; ; {
			select {
			case <-h.life.Done():
				return
			case <-tick.C:
			}
			err := chore()
			if err != nil && !failing {
				h.log.Load().Error(what+" failed, and will be tried again", zap.Error(err))
			}
			failing = err != nil
		}
	})
}

// startWait bounds how long a request that arrives before [Change.Apply] waits.
const startWait = 5 * time.Second

func (h *Hub) awaitStart(ctx context.Context) {
	if !h.open.Load() {
		select {
		case <-h.opened:
		case <-h.life.Done():
		case <-ctx.Done():
		case <-time.After(startWait):
		}
	}
}

// Enter reports whether the hub can serve a request. If so it stays open until
// [Hub.Leave], even if the request outlasts its configuration.
func (h *Hub) Enter(ctx context.Context) bool {
	h.awaitStart(ctx)
	if h.requests.entered.Inc(); h.requests.barred.Load() || !h.open.Load() {
		h.Leave()
		return false
	}
	return true
}

// Leave ends what [Hub.Enter] began.
func (h *Hub) Leave() { h.requests.left.Inc() }

// requests counts those under way, on counters for which cores do not contend.
type requests struct {
	entered, left *xsync.Counter
	barred        atomic.Bool
}

// idle reads left first, so a request that passes meanwhile can only make it false.
func (r *requests) idle() bool { return r.left.Value() == r.entered.Value() }
