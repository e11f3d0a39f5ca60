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
	// idleHold is how long a node of a fleet keeps scarce units without using them.
	idleHold = time.Second
	// idleLife is how long an unused license stays in memory, and crowdedLife
	// is the same when there are more than there is room for.
	idleLife    = 2 * time.Minute
	crowdedLife = 2 * time.Second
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
			_, _ = m.writeJournal(false), m.writeAll(m.due()) // Health has heard
		}
	}
}

func (m *Meter) writeUrgent() {
	m.urgentMu.Lock()
	accounts := m.urgent
	m.urgent = nil
	m.urgentMu.Unlock()
	_ = m.write(accounts) // Health and the waiters have heard
}

func (m *Meter) writeAll(accounts []*account) (err error) {
	// Neighbors share pages in the embedded store.
	slices.SortFunc(accounts, func(a, b *account) int { return cmp.Compare(a.key.License, b.key.License) })
	for batch := range slices.Chunk(accounts, batchSize) {
		m.writeUrgent()
		err = graver(err, m.write(batch))
	}
	return err
}

// Flush puts all usage so far in the rows that wanted picks, or in all if it is
// nil. A damaged row is no error here, since its reader will find it so.
func (m *Meter) Flush(wanted func(ledger.Key) bool) error {
	err := m.writeAll(m.pick(func(a *account) bool { return (a.changed || a.ahead) && (wanted == nil || wanted(a.key)) }))
	if errors.Is(err, ledger.ErrDamaged) {
		return nil
	}
	return err
}

// ReleaseLeases stores all usage so far and returns what is held in reserve, so that
// nothing is lost if the process then ends.
func (m *Meter) ReleaseLeases() error {
	err := m.writeAll(m.pick(func(a *account) bool {
		if a.holds() {
			a.giveBack()
		}
		return a.changed || a.ahead
	}))
	return graver(err, m.writeJournal(true))
}

// pick returns the accounts that fit. Their shard is held while they are asked.
func (m *Meter) pick(fits func(*account) bool) (accounts []*account) {
	m.turn.Lock() // a write under way may leave more to store
	defer m.turn.Unlock()
	for i := range m.shards {
		s := &m.shards[i]
		s.Lock()
		for a := range s.all {
			if fits(a) {
				accounts = append(accounts, a)
			}
		}
		s.Unlock()
	}
	return accounts
}

// due returns the accounts that need a write now.
func (m *Meter) due() (accounts []*account) {
	now := m.config.Now().UnixMicro()
	for i := range m.shards {
		s := &m.shards[i]
		s.Lock()
		s.watched = slices.DeleteFunc(s.watched, func(a *account) bool {
			shared := m.config.Fleet != nil
			scarce, busy := shared && a.scarce && a.holds(), shared && a.slots > 0
			switch {
			case scarce && now-a.used >= idleHold.Microseconds():
				a.giveBack()
			case busy && now-a.met >= ledger.SlotLife.Microseconds()/4:
				a.changed = true
			}
			if a.changed {
				accounts = append(accounts, a)
			}
			a.watched = a.changed || a.moved || a.writing || scarce || busy
			return !a.watched
		})
		s.Unlock()
	}
	return accounts
}

// sweep lets idle accounts leave memory, once the store has all that they know.
func (m *Meter) sweep(s *shard) {
	now := m.config.Now().UnixMicro()
	s.Lock()
	defer s.Unlock()
	life := idleLife
	if int64(s.count) > m.room.Load() {
		life = crowdedLife
	}
	s.drop(func(a *account) bool {
		switch {
		case max(now-a.used, a.used-now) < life.Microseconds(), a.tickets > 0, len(a.waiters) > 0, a.changed, a.hurried, a.writing:
		case a.holds(), a.ahead:
			a.giveBack()
		default:
			return true
		}
		return false
	})
}
