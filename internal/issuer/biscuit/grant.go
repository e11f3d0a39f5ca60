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
	source *Source
	host   issuer.Host
	token  *capability.Token
	policy *capability.Policy
	tokens *issuer.TokenState
	steps  capability.Steps

	method   string
	paths    []string
	workflow string
	// facts are all but the operation, the time and the receipts. chain is among them.
	facts, chain []capability.Fact
	// receipts are those of offered that the request depends on.
	receipts, offered []receipt
	// Some of the request's receipts were too old to count, or past the limit.
	staleReceipts, unreadReceipts bool

	locks    []lock
	acquired []cache.Digest
	finished bool // committed or canceled
}

// A lock stands for something that only one request may use.
type lock struct {
	name    cache.Digest
	ttl     time.Duration
	ifTaken string
}

func (g *grant) operation() string { return g.method + " " + g.paths[0] }

// useReceipts notes the receipts that the request depends on. A client resends all that
// it has, so of those for single use only the ones that it needs are used up.
func (g *grant) useReceipts(receipts []receipt, now time.Time) {
	g.receipts, g.offered = receipts, receipts
	if !g.source.config.SingleUse {
		return
	}
	for i := len(g.receipts) - 1; i >= 0 && !g.steps.Exhausted(); i-- {
		if without := slices.Delete(slices.Clone(g.receipts), i, i+1); g.allows(without, now) == nil {
			g.receipts = without
		}
	}
	for _, r := range g.receipts {
		g.locks = append(g.locks, lock{r.name, receiptLife + 2*skew, "the receipt of the prior step (prior_event) has been used; repeat that step"})
	}
}

// Reserve implements [issuer.Grant].
func (g *grant) Reserve(ctx context.Context) error {
	for _, c := range g.locks {
		if slices.Contains(g.tokens.Held, c.name) { // by an earlier block, for this request
			continue
		}
		switch won, err := g.host.Locks().TryLock(ctx, c.name, c.ttl); {
		case err != nil:
			return denial.Unavailable("the request cannot be recorded at the moment", err)
		case !won && g.replaceReceipt(c):
			return g.Reserve(ctx)
		case !won:
			return violation(c.ifTaken)
		}
		g.acquired = append(g.acquired, c.name)
		g.tokens.Held = append(g.tokens.Held, c.name)
	}
	return nil
}

// Check implements [issuer.Grant].
func (g *grant) Check(ctx context.Context) error {
	if len(g.locks) == 0 {
		return nil
	}
	names := make([]cache.Digest, len(g.locks))
	for i, c := range g.locks {
		names[i] = c.name
	}
	taken, err := g.host.Locks().Locked(ctx, names)
	if err != nil {
		return denial.Unavailable("earlier requests cannot be looked up at the moment", err)
	}
	if i := slices.Index(taken, true); i >= 0 {
		return violation(g.locks[i].ifTaken)
	}
	return nil
}

// replaceReceipt falls back to the other receipts, after a parallel request has taken one.
func (g *grant) replaceReceipt(lost lock) bool {
	now := time.Now()
	rest := slices.DeleteFunc(slices.Clone(g.offered), func(r receipt) bool { return r.name == lost.name })
	if len(rest) == len(g.offered) || g.allows(rest, now) != nil {
		return false
	}
	g.locks = slices.DeleteFunc(g.locks, func(c lock) bool {
		return slices.ContainsFunc(g.receipts, func(r receipt) bool { return r.name == c.name })
	})
	g.useReceipts(rest, now)
	return true
}

// Cancel implements [issuer.Grant].
func (g *grant) Cancel() {
	if g.finished {
		return
	}
	g.finished = true
	for _, name := range g.acquired {
		_ = g.host.Locks().Unlock(context.Background(), name) // or else it stays used, which is the safe side
	}
}

// Commit implements [issuer.Grant]. What a forwarded request has locked stays
// used whatever the status, since the upstream may have acted on it.
func (g *grant) Commit(status int) (err error) {
	if !g.finished && status/100 == 2 && g.source.config.Receipts && g.tokens.Receipt == "" {
		g.tokens.Receipt, err = g.mint(time.Now())
	}
	g.finished = true
	return err
}

// Recheck implements [issuer.Grant].
func (g *grant) Recheck(now time.Time) error {
	g.steps = capability.Steps{}
	g.staleReceipts = false
	g.unreadReceipts = false
	return g.toDenial(g.allows(g.receipts, now))
}
