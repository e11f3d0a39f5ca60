package meter

import (
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// journalSlack is how many entries the journal may hold for each account before
// it is compacted. It bounds the journal's size, and the time to read it.
const journalSlack = 4

// saveProgress has a's usage in its cell at once, and on the disk within [flushEvery]: in
// the journal if the row holds the lease that it was used under. The caller holds its shard.
func (m *Meter) saveProgress(a *account) {
	if m.config.Run == nil || m.draining.Load() || a.syncedAt == 0 || len(a.leases) > 1 {
		a.flushDue = true
	} else {
		a.rowDirty = true
		a.journalDirty = true
	}
	if m.save(a) != nil { // after a crash the journal is not read
		a.flushDue = true
	}
	if m.draining.Load() {
		m.flushNow(a)
	}
}

// writeJournal stores the progress since its last call. Now and then, and when it
// is stale, it compacts the journal to all that the rows lack.
func (m *Meter) writeJournal() error {
	if m.config.Run == nil {
		return nil
	}
	m.writeMu.Lock() // so that no row is half written
	defer m.writeMu.Unlock()
	compact := m.journalStale || m.journaled > journalSlack*m.Active()+batchSize
	var pages ledger.Pages
	var entry ledger.Progress
	entries, whole := 0, compact
	add := func(a *account) {
		a.journalDirty = false
		entry.Key, entry.Holder = a.key, a.holder(m.node, a.epoch, a.syncedAt, entry.Holder.Leases[:0])
		pages.Add(&entry)
		entries++
	}
	for s := range m.lockedShards {
		if compact {
			whole = s.eachDirty(add) == nil && whole // or else the journal has the only copy of some
			continue
		}
		for _, a := range s.live {
			if a.journalDirty {
				add(a)
			}
		}
	}
	if entries == 0 && !compact {
		return nil
	}
	if compact {
		m.journaled = 0
	}
	err := m.config.Run.local.Append(pages.Finish(), whole)
	m.journaled += entries
	m.journalStale = err != nil
	m.reportHealth(err)
	return err
}
