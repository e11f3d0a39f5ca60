package state

import (
	"encoding/json"
	"maps"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// ReportStatus is how one `report` has fared on this node, since its last reload.
type ReportStatus struct {
	Event string `json:"event_name"`
	// Measure is "usage" or "overage", on the block's Meter.
	Measure string `json:"measure"`
	Meter   string `json:"meter"`
	// Sent is the units that this node has delivered, the latest at LastSent.
	Sent     int64     `json:"sent"`
	LastSent time.Time `json:"last_sent_at,omitzero"`
	// Waiting is the units that this node's last pass has found unconfirmed. Oldest is when the first were used.
	Waiting int64     `json:"waiting"`
	Oldest  time.Time `json:"oldest,omitzero"`
	// InDoubt is the units of the last week that may not have arrived, and are not sent again.
	InDoubt int64 `json:"in_doubt"`
	// LastError is "" while all goes well.
	LastError string `json:"last_error,omitempty"`
}

// A Ledger is a store with usage, and the meter that counts in it.
type Ledger struct {
	store.Backend
	Meter *meter.Meter
	// Shared is set if other nodes use it too.
	Shared bool
}

// Ledgers returns the embedded store's, and then the fleet's if there is one.
func (h *Handle) Ledgers() []Ledger {
	own, active := h.backends.embedded, h.backends.active.Load()
	all := []Ledger{{Backend: own.Backend, Meter: own.meter}}
	if active != own {
		all = append(all, Ledger{active.Backend, active.meter, true})
	}
	return all
}

// TryQueue is [Notifier.TryQueue] for the settings in effect.
func (h *Handle) TryQueue(events ...Event) error { return h.notifier().TryQueue(events...) }

// reportsSetting has, as JSON, when each of [Settings.Reports] was first in effect, in Unix microseconds. A backup
// has none, since the usage that it has yet to report may have been reported after it was taken.
const reportsSetting, noReports = "reports1", "{}"

type reportTimes struct {
	mu    sync.Mutex
	since map[string]int64
}

// A UsageWatcher is a [Biller] that must see the first request under its settings, which may come before its Run.
type UsageWatcher interface {
	// Watch does no I/O.
	Watch(h *Handle)
}

// startReports is called as settings take effect.
func (h *Handle) startReports(settings *Settings) {
	h.setReports(settings.Reports)
	for _, biller := range settings.Billers {
		if watcher, ok := biller.(UsageWatcher); ok {
			watcher.Watch(h)
		}
	}
}

func (h *Handle) setReports(names []string) {
	var stored map[string]int64
	text, _ := h.db.Setting(reportsSetting)
	_ = json.Unmarshal([]byte(text), &stored) // without it, all begin now, which bills nothing twice
	since := map[string]int64{}
	h.reports.mu.Lock()
	defer h.reports.mu.Unlock()
	for _, name := range names {
		if since[name] = max(stored[name], h.reports.since[name]); since[name] == 0 {
			since[name] = time.Now().UnixMicro()
		}
	}
	h.reports.since = since
	if !maps.Equal(since, stored) {
		text, _ := json.Marshal(since)                        // numbers always encode
		_, _ = h.db.SwapSetting(reportsSetting, string(text)) // a disk that refuses it is reported by the writes that matter more
	}
}

// ReportingSince returns since when this node has had one of [Settings.Reports] without a break, in Unix microseconds, or 0.
func (h *Handle) ReportingSince(name string) int64 {
	h.reports.mu.Lock()
	defer h.reports.mu.Unlock()
	return h.reports.since[name]
}
