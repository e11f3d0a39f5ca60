package biscuit

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
)

// A grant implements [issuer.Grant].
type grant struct {
	source   *Source
	host     issuer.Host
	token    *capability.Token
	policy   *capability.Policy
	exchange *issuer.TokenState
	effort   capability.Effort

	method   string
	paths    []string
	workflow string
	// facts are all but the operation, the time and the receipts. chain is among them.
	facts, chain []capability.Fact
	// receipts are those of offered that the request rests on.
	receipts, offered []receipt

	claims  []claim
	won     []cache.Digest
	settled bool
}

// A claim is something that only one request may use.
type claim struct {
	name    cache.Digest
	life    time.Duration
	ifTaken string
}

func (g *grant) operation() string { return g.method + " " + g.paths[0] }

// keep notes the receipts that the request rests on. A client resends all that
// it has, so of those for single use only the ones that it needs are used up.
func (g *grant) keep(receipts []receipt, now time.Time) {
	if g.receipts, g.offered = receipts, receipts; !g.source.config.SingleUse {
		return
	}
	for i := len(g.receipts) - 1; i >= 0 && !g.effort.Spent(); i-- {
		if without := slices.Delete(slices.Clone(g.receipts), i, i+1); g.allows(without, now) == nil {
			g.receipts = without
		}
	}
	for _, r := range g.receipts {
		g.claims = append(g.claims, claim{r.name, receiptLife + 2*skew, "the receipt of the prior step (prior_event) has been used; repeat that step"})
	}
}

// Reserve implements [issuer.Grant].
func (g *grant) Reserve(ctx context.Context) error {
	for _, c := range g.claims {
		if slices.Contains(g.exchange.Held, c.name) { // by an earlier block, for this request
			continue
		}
		switch won, err := g.host.Locks().TryLock(ctx, c.name, c.life); {
		case err != nil:
			return denial.Unavailable("the request cannot be recorded at the moment", err)
		case !won && g.doWithout(c):
			return g.Reserve(ctx)
		case !won:
			return violation(c.ifTaken)
		}
		g.won, g.exchange.Held = append(g.won, c.name), append(g.exchange.Held, c.name)
	}
	return nil
}

// doWithout turns to the other receipts, after a parallel request has taken one.
func (g *grant) doWithout(lost claim) bool {
	now := time.Now()
	rest := slices.DeleteFunc(slices.Clone(g.offered), func(r receipt) bool { return r.name == lost.name })
	if len(rest) == len(g.offered) || g.allows(rest, now) != nil {
		return false
	}
	g.claims = slices.DeleteFunc(g.claims, func(c claim) bool {
		return slices.ContainsFunc(g.receipts, func(r receipt) bool { return r.name == c.name })
	})
	g.keep(rest, now)
	return true
}

// Cancel implements [issuer.Grant].
func (g *grant) Cancel() {
	if g.settled {
		return
	}
	g.settled = true
	for _, name := range g.won {
		_ = g.host.Locks().Unlock(context.Background(), name) // or else it stays used, which is the safe side
	}
}

// Commit implements [issuer.Grant]. What a forwarded request has claimed stays
// used whatever the status, since the upstream may have acted on it.
func (g *grant) Commit(status int) (err error) {
	if !g.settled && status/100 == 2 && g.source.config.Receipts && g.exchange.Receipt == "" {
		g.exchange.Receipt, err = g.mint(time.Now())
	}
	g.settled = true
	return err
}

// Review implements [issuer.Grant].
func (g *grant) Review(now time.Time) error {
	g.effort = capability.Effort{}
	return g.explain(g.allows(g.receipts, now), false)
}
