package state

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// CompleteIDs is [revocation.Set.Complete] with the licenses that have usage.
func (h *Hub) CompleteIDs(ctx context.Context, ids []string, revoking bool) error {
	// After a failed flush the ledger lacks only the newest licenses, whose ids are then not completed.
	flushed := sync.OnceValue(func() usage.Source {
		source, _ := h.Usage()
		return source
	})
	return h.Revoked.Complete(ids, revoking, func(id string, visit func(string)) error {
		source := flushed()
		return source.Ledger.Scan(ctx, id, ledger.HourOf(source.Now), func(key ledger.Key, _ []byte, _ []ledger.Past) error {
			visit(key.License)
			return nil
		})
	})
}

// RevokeAll revokes or restores licenses, and reports for each whether that was
// a change. The ids are as [revocation.Distinct] gives them. After an error the
// changes hold all the same.
func (h *Hub) RevokeAll(ctx context.Context, ids []string, revoked bool, origin string) (changed []bool, err error) {
	changed = make([]bool, len(ids))
	entries := make([]revocation.Entry, len(ids))
	for i, id := range ids {
		changed[i], entries[i] = h.Revoked.Has(id) != revoked, h.Revoked.Next(id, revoked, origin)
		if end, suspended := h.Revoked.EndSuspension(id, origin); suspended && !revoked {
			changed[i], entries = true, append(entries, end) // the webhook that ends it may have been lost
		}
	}
	_, err = h.Revoked.Merge(entries...)
	err = h.share(ctx, entries, err)
	for i, id := range ids {
		if changed[i] {
			h.log.Load().Info("revocation changed", zap.String("license_id", id), zap.Bool("revoked", revoked), zap.String("origin", origin))
		}
	}
	return changed, err
}

// share tells the fleet of entries that were merged with the error err, and
// says what is left undone.
func (h *Hub) share(ctx context.Context, entries []revocation.Entry, err error) error {
	if err != nil {
		err = fmt.Errorf("the change is in effect, but a restart would undo it until the store can be written again: %w", err)
	}
	if node := h.Fleet(); node != nil && len(entries) > 0 {
		if shareErr := node.Share(ctx, entries); shareErr != nil {
			err = errors.Join(err, fmt.Errorf("the change is in effect on this node only, and reaches the others when Redis is back: %w", shareErr))
		}
	}
	return err
}
