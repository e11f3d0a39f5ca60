package meter

import (
	"context"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// adopt gives a new account the standing lease that its row has from before it was evicted.
// That takes a read, where a new lease would wait for the disk. The caller holds the shard,
// which is unlocked meanwhile.
func (m *Meter) adopt(ctx context.Context, a *account) {
	a.inFlight++
	a.shard.Unlock()
	stored, err := m.config.Store.Row(ctx, a.key)
	var row *ledger.Row
	if err == nil && stored != nil {
		row, _ = ledger.Decode(stored) // the write that follows reports damage
	}
	a.shard.Lock()
	a.inFlight--
	if row == nil || len(a.leases) > 0 || a.urgent || a.flushDue { // another request has come first
		return
	}
	h := row.Holder(m.node)
	if h == nil || h.Flags&ledger.Standing == 0 || len(row.Holders) > 1 || len(h.Leases) == 0 {
		return
	}
	last := h.Leases[len(h.Leases)-1]
	if last.Hour != row.Hour {
		return
	}
	last.Recorded = last.Used
	a.leases = append(a.leases, lease{Lease: last, granted: last.Ceiling})
	a.epoch, a.syncedAt, a.hour = h.Epoch, h.Seen, last.Hour
	a.hits = h.Hits
	a.standing = true
	a.increment = last.Ceiling - last.Used
	row.Holders = nil
	a.syncFrom(row, m.config.Now(), ledger.Counts{})
}
