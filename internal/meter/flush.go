package meter

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

const (
	// flushEvery bounds the usage that a crash leaves unrecorded.
	flushEvery = 500 * time.Millisecond
	// batchSize bounds how long a waiting request stands behind routine writes.
	batchSize = 1000
	// scarceIdleTTL is how long a node of a fleet keeps scarce units without using them.
	scarceIdleTTL = time.Second
	// idleTTL is how long an unused license stays in memory, and crowdedTTL is the same in a
	// shard that is over capacity.
	idleTTL    = 2 * time.Minute
	crowdedTTL = 2 * time.Second
	// sweepRounds is the number of flushes over which all accounts are looked at.
	sweepRounds = 8
)

func (m *Meter) run(ctx context.Context) {
	tick := time.NewTicker(flushEvery)
	defer tick.Stop()
	for round := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-m.wake:
			m.writeUrgent()
		case <-tick.C:
			for i := round % sweepRounds; i < shardCount; i += sweepRounds {
				m.sweep(&m.shards[i])
			}
			round++
			_ = m.writeJournal(false) // Health gets both errors
			_ = m.writeAll(m.due())
		}
	}
}

func (m *Meter) writeUrgent() {
	m.urgentMu.Lock()
	accounts := m.urgent
	m.urgent = nil
	m.urgentMu.Unlock()
	_ = m.write(accounts) // Health and the waiters get the error
}

func (m *Meter) writeAll(accounts []*account) (err error) {
	// Neighbors share pages in the embedded store.
	slices.SortFunc(accounts, func(a, b *account) int { return cmp.Compare(a.key.License, b.key.License) })
	for batch := range slices.Chunk(accounts, batchSize) {
		m.writeUrgent()
		err = worseError(err, m.write(batch))
	}
	return err
}

// Flush puts all usage so far in the rows that wanted selects, or in all if it is
// nil. A damaged row is no error here, since its reader will find it so.
func (m *Meter) Flush(wanted func(ledger.Key) bool) error {
	err := m.writeAll(m.filter(func(a *account) bool { return (a.flushDue || a.rowDirty) && (wanted == nil || wanted(a.key)) }))
	if errors.Is(err, ledger.ErrDamaged) {
		return nil
	}
	return err
}

// ReleaseLeases stores all usage so far and releases the spare units, so that nothing is
// lost if the process then ends.
func (m *Meter) ReleaseLeases() error {
	err := m.writeAll(m.filter(func(a *account) bool {
		if a.hasSpare() {
			a.releaseSpare()
		}
		return a.flushDue || a.rowDirty
	}))
	return worseError(err, m.writeJournal(true))
}

// filter returns the accounts that match. Their shard is held during the call.
func (m *Meter) filter(match func(*account) bool) (accounts []*account) {
	m.writeMu.Lock() // a write in flight may leave more to store
	defer m.writeMu.Unlock()
	for s := range m.lockedShards {
		for a := range s.all {
			if match(a) {
				accounts = append(accounts, a)
			}
		}
	}
	return accounts
}

// due returns the accounts that need a write now.
func (m *Meter) due() (accounts []*account) {
	now := m.config.Now().UnixMicro()
	for s := range m.lockedShards {
		s.tracked = slices.DeleteFunc(s.tracked, func(a *account) bool {
			shared := m.config.Fleet != nil
			scarce := shared && a.scarce && a.hasSpare()
			busy := shared && a.slots > 0
			switch {
			case scarce && now-a.lastRequest >= scarceIdleTTL.Microseconds():
				a.releaseSpare()
			case busy && now-a.syncedAt >= ledger.SlotTTL.Microseconds()/4:
				a.flushDue = true
			}
			if a.flushDue {
				accounts = append(accounts, a)
			}
			a.tracked = a.flushDue || a.journalDirty || a.writing || scarce || busy
			return !a.tracked
		})
	}
	return accounts
}

// sweep evicts idle accounts, once all of their usage is stored.
func (m *Meter) sweep(s *shard) {
	now := m.config.Now().UnixMicro()
	s.Lock()
	defer s.Unlock()
	ttl := idleTTL
	if int64(s.count) > m.shardCapacity.Load() {
		ttl = crowdedTTL
	}
	s.drop(func(a *account) bool {
		switch {
		case max(now-a.lastRequest, a.lastRequest-now) < ttl.Microseconds(), a.inFlight > 0, len(a.waiters) > 0, a.flushDue, a.urgent, a.writing:
		case a.hasSpare(), a.rowDirty:
			a.releaseSpare()
		default:
			return true
		}
		return false
	})
}
