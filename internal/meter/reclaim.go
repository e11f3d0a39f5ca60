package meter

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// Node identifies this meter's holders in the store.
func (m *Meter) Node() uint64 { return m.node }

// A LeasePosition is how far the lease that a reservation draws on has been used.
type LeasePosition struct {
	Epoch uint64
	Hour  ledger.Hour
	Used  int64
}

// Position returns where an open reservation's usage would go now, and how much of each
// period is consumed, not counting this node's open reservations.
func (res *Reservation) Position() (place LeasePosition, consumed ledger.Counts) {
	a := res.account
	a.shard.Lock()
	defer a.shard.Unlock()
	place = LeasePosition{Epoch: a.epoch, Hour: res.hour}
	for i := range a.leases {
		if a.leases[i].Hour == res.hour {
			place.Used = a.leases[i].Used
		}
	}
	for p := range ledger.Periods {
		consumed[p] = a.taken[p] + a.sumOwn(p, func(l *lease) int64 { return l.Used })
	}
	return place, consumed
}

// A Debt is what one reservation of a dead node used. The reservation had a quota.
type Debt struct {
	// Position is as it was just before the reservation committed, if it did.
	Position  LeasePosition
	Committed bool
	Units     int64
}

// storedIn reports whether h, as it was stored, includes d.
func (d Debt) storedIn(h ledger.Holder) bool {
	if !d.Committed || h.Epoch != d.Position.Epoch {
		return d.Committed && h.Epoch > d.Position.Epoch // an account is evicted only once it is stored
	}
	if l := h.Lease(d.Position.Hour); l != nil {
		return l.Used > d.Position.Used
	}
	// A lease too is dropped only once it is stored.
	return slices.ContainsFunc(h.Leases, func(l ledger.Lease) bool { return l.Hour > d.Position.Hour })
}

// Reclaim is for the vault, whose journal has each call. A gateway has a table
// instead: see [Config.Tables].
//
// It replaces each holder of a dead node by those of its debts that the row lacks.
// That is atomic for each row, so it can be repeated after a failure. It must come
// before any meter writes to a store that has no fleet.
func Reclaim(ctx context.Context, store ledger.Store, node uint64, debts map[ledger.Key][]Debt) error {
	dead := func(h ledger.Holder) bool { return h.Node == node && len(h.Leases) > 0 }
	var changes []*ledger.Change
	err := store.Scan(ctx, "", 0, func(key ledger.Key, stored []byte, _ []ledger.Past) error {
		switch row, err := ledger.Decode(stored); {
		case key.Meter == ledger.UnknownMeter:
			return nil
		case err != nil: // perhaps only its past is damaged, so the store reads it again
			stored = nil
		case !slices.ContainsFunc(row.Holders, dead):
			return nil
		}
		changes = append(changes, &ledger.Change{Key: key, Hint: slices.Clone(stored), Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
			row, err := ledger.Decode(stored)
			if err != nil {
				return nil, nil, err
			}
			if i := slices.IndexFunc(row.Holders, dead); i >= 0 {
				for _, d := range debts[key] {
					if !d.storedIn(row.Holders[i]) {
						row.Record(d.Position.Hour, d.Units)
					}
				}
				// What stays keeps another node's older copy of the row from bringing the holder back.
				row.Holders[i] = ledger.Holder{Node: node, Epoch: row.Holders[i].Epoch + 1, Seen: row.Holders[i].Seen}
			}
			return row.Encode(), row.Past, nil
		}})
		return nil
	})
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(changes, batchSize) {
		store.Update(ctx, batch)
		for _, c := range batch {
			if !errors.Is(c.Err, ledger.ErrDamaged) { // such a row admits nothing, so the others need not wait for it
				err = cmp.Or(err, c.Err)
			}
		}
	}
	return err
}
