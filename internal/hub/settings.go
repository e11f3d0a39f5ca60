package hub

import (
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/control"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// Settings are the parts of a hub that a reload can change.
type Settings struct {
	// Secret defaults to the one kept in the data directory.
	Secret    []byte
	CacheSize int64
	// History is how long past usage stays readable.
	History time.Duration
	// Redis is nil for a gateway that stands alone.
	Redis *Redis
	// Control is nil for a gateway with no control plane.
	Control *control.ClientConfig
	Log     *zap.Logger
}

// Start opens the store if it is not open yet, and puts settings into effect.
// [Hub.Withdraw] must follow, even after an error.
func (h *Hub) Start(settings *Settings) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.started = append(h.started, settings)
	return h.apply(settings, firstBeatWait)
}

// Withdraw says that the configuration with these settings has ended. If an
// earlier one outlives it, a reload was refused, and the earlier settings return.
func (h *Hub) Withdraw(settings *Settings) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	at := slices.Index(h.started, settings)
	if at < 0 {
		return nil
	}
	if h.started = slices.Delete(h.started, at, at+1); at == 0 || at < len(h.started) {
		return nil
	}
	return h.apply(h.started[at-1], 0)
}

// apply waits up to beatWait for a new control plane. It does so before the
// counting moves, since Caddy may yet refuse the reload.
func (h *Hub) apply(settings *Settings, beatWait time.Duration) error {
	h.history.Store(int64(settings.History))
	if h.db == nil {
		h.log.Store(settings.Log)
		if err := h.openStore(); err != nil {
			return err
		}
	}
	secret := settings.Secret
	if secret == nil {
		var err error
		if secret, err = store.Secret(h.dir); err != nil {
			return err
		}
	}
	h.log.Store(settings.Log)
	h.records.Store(cache.NewRecords(h.db, secret))
	h.Memory.Resize(settings.CacheSize / cacheParts)
	h.secret.Store(&secret)
	if err := h.obey(settings.Control, beatWait); err != nil {
		return err
	}
	if err := h.useRedis(settings.Redis); err != nil {
		return err
	}
	h.watchUnmoved()
	h.Meter().SetRoom(settings.CacheSize / cacheParts / accountSize)
	if !h.open.Swap(true) {
		close(h.opened)
	}
	return nil
}

const (
	// DefaultCacheSize has room for about 120,000 active licenses.
	DefaultCacheSize = 192 << 20
	// cacheParts divides the cache size among checked keys, counters, and what
	// comes and goes: writes under way, and counters that are about to leave.
	cacheParts = 3
	// accountSize is about what the meter spends on a license, in bytes.
	accountSize = 512
)
