package api

import (
	"context"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

func listSeats(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.Seats(ctx, c.license()))
}

func freeSeat(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.FreeSeat(ctx, customers.SeatRef{Ref: c.license(), SeatID: c.seatID}))
}

// repeatFreeSeat answers as the first time, although the seat is gone by now.
func repeatFreeSeat(ctx context.Context, c *call) ([]byte, error) {
	d, err := c.service.Show(ctx, customers.Lookup{Ref: c.license()})
	return encode(customers.SeatRef{Ref: customers.Ref{LicenseID: d.ID}, SeatID: strings.ToLower(c.seatID)}, err)
}
