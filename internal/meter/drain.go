package meter

import "github.com/tollgate-gateway/tollgate/internal/meter/ledger"

// Drain is [Meter.ReleaseLeases] for a process that is stopping and may be killed.
// From then on the meter leases no spare units, and stores usage at once.
func (m *Meter) Drain() error {
	m.draining.Store(true)
	return m.ReleaseLeases()
}

// Unsaved returns, for each row, the units that would go unbilled if the process
// ended now. journaled is the latest progress that the journal holds.
func (m *Meter) Unsaved(journaled map[ledger.Key]ledger.Holder) map[ledger.Key]int64 {
	unsaved := map[ledger.Key]int64{}
	m.filter(func(a *account) bool {
		h := journaled[a.key]
		for _, l := range a.leases {
			saved := l.Recorded
			if j := h.Lease(l.Hour); j != nil && h.Node == m.node && h.Epoch == a.epoch {
				saved = max(saved, j.Used)
			}
			if l.Used > saved {
				unsaved[a.key] += l.Used - saved
			}
		}
		return false
	})
	return unsaved
}
