package meter

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
)

// A Use is what one license has committed on this node. Its split is that of each [Reservation.Payment].
type Use struct {
	ledger.Tally
	// First and Last are when its requests were admitted, in Unix microseconds, or 0 if that is unknown.
	First, Last int64
}

// Add adds a later use.
func (u *Use) Add(later Use) {
	u.Tally.Add(later.Tally)
	if u.First == 0 {
		u.First = later.First
	}
	u.Last = max(u.Last, later.Last)
}

// A Watch tells which licenses are in use on one meter. Close it when done.
type Watch struct {
	meter  *Meter
	shards [mapped.Shards]watchShard
}

// A watchShard is guarded by its shard.
type watchShard struct {
	meterName string
	uses      map[string]Use
}

func (w *watchShard) add(key ledger.Key, use Use) {
	if key.Meter != w.meterName {
		return
	}
	if w.uses == nil {
		w.uses = map[string]Use{}
	}
	sum := w.uses[key.License]
	sum.Add(use)
	w.uses[key.License] = sum
}

// Watch begins with the licenses whose rows lack some usage, though not with those units.
func (m *Meter) Watch(meterName string) *Watch {
	w := &Watch{meter: m}
	for i := range m.shards {
		s, own := &m.shards[i], &w.shards[i]
		own.meterName = meterName
		s.Lock()
		s.watches = append(s.watches, own)
		_ = s.eachDirty(func(a *account) { // the table reports its own damage
			own.add(ledger.ParseKey(a.key.String()), Use{Last: a.lastRequest})
		})
		s.Unlock()
	}
	return w
}

// Drain adds the uses since the last call to those of each license id.
func (w *Watch) Drain(to map[string]Use) {
	for i := range w.shards {
		s, own := &w.meter.shards[i], &w.shards[i]
		s.Lock()
		uses := own.uses
		own.uses = nil
		s.Unlock()
		for license, use := range uses {
			sum := to[license]
			sum.Add(use)
			to[license] = sum
		}
	}
}

// Close ends the watch.
func (w *Watch) Close() {
	for i := range w.shards {
		s := &w.meter.shards[i]
		s.Lock()
		s.watches = slices.DeleteFunc(s.watches, func(other *watchShard) bool { return other == &w.shards[i] })
		s.Unlock()
	}
}

// forgetUnits is for a store that has lost its rows, and so what other nodes have made of those units.
func (m *Meter) forgetUnits() {
	for s := range m.lockedShards {
		for _, w := range s.watches {
			for license, use := range w.uses {
				w.uses[license] = Use{Last: use.Last}
			}
		}
	}
}

// editBatch bounds how long a request stands behind [Watch.EditReports].
const editBatch = 100

// EditReports has apply change the [ledger.Row.Reports] of each row, once that has all of this node's
// usage. The node so keeps a copy for a store that loses its data. apply is given the key's index, and
// the part of that usage which has yet to be drained. It may be called again, and only the last call
// counts. After an error the change may have been made, and apply may still be called.
func (w *Watch) EditReports(ctx context.Context, keys []ledger.Key, apply func(i int, row *ledger.Row, undrained Use)) []error {
	m := w.meter
	errs := make([]error, len(keys))
	for first := 0; first < len(keys); first += editBatch {
		batch := keys[first:min(first+editBatch, len(keys))]
		waiters := make([]*waiter, len(batch))
		for i, key := range batch {
			var undrained Use
			waiters[i], errs[first+i] = m.addEdit(ctx, key, &edit{
				begin: func() { undrained = w.shards[shardIndex(key.License)].uses[key.License] },
				apply: func(row *ledger.Row) (bool, error) {
					apply(first+i, row, undrained)
					return false, nil
				},
			})
		}
		_ = m.write(batch) // each waiter gets its error
		for i, waiter := range waiters {
			if waiter == nil {
				continue
			}
			select {
			case <-waiter.done:
				errs[first+i] = waiter.err
			case <-ctx.Done():
				errs[first+i] = ctx.Err()
			}
		}
	}
	return errs
}

// addEdit leaves an edit for the account's next write.
func (m *Meter) addEdit(ctx context.Context, key ledger.Key, e *edit) (*waiter, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if m.config.Fleet != nil && m.config.Fleet.WithoutReports() > 0 {
		return nil, ErrOlderNodes
	}
	s := m.shardOf(key.License)
	s.Lock()
	defer s.Unlock()
	a, err := m.accountToEdit(s, key)
	if err != nil {
		return nil, err
	}
	w := &waiter{edit: e, done: make(chan struct{}), began: time.Now()}
	a.waiters = append(a.waiters, w)
	a.flushDue = true
	return w, nil
}
