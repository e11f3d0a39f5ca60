package meter

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/ledger"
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
			_ = m.writeAll(m.due()) // Health has heard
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
		err = cmp.Or(err, m.write(batch))
	}
	return err
}

// Flush stores all usage so far. With giveBack it also returns what is held in
// reserve, so that nothing is lost if the process then ends.
func (m *Meter) Flush(giveBack bool) error {
	m.turn.Lock() // a write under way may leave more to store
	var accounts []*account
	for i := range m.shards {
		s := &m.shards[i]
		s.Lock()
		if giveBack {
			for _, a := range s.accounts {
				if a.holds() {
					a.giveBack()
				}
			}
		}
		accounts = append(accounts, s.watched...)
		s.Unlock()
	}
	m.turn.Unlock()
	return m.writeAll(accounts)
}

func (a *account) holds() bool {
	return slices.ContainsFunc(a.leases, func(l lease) bool { return l.spare() > 0 })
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
			a.watched = a.changed || a.writing || scarce || busy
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
	if int64(len(s.accounts)) > m.room.Load() {
		life = crowdedLife
	}
	for key, a := range s.accounts {
		switch {
		case max(now-a.used, a.used-now) < life.Microseconds(), a.tickets > 0, len(a.waiters) > 0, a.changed, a.hurried, a.writing:
		case a.holds():
			a.giveBack()
		default:
			delete(s.accounts, key)
		}
	}
	if len(s.accounts) < s.peak/4 || len(s.accounts) == 0 { // a map never shrinks
		s.accounts, s.watched, s.peak = maps.Collect(maps.All(s.accounts)), slices.Clone(s.watched), len(s.accounts)
	}
}
