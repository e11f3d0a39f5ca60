package meter

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// ErrOlderNodes is the error for what would make a row unreadable to some nodes of the fleet.
var ErrOlderNodes = errors.New("some of the fleet's nodes run an older release, which knows neither credits nor overage; upgrade them first")

// Grant adds credits to a row, unless it has a grant with that ref. expires is zero for never.
// Every node spends them from its next request on.
//
// An error that is not [ErrOlderNodes] or one of package ledger's leaves open whether they were added.
func (m *Meter) Grant(ctx context.Context, key ledger.Key, ref string, units int64, expires time.Time) (added bool, err error) {
	if ref == "" || len(ref) > ledger.MaxRef || units < 1 || units > ledger.MaxGrantUnits {
		return false, fmt.Errorf("a grant has from 1 to 10^15 units, and a ref of 1 to %d bytes", ledger.MaxRef)
	}
	if m.hasOlderNodes() {
		return false, ErrOlderNodes
	}
	grant := ledger.Grant{Ref: ref, Units: units, Added: m.config.Now().UnixMicro()}
	if !expires.IsZero() {
		grant.Expires = max(expires.UnixMicro(), 1)
	}
	return m.editRow(ctx, key, &edit{recalls: true, apply: func(row *ledger.Row) (bool, error) { return row.AddGrant(grant) }})
}

// Withdraw ends a grant, and reports whether it had yet to end. Requests in flight still get what they hold of it.
func (m *Meter) Withdraw(ctx context.Context, key ledger.Key, ref string) (changed bool, err error) {
	now := m.config.Now().UnixMicro()
	return m.editRow(ctx, key, &edit{recalls: true, apply: func(row *ledger.Row) (bool, error) { return row.Withdraw(ref, now) }})
}

// MoveCycle does at once what a request with that [Request.CycleDay] would. It does nothing if there is no row.
func (m *Meter) MoveCycle(ctx context.Context, key ledger.Key, day int) error {
	stored, err := m.config.Store.Row(ctx, key)
	if stored == nil || err != nil {
		return err
	}
	_, err = m.editRow(ctx, key, &edit{apply: func(row *ledger.Row) (bool, error) {
		row.MoveAnchor(day)
		return false, nil
	}})
	return err
}

// An edit is the vendor's change to a row. It is part of the account's write, so the usage
// before it is paid for under the old terms, and no crash can leave the account unaware of it.
type edit struct {
	// apply may be called again on a row that has the change.
	apply func(*ledger.Row) (changed bool, err error)
	// recalls has the other nodes record their usage and give up their leases first.
	recalls bool
	// begin, if set, is called as each write takes the account's usage. The shard is held.
	begin func()

	changed bool
	// othersSeen is the latest write of another node before it, in Unix microseconds.
	othersSeen int64
}

func (m *Meter) editRow(ctx context.Context, key ledger.Key, e *edit) (changed bool, err error) {
	s := m.shardOf(key.License)
	s.Lock()
	a, err := m.accountToEdit(s, key)
	if err != nil {
		s.Unlock()
		return false, err
	}
	if e.recalls {
		a.releaseSpare()
	}
	if err := m.await(ctx, a, &waiter{edit: e}); err != nil {
		return false, err
	}
	if e.changed && m.config.Fleet != nil { // a node that has just refused a request goes on doing so from memory
		time.Sleep(min(time.UnixMicro(e.othersSeen).Add(fresh).Sub(m.config.Now()), fresh))
	}
	return e.changed, nil
}

// accountToEdit counts as a request, so the account stays to restore the edit. The caller holds the shard.
func (m *Meter) accountToEdit(s *shard, key ledger.Key) (*account, error) {
	a, err := s.find(key)
	if err != nil {
		return nil, err
	}
	if a == nil {
		a = m.create(s, key)
	}
	a.lastRequest = m.config.Now().UnixMicro()
	return a, nil
}

// applyEdits makes those of the waiters, on a row that lacks this node's holder.
func (w *write) applyEdits(row *ledger.Row, recallable ledger.Counts) {
	for i, waiter := range w.waiters {
		switch e := waiter.edit; {
		case e == nil:
		case e.recalls && recallable[policy.Total] > 0 && time.Since(waiter.began) < recallTimeout:
			w.results[i] = errRecalling
		default:
			e.changed, w.results[i] = e.apply(row)
			for _, h := range row.Holders {
				e.othersSeen = max(e.othersSeen, h.Seen)
			}
		}
	}
}

func (m *Meter) hasOlderNodes() bool { return m.config.Fleet != nil && m.config.Fleet.Outdated() > 0 }

// dropOverage has r stop at its quotas while the fleet has older nodes, so that they can share its row.
func (m *Meter) dropOverage(r *Request) {
	if m.config.Fleet == nil || !r.Limits.HasOverage() {
		return
	}
	if !m.hasOlderNodes() {
		if m.overageDropped.Load() {
			m.overageDropped.Store(false)
		}
		return
	}
	if !m.overageDropped.Swap(true) {
		m.config.Warn(fmt.Errorf("quotas serve no overage for now: %w", ErrOlderNodes))
	}
	r.Limits = slices.Clone(r.Limits)
	for i := range r.Limits {
		r.Limits[i].Overage = 0
	}
}
