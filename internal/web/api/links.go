package api

import (
	"context"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

type linkTerms struct {
	Expires string `json:"expires_at"`
}

// makeLink answers a repeat with another link, since the first may have been used.
func makeLink(ctx context.Context, c *call) ([]byte, error) {
	in, err := customers.Decode[linkTerms](c.body)
	if err != nil {
		return nil, err
	}
	return encode(c.service.Link(ctx, customers.NewLink{Ref: c.license(), Expires: in.Expires}))
}
