package hub

import (
	"context"
	"fmt"

	"go.uber.org/zap"
)

// Revoke revokes or restores a license, and reports whether that was a change.
// id is as revocation.ParseID gives it.
func (h *Hub) Revoke(_ context.Context, id string, revoked bool, origin string) (changed bool, err error) {
	changed = h.Revoked.Has(id) != revoked
	if _, err := h.Revoked.Merge(h.Revoked.Next(id, revoked, origin)); err != nil {
		return changed, fmt.Errorf("the change is in effect, but a restart would undo it until the store can be written again: %w", err)
	}
	if changed {
		h.log.Load().Info("revocation changed", zap.String("license_id", id), zap.Bool("revoked", revoked), zap.String("origin", origin))
	}
	return changed, nil
}
