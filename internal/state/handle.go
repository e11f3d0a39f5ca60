package state

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/state/streams"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/installation"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A Handle is the part of a [Hub] that needs an open store and settings in effect.
type Handle struct {
	Revoked *revocation.Set
	Records *record.Store
	Streams streams.Registry
	// SignOuts has the browser sessions whose streams are to be cut.
	SignOuts streams.SignOuts
	// Unsettled has the responses that wait for a trailer to learn their cost.
	Unsettled streams.Unsettled

	hub  *Hub
	jobs *jobs
	// db holds this node's own data, whichever backend is in use.
	db       *bolt.DB
	counters *counters
	backends backends
	current  atomic.Pointer[current]
	health   storeHealth
	audit    *audit.Recorder
	quotas   quotaWatch
	reports  reportTimes
	site     *installation.Installation
	// unconfirmed lets the repeat of a change of credits report it.
	unconfirmed unconfirmedCredits
	// countedInRedis is set by each write of a fleet's meter.
	countedInRedis atomic.Bool
	// announcing makes two copies of a webhook's delivery leave one notice.
	announcing sync.Mutex
	queuing    sync.Mutex
	locks      namedLocks
	// stopNotifier ends the runs of the latest notifier and billers, and waits for that. The hub's lock guards it.
	stopNotifier func()
}

// current is what the settings in effect say.
type current struct {
	secret   []byte
	sealer   *store.Sealer
	records  *cache.Records
	history  time.Duration
	notifier Notifier
	billers  []Biller

	// siteSealer also opens what the data directory's own secret has sealed.
	siteSealer      *store.Sealer
	warnOfOwnSecret func()
}

// open opens the embedded store, and starts the jobs that look after it.
func open(hub *Hub) (*Handle, error) {
	db, err := bolt.Open(hub.dir)
	if err != nil {
		return nil, err
	}
	revoked, err := revocation.Load(db)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", hub.dir, err), db.Close())
	}
	h := &Handle{Revoked: revoked, hub: hub, jobs: hub.jobs, db: db}
	if err := h.openInstallation(); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	counters, err := openCounters(hub.dir, db, hub.jobs.log)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	h.counters = counters
	log := h.jobs.log()
	if db.Upgraded() {
		log.Info("the store has been upgraded to this release's format, which earlier releases do not open", zap.String("data_dir", hub.dir))
	}
	if rows := db.DamagedUsage(); len(rows) > 0 {
		log.Error("the stored usage of some licenses is damaged, so those that have limits may get 503; restore a backup",
			zap.String("data_dir", hub.dir), zap.Strings("license_and_meter", rows))
	}
	h.current.Store(&current{notifier: noNotifier{}})
	m := counters.newMeter(meter.Config{Store: db, Run: counters.run, Health: h.onWrite})
	for _, row := range db.DamagedUsage() {
		m.Distrust(ledger.ParseKey(row))
	}
	h.backends.embedded = &backend{Backend: db, meter: m, seats: h.newSeatTable(db, nil), peers: noPeers{}}
	h.backends.active.Store(h.backends.embedded)
	h.startAudit()
	h.openRecords()
	h.stampWhileCounting()
	h.keepInstallation()
	h.jobs.every(time.Second, "checking quotas for events", func() error { return h.checkQuotas(h.jobs.ctx) })
	h.jobs.every(time.Second/4, "queuing events", func() error { h.queueDeferred(); return nil })
	h.jobs.every(time.Second, "storing which seats are in use", func() error { return h.SeatTable().Tick(h.jobs.ctx) })
	h.jobs.every(streams.SweepEvery, "reviewing streams", func() error { h.Streams.Sweep(); return nil })
	h.jobs.every(streams.SyncEvery, "sharing browsers' sign-outs", h.syncSignOuts)
	h.jobs.every(time.Second, "saving issuers' answers and revocations", h.saveUnsaved)
	h.jobs.Go(func() { _ = db.PruneCache(time.Now()) }) // for a gateway that never runs an hour; the next pass reports a failure
	h.jobs.every(time.Hour, "removing old records and usage", func() error {
		return errors.Join(db.PruneCache(time.Now()), db.PrunePast(h.oldestHour()), h.pruneNotices())
	})
	return h, nil
}

func (h *Handle) syncSignOuts() error {
	if !h.UsesRedis() { // there is no other node to tell
		return nil
	}
	return h.SignOuts.Sync(h.jobs.ctx, h.Backend().Collection(streams.SignOutCollection), time.Now())
}

func (h *Handle) saveUnsaved() error {
	_, err := h.Revoked.Merge()
	return errors.Join(err, h.db.SaveUnsaved())
}

// Backend returns the store that all nodes share: Redis, or else the embedded one.
// A reload may change it.
func (h *Handle) Backend() store.Backend { return h.backends.active.Load().Backend }

// LocalCollection returns a collection of this node's own, whichever backend is in use.
func (h *Handle) LocalCollection(name string) store.Collection { return h.db.Collection(name) }

// Meter returns the meter that counts in [Handle.Backend].
func (h *Handle) Meter() *meter.Meter { return h.backends.active.Load().meter }

// Ledger implements [issuer.Usage].
func (h *Handle) Ledger() ledger.Store { return h.Backend() }

// Locks implements [issuer.Host].
func (h *Handle) Locks() store.Locks { return h.Backend() }

// IsRevoked implements [issuer.Host].
func (h *Handle) IsRevoked(id string) bool { return h.Revoked.Has(id) }

// Secret returns what issuers' answers and cookies are sealed with.
func (h *Handle) Secret() []byte { return h.current.Load().secret }
