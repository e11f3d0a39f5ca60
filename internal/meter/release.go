package meter

import (
	"context"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// A Released is what [Meter.Release] has given back of one row.
type Released struct {
	Key   ledger.Key
	Units int64
}

// Release gives the units that dead nodes held back to one license, or to all if it is "".
// It goes on past damaged rows.
func (m *Meter) Release(ctx context.Context, license string) (released []Released, err error) {
	expiry, now := m.Expiry(), m.config.Now().UnixMicro()
	unaccounted := func(stored []byte) (*ledger.Row, int64, error) {
		row, err := ledger.Decode(stored)
		if err != nil {
			return nil, 0, err
		}
		if m.config.Fleet == nil {
			row.ExpireLeases(expiry, now)
		}
		return row, row.Unaccounted(expiry), nil
	}
	err = m.config.Store.Scan(ctx, license, ledger.NoPast, func(key ledger.Key, stored []byte, _ []ledger.Past) error {
		if _, units, _ := unaccounted(stored); units > 0 {
			released = append(released, Released{Key: key})
		}
		return nil
	})
	for batch := range slices.Chunk(released, batchSize) {
		changes, keys := make([]*ledger.Change, len(batch)), make([]ledger.Key, len(batch))
		for i := range batch {
			keys[i] = batch[i].Key
			changes[i] = &ledger.Change{Key: keys[i], Apply: func(stored []byte) ([]byte, []ledger.Past, error) {
				row, units, err := unaccounted(stored)
				if err != nil {
					return nil, nil, err
				}
				batch[i].Units = units
				row.GiveBack(expiry)
				return row.Encode(), row.Past, nil
			}}
		}
		m.config.Store.Update(ctx, changes)
		for i, c := range changes {
			if c.Err != nil {
				batch[i].Units = 0
				err = worseError(err, c.Err)
			}
			m.Resync(c.Key)
		}
		err = worseError(err, m.write(keys))
	}
	return slices.DeleteFunc(released, func(r Released) bool { return r.Units == 0 }), err
}
