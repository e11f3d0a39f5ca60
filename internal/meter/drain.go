package meter

import (
	"sync"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// Drain is [Meter.Sync] for a process that is stopping, on a machine that may stop with it.
// From then on the meter spends no spare units, and stores usage at once.
func (m *Meter) Drain() error {
	m.draining.Store(true)
	if err := m.Sync(); err != nil || m.config.Run == nil {
		return err
	}
	m.writeMu.Lock()
	defer m.writeMu.Unlock()
	return m.config.Run.store(false)
}

// Unsaved returns, for each row, the units that the store lacks.
func (m *Meter) Unsaved() map[ledger.Key]int64 {
	m.writeMu.Lock() // a write in flight may leave more to store
	defer m.writeMu.Unlock()
	journaled := sync.OnceValue(func() (latest map[ledger.Key]ledger.Holder) {
		if run := m.config.Run; run != nil {
			latest, _ = run.local.Journaled() // what cannot be read is lost as well
		}
		return latest
	})
	unsaved := map[ledger.Key]int64{}
	add := func(a *account) {
		if !a.flushDue && !a.journalDirty && !m.journalStale {
			return
		}
		h := journaled()[a.key]
		for _, l := range a.leases {
			saved := l.Recorded
			if j := h.Lease(l.Hour); j != nil && h.Node == m.node && h.Epoch == a.epoch {
				saved = max(saved, j.Used)
			}
			if l.Used > saved {
				unsaved[ledger.ParseKey(a.key.String())] += l.Used - saved
			}
		}
	}
	for s := range m.lockedShards {
		_ = s.eachDirty(add) // the table has reported its damage
	}
	return unsaved
}

// Kept reports whether the next run will find what [Meter.Unsaved] returns, if it has the table.
func (m *Meter) Kept() bool { return m.table != nil && !m.table.Abandoned() }
