package biscuit

import (
	"context"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/denial"
)

// Check implements [issuer.Grant].
func (g *grant) Check(ctx context.Context) error {
	if len(g.claims) == 0 {
		return nil
	}
	names := make([]cache.Digest, len(g.claims))
	for i, c := range g.claims {
		names[i] = c.name
	}
	taken, err := g.host.Locks().Locked(ctx, names)
	if err != nil {
		return denial.Unavailable("earlier requests cannot be looked up at the moment", err)
	}
	for i, c := range g.claims {
		if taken[i] {
			return violation(c.ifTaken)
		}
	}
	return nil
}
