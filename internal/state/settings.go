package state

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

// Settings are the parts of a hub that a reload can change.
type Settings struct {
	// Secret defaults to the one kept in the data directory.
	Secret []byte
	// PreviousSecret, if set, still opens what the fleet has stored under it.
	PreviousSecret []byte
	CacheSize      int64
	// History is how long past usage stays readable.
	History time.Duration
	// Redis is nil for a gateway that stands alone.
	Redis *Redis
	// Control is nil for a gateway with no control plane.
	Control *control.ClientConfig
	// Notifier, if set, is called as the settings take effect. It must not use the handle yet.
	Notifier func(*Handle) Notifier
	Billers  []Biller
	// Reports names each `report`, for [Handle.ReportingSince].
	Reports []string
	// MarkRemoved, if set, runs beside the billers. It is for the reports that Reports lacks.
	MarkRemoved func(context.Context, *Handle)
	Log         *zap.Logger
}

// A Change is settings that are ready to be put into effect.
type Change struct {
	handle   *Handle
	settings *Settings
	secret   []byte
	// control is nil if the present client stays, or there is to be none.
	control *control.Client
}

// OpenStore opens and locks the store, if it is not open yet.
func (h *Hub) OpenStore(log *zap.Logger) (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.opened == nil {
		h.jobs.logger.Store(log)
		h.opened, err = open(h)
	}
	return err
}

// Prepare does all that can fail in taking on settings. It changes nothing that
// is in effect, so a configuration that is then refused needs no undoing.
func (h *Hub) Prepare(settings *Settings) (change *Change, err error) {
	if err := h.OpenStore(settings.Log); err != nil {
		return nil, err
	}
	change = &Change{handle: h.opened, settings: settings, secret: settings.Secret}
	if change.secret == nil {
		if change.secret, err = bolt.Secret(h.dir); err != nil {
			return nil, err
		}
	}
	if change.control, err = h.opened.newControlClient(settings.Control); err != nil {
		return nil, err
	}
	if err := h.opened.checkRedis(settings.Redis); err != nil {
		return nil, err
	}
	return change, nil
}

// Apply puts the settings into effect. The first change lets requests enter.
func (c *Change) Apply() {
	h, hub, settings := c.handle, c.handle.hub, c.settings
	hub.mu.Lock()
	defer hub.mu.Unlock()
	starting := hub.ready.Load() == nil
	h.jobs.logger.Store(settings.Log)
	var notifier Notifier = noNotifier{}
	if settings.Notifier != nil {
		notifier = settings.Notifier(h)
	}
	previous := h.current.Swap(&current{
		secret: c.secret, sealer: store.NewSealer(c.secret, settings.PreviousSecret), records: cache.NewRecords(h.db, c.secret), history: settings.History,
		siteSealer:      store.NewSealer(c.secret, settings.PreviousSecret, bolt.SecretIfMade(hub.dir)),
		warnOfOwnSecret: ownSecretWarning(settings), notifier: notifier, billers: settings.Billers,
	})
	h.onSecret(previous.sealer)
	hub.Memory.Resize(settings.CacheSize / keyShare)
	if starting {
		// A backup must have its store's id, or moving both would count twice. A
		// disk that refuses the write is reported by those that matter more.
		_, _ = h.db.ID()
	}
	usedRedis := h.UsesRedis()
	h.switchBackend(settings.Redis)
	if h.UsesRedis() && !usedRedis {
		h.jobs.Go(h.warnOfUnmigrated)
	}
	// This follows the switch, so that what a control plane says is queued where the fleet can tell repeats.
	if settings.Control == nil || c.control != nil {
		h.setControlPlane(c.control, starting)
	}
	h.startReports(settings)
	h.runNotifier(settings.MarkRemoved)
	h.Meter().SetCapacity(settings.CacheSize / counterShare)
	if starting {
		hub.ready.Store(h)
		close(hub.started)
	}
}

const (
	// DefaultCacheSize has room for about 300,000 active licenses.
	DefaultCacheSize = 224 << 20
	// These divide the cache size among checked keys and counters. The rest is for what comes and
	// goes: writes in flight, and counters that are about to leave.
	keyShare, counterShare = 2, 4
)
