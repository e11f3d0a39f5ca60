package state

import "github.com/tollgate-gateway/tollgate/internal/issuer"

// Locks returns the store that all nodes claim names in. It is for use after [Hub.Enter].
func (h *Hub) Locks() issuer.Locks {
	if s := h.shared.Load(); s != nil {
		return s.Conn
	}
	return h.db
}

// IsRevoked reports whether id is revoked. It is for use after [Hub.Enter].
func (h *Hub) IsRevoked(id string) bool { return h.Revoked.Has(id) }
