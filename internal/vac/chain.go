package vac

import (
	"fmt"
	"slices"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/capability"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/verify"
)

func tooDeep() error {
	return violation(capability.ErrTooDeep.Error() + "; use one nearer its root")
}

// readChain checks the bearer's depth, and that X-VAC-Delegation is its lineage.
func (g *grant) readChain() error {
	bearer := g.bearer.token
	if max(bearer.Depth, bearer.DeclaredDepth) > capability.MaxDepth {
		return tooDeep()
	}
	texts := list(g.call.Exchange.Header[delegationHeader], capability.MaxDepth+2)
	if texts == nil {
		g.state("delegation_chain", capability.String(g.bearer.textID))
		return nil
	}
	if len(texts) != len(bearer.BlockIDs) {
		return violation(fmt.Sprintf("the token's delegation depth is %d, so X-VAC-Delegation must list %d, from the root to the token itself",
			bearer.Depth, len(bearer.BlockIDs)))
	}
	slices.Reverse(texts)
	for depth, text := range texts {
		link := g.source.check(text, cache.Sum(text))
		if link.err != nil {
			return denial.New(denial.InvalidLicense, fmt.Sprintf("token %d of X-VAC-Delegation is refused: %v", depth+1, link.err))
		}
		if !slices.Equal(link.token.BlockIDs, bearer.BlockIDs[:depth+1]) {
			return violation(fmt.Sprintf("token %d of X-VAC-Delegation is not the bearer token's ancestor at depth %d", depth+1, depth))
		}
		g.chain = append(g.chain, link)
		g.state("delegation_chain", capability.String(link.textID))
	}
	return g.checkChain()
}

// checkChain finds an ancestor that is revoked by the hash of its text.
func (g *grant) checkChain() error {
	for _, link := range g.chain {
		if slices.ContainsFunc(link.license.Aliases, g.source.host.IsRevoked) {
			return verify.ErrRevoked
		}
	}
	return nil
}
