package meter

import (
	"errors"
	"math/rand/v2"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// epochBits leaves each run that has a table a range of epochs above those of the last.
const epochBits = 40

var errCut = errors.New("the last run was cut off and has left no counters, as after a power cut: " +
	"its last second of usage may be missing, and the units that it had in reserve are held; `license release` gives them back")

// recover goes on from the last run, as far as that has left its counters.
func (m *Meter) recover() {
	m.node = rand.Uint64()>>8 | 1
	m.openTable()
	if run := m.config.Run; run != nil {
		resumed, cut := run.begin(m.node, ledger.HourOf(m.config.Now()))
		m.journalStale = resumed // it may lack the last moments
		if cut {
			m.config.Warn(errCut)
		}
		_ = run.store(true) // each write tries again, and reports
	}
	keys, _ := m.keys(func(_ ledger.Key, s summary) bool { return s.has(unsettled) }) // the table has just been checked
	for _, key := range keys {
		m.with(key, func(*account) {}) // on the heap, the next flush finds it
	}
}

func (m *Meter) openTable() {
	tables := m.config.Tables
	if tables == nil {
		return
	}
	table, err := tables.Open(m.config.TableName)
	if run := m.config.Run; err == nil && run != nil && run.isRestored() && table.Runs() > 1 {
		if err = tables.Remove(table); err == nil {
			table, err = tables.Open(m.config.TableName)
		}
	}
	if err != nil {
		if !errors.Is(err, errors.ErrUnsupported) {
			m.config.Warn(errors.Join(errors.New("until the next start, a crash costs as much as a power cut"), err))
		}
		return
	}
	m.table, m.node = table, table.Node()
	m.runs = table.Runs()
	if m.runs > 1 { // at a random place, in case the table is an old copy and this run's number has been used
		m.epochs.Store((m.runs-1)<<epochBits + rand.Uint64N(1<<(epochBits-1)))
	}
	for i := range m.shards {
		s := &m.shards[i]
		s.cells = table.Shard(i)
		s.count = s.cells.Len()
	}
}
