package record

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// CopyTo gives a fleet the records that the vendor has made or changed, and returns
// how many there are. The others go when this node joins it.
func (s *Store) CopyTo(ctx context.Context, to store.Collection, sealer *store.Sealer) (managed int, err error) {
	if err := checkSecret(ctx, to, sealer); err != nil {
		return 0, err
	}
	err = s.Batches(ctx, func(records []*Record) error {
		records = slices.DeleteFunc(records, func(r *Record) bool { return !r.Managed() })
		managed += len(records)
		for conflicts := 0; ; conflicts++ {
			if err := copyBatch(ctx, to, sealer, records); !errors.Is(err, errConflict) || conflicts == maxConflicts {
				return err
			}
		}
	})
	return managed, err
}

// checkSecret refuses a secret that opens none of a fleet's first records, since
// the fleet could not read what was sealed with it.
func checkSecret(ctx context.Context, to store.Collection, sealer *store.Sealer) error {
	items, err := to.List(ctx, recordPrefix, batchSize)
	for _, item := range items {
		id, isRecord := strings.CutPrefix(item.Key, recordPrefix)
		switch shared := openShared(sealer, id, item.Value); {
		case !isRecord:
		case shared.plain != nil:
			return nil
		case shared.foreign && shared.unreadable != nil:
			err = unreadableError(shared.unreadable)
		}
	}
	return err
}

func copyBatch(ctx context.Context, to store.Collection, sealer *store.Sealer, records []*Record) error {
	shared, err := to.GetAll(ctx, prefixed(recordPrefix, IDs(records)))
	if err != nil {
		return err
	}
	drafts := make([]draft, len(records))
	for i, r := range records {
		d := &drafts[i]
		d.shared = openShared(sealer, r.ID, shared[i])
		if d.shared.foreign && d.shared.unreadable != nil {
			return unreadableError(d.shared.unreadable)
		}
		if err := d.read(r.encode()); err != nil {
			return err
		}
	}
	return push(ctx, to, sealer, drafts, nil)
}
