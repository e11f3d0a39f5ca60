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
	// flushEvery bounds the usage that a power cut leaves unrecorded.
	flushEvery = 500 * time.Millisecond
	// batchSize bounds how long a waiting request stands behind routine writes.
	batchSize = 1000
)

func (m *Meter) loop(ctx context.Context) {
	if m.config.Ready != nil {
		<-m.config.Ready
	}
	tick := time.NewTicker(flushEvery)
	defer tick.Stop()
	_ = m.writeAll(m.due()) // what the last run has left; Health gets the error
	for round := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-m.wake:
			m.writeUrgent()
		case <-tick.C:
			m.sweep(round)
			round++
			_ = m.writeJournal() // Health gets both errors
			_ = m.writeAll(m.due())
		}
	}
}

// flushNow queues a for an immediate write. The caller holds its shard.
func (m *Meter) flushNow(a *account) {
	if a.urgent {
		return
	}
	a.urgent = true
	m.urgentMu.Lock()
	m.urgent = append(m.urgent, a.key)
	m.urgentMu.Unlock()
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

func (m *Meter) writeUrgent() {
	m.urgentMu.Lock()
	keys := m.urgent
	m.urgent = nil
	m.urgentMu.Unlock()
	_ = m.write(keys) // Health and the waiters get the error
}

func (m *Meter) writeAll(keys []ledger.Key) (err error) {
	if m.config.Fleet == nil { // neighbors share pages in the embedded store
		slices.SortFunc(keys, func(a, b ledger.Key) int { return cmp.Compare(a.License, b.License) })
	}
	for batch := range slices.Chunk(keys, batchSize) {
		m.writeUrgent()
		err = worseError(err, m.write(batch))
	}
	return err
}

// Flush puts all usage so far in the rows that wanted selects, or in all if it is
// nil. It must not keep its key. A damaged row is no error here, since its reader will find it so.
func (m *Meter) Flush(wanted func(ledger.Key) bool) error {
	keys, err := m.keys(func(key ledger.Key, s summary) bool {
		return s.has(unsettled|rowDirty) && (wanted == nil || wanted(key))
	})
	return cmp.Or(m.flush(keys), err)
}

// FlushLicenses is [Meter.Flush] for some licenses, and reads only the shards that have them.
func (m *Meter) FlushLicenses(licenses []string) (err error) {
	wanted, shards := map[string]bool{}, map[*shard]bool{}
	for _, id := range licenses {
		wanted[id] = true
		shards[m.shardOf(id)] = true
	}
	var keys []ledger.Key
	for s := range shards {
		var shardErr error
		s.Lock()
		keys, shardErr = m.appendKeys(keys, s, func(key ledger.Key, s summary) bool { return s.has(unsettled|rowDirty) && wanted[key.License] })
		s.Unlock()
		err = cmp.Or(err, shardErr)
	}
	return cmp.Or(m.flush(keys), err)
}

func (m *Meter) flush(keys []ledger.Key) error {
	if err := m.writeAll(keys); !errors.Is(err, ledger.ErrDamaged) {
		return err
	}
	return nil
}

// Sync stores all usage so far, in the rows or the journal, and releases the spare units
// but for those that stand.
func (m *Meter) Sync() error {
	keys, err := m.keys(func(_ ledger.Key, s summary) bool { return s.has(unsettled) || s.holdsOnlyForNow() })
	for batch := range slices.Chunk(keys, 16*batchSize) { // which bounds the accounts on the heap
		for _, key := range batch {
			m.with(key, func(a *account) {
				if m.summaryOf(a).holdsOnlyForNow() {
					a.releaseSpare()
				}
			})
		}
		err = worseError(err, m.writeAll(batch))
	}
	return worseError(err, m.writeJournal())
}

// due returns the accounts that need a write now, and takes the idle ones off the heap.
func (m *Meter) due() (keys []ledger.Key) {
	now := m.config.Now().UnixMicro()
	for s := range m.lockedShards {
		for key, a := range s.live {
			silence := time.Duration(now-a.syncedAt) * time.Microsecond
			if m.config.Fleet != nil && (a.slots > 0 && silence >= ledger.SlotTTL/4 || a.inFlight > 0 && a.syncedAt != 0 && silence >= lostAfter/4) {
				a.flushDue = true // or a long request would look like a dead node's
			}
			switch {
			case a.flushDue:
				keys = append(keys, key)
			case !a.isIdle():
			case a.leaving && !a.rowDirty && !m.summaryOf(a).holdsOnlyForNow():
				s.evict(a)
			default:
				m.park(a)
			}
		}
		s.shrink()
	}
	return keys
}
