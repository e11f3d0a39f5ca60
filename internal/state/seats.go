package state

import (
	"context"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
)

// newSeatTable returns the table of a backend. peers is nil for the embedded store.
func (h *Handle) newSeatTable(b store.Backend, peers seats.Fleet) *seats.Table {
	return seats.New(seats.Config{
		Collection: b.Collection(seats.Collection), Fleet: peers, Sealer: h.Sealer, Now: time.Now, OnCount: h.NoteSeats,
	})
}

// SeatTable returns the seats in [Handle.Backend].
func (h *Handle) SeatTable() *seats.Table { return h.backends.active.Load().seats }

// Seats returns a license's seats that are in use, oldest first.
func (h *Handle) Seats(ctx context.Context, licenseID string) ([]seats.Seat, error) {
	return h.SeatTable().List(ctx, licenseID)
}

// FreeSeat frees one of a license's seats, and reports whether it was in use. origin is for the audit log.
func (h *Handle) FreeSeat(ctx context.Context, origin, licenseID, seatID string) (bool, error) {
	found, err := h.SeatTable().Free(ctx, licenseID, seatID)
	if found {
		h.Audit(audit.Entry{Kind: audit.SeatFree, License: licenseID, Origin: origin, Detail: seatID})
	}
	return found, err
}

// AllowsOnError reports whether the operator wants requests served that a fleet cannot count.
func (h *Handle) AllowsOnError() bool {
	f := h.fleet()
	return f != nil && f.AllowOnError()
}
