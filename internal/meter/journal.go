package meter

import (
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// journalSlack is how many entries the journal may hold for each account before
// it is compacted. It bounds the journal's size, and the time to read it.
const journalSlack = 4

// saveProgress has a's usage stored within [flushEvery]: in the journal if the row holds
// the lease that it was used under. The caller holds its shard.
func (m *Meter) saveProgress(a *account) {
	if m.draining.Load() {
		a.flushSoon()
		m.flushNow(a)
		return
	}
	if m.config.Journal == nil || a.syncedAt == 0 || len(a.leases) > 1 {
		a.flushSoon()
		return
	}
	a.rowDirty = true
	a.journalDirty = true
	a.track()
}

// writeJournal stores the progress since its last call. Now and then, and after
// a failure, it compacts the journal to all that the rows lack.
func (m *Meter) writeJournal(compact bool) error {
	if m.config.Journal == nil {
		return nil
	}
	m.writeMu.Lock() // so that no row is half written
	defer m.writeMu.Unlock()
	compact = compact && m.journaled > 0 || m.journalFailed || m.journaled > journalSlack*m.Active()+batchSize
	var pages ledger.Pages
	var entry ledger.Progress
	entries := 0
	add := func(a *account) {
		a.journalDirty = false
		entry.Key, entry.Holder = a.key, a.holder(m.node, a.epoch, a.syncedAt, entry.Holder.Leases[:0])
		pages.Add(&entry)
		entries++
	}
	for s := range m.lockedShards {
		if compact {
			for a := range s.all {
				if a.rowDirty {
					add(a)
				}
			}
		}
		for _, a := range s.tracked {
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
	err := m.config.Journal.Append(pages.Finish(), compact)
	m.journaled += entries
	m.journalFailed = err != nil
	m.reportHealth(err)
	return err
}
