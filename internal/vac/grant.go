package vac

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/capability"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/source"
)

const (
	// reviewEvery is how often an open stream's Datalog is run again.
	reviewEvery = 5 * time.Second
	// maxTrials bounds the runs of Datalog that finding the receipts to spend may take.
	maxTrials = 48
	// maxReplays is how many requests of one license a node remembers per lifetime.
	maxReplays = 100_000
)

// A grant is one request of one token.
type grant struct {
	source             *Source
	bearer             *verified
	policy             *capability.Policy
	call               source.Call
	admitted, reviewed time.Time

	chain       []*verified
	correlation string
	operations  []operation
	sentPath    string
	// facts are all but operation, time and prior_event.
	facts []capability.Fact
	// receipts are the live ones, the last sent first.
	receipts []*receipt
	// stale and spent are set if a receipt was skipped for that reason.
	stale, spent bool

	trials  int
	held    []cache.Digest
	settled bool
}

// Hold implements [source.Grant].
func (g *grant) Hold(ctx context.Context) error {
	if ttl := g.source.config.ReplayTTL; ttl > 0 {
		if err := g.holdRequest(ctx, ttl); err != nil {
			return err
		}
	}
	if g.source.config.SingleUse && len(g.receipts) > 0 {
		return g.holdReceipts(ctx)
	}
	return nil
}

func storeFailure(err error) error {
	return denial.Unavailable("the request cannot be recorded at the moment", err)
}

// claim also succeeds for a name that an earlier gate has won for this request.
func (g *grant) claim(ctx context.Context, name cache.Digest, life time.Duration) (bool, error) {
	exchange := g.call.Exchange
	if slices.Contains(exchange.Held, name) {
		return true, nil
	}
	won, err := g.source.host.Claims().Claim(context.WithoutCancel(ctx), name, life)
	if err != nil {
		return false, storeFailure(err)
	}
	if won {
		g.held, exchange.Held = append(g.held, name), append(exchange.Held, name)
	}
	return won, nil
}

// holdRequest refuses a step that the workflow has taken already. Its other
// steps share the correlation id, as receipts need them to.
func (g *grant) holdRequest(ctx context.Context, ttl time.Duration) error {
	root, op := g.bearer.token.ID, g.operations[0]
	if wait := g.source.replays.take(root, g.admitted, ttl); wait > 0 {
		d := denial.New(denial.RateLimited, fmt.Sprintf("the replay cache holds %d requests of a license; try again in %ss", maxReplays, denial.Seconds(wait)))
		d.RetryAfter = wait
		return d
	}
	won, err := g.claim(ctx, cache.Sum(source.Scope("replay", root, g.correlation, op.method, op.path, g.call.Request.URL.RawQuery)), ttl)
	if err == nil && !won {
		return denial.New(denial.PolicyViolation, "Request denied by fail-closed policy: this workflow has made the same request before; start one with a new X-Correlation-ID")
	}
	return err
}

func (r *receipt) claimName() cache.Digest { return cache.Sum("spent receipt " + r.nonce) }

// holdReceipts spends the receipts that the request cannot do without.
func (g *grant) holdReceipts(ctx context.Context) error {
	if g.decide(nil, g.admitted) == nil {
		return nil
	}
	pool, err := g.unspent(ctx)
	for err == nil {
		if g.spent {
			if err := g.decide(pool, g.admitted); err != nil {
				return g.explain(err)
			}
		}
		var needed []*receipt
		if needed, err = g.fewest(pool); err != nil {
			break
		}
		lost := slices.IndexFunc(needed, func(r *receipt) bool {
			var won bool
			// The claim outlasts the receipt on a node whose clock is behind.
			won, err = g.claim(ctx, r.claimName(), r.minted.Add(receiptLife+2*skew).Sub(g.admitted))
			return !won
		})
		if lost < 0 {
			return nil
		}
		if err == nil { // another request was quicker
			g.spent, pool = true, slices.DeleteFunc(pool, func(r *receipt) bool { return r == needed[lost] })
		}
	}
	return err
}

func (g *grant) unspent(ctx context.Context) (pool []*receipt, err error) {
	names := make([]cache.Digest, len(g.receipts))
	for i, r := range g.receipts {
		names[i] = r.claimName()
	}
	taken, err := g.source.host.Claims().Claimed(ctx, names)
	if err != nil {
		return nil, storeFailure(err)
	}
	for i, r := range g.receipts {
		if taken[i] && !slices.Contains(g.call.Exchange.Held, names[i]) {
			g.spent = true
		} else {
			pool = append(pool, r)
		}
	}
	return pool, nil
}

// fewest returns receipts of pool that allow the request, given that all of
// them do and that none do not. Each round finds the shortest start of the pool
// that will do, whose last receipt is then needed.
func (g *grant) fewest(pool []*receipt) (needed []*receipt, err error) {
	allows := func(more []*receipt) bool {
		g.trials += len(g.operations)
		return g.trials <= maxTrials && g.decide(slices.Concat(needed, more), g.admitted) == nil
	}
	for len(pool) > 0 {
		last := sort.Search(len(pool)-1, func(i int) bool { return allows(pool[:i+1]) })
		if needed, pool = append(needed, pool[last]), pool[:last]; allows(nil) {
			return needed, nil
		}
	}
	return nil, denial.New(denial.BadRequest, "it takes too long to tell which receipts this request uses; send only those that it needs")
}

// Release implements [source.Grant]. If the store fails, the claims last out their time.
func (g *grant) Release() {
	if !g.settled {
		_ = g.release()
	}
}

func (g *grant) release() (err error) {
	exchange := g.call.Exchange
	for _, name := range g.held {
		err = errors.Join(err, g.source.host.Claims().Unclaim(context.Background(), name))
		exchange.Held = slices.DeleteFunc(exchange.Held, func(held cache.Digest) bool { return held == name })
	}
	g.held, g.settled = nil, true
	return err
}

// Settle implements [source.Grant]. A failure gives the claims back, unless the
// client's leaving may have caused it.
func (g *grant) Settle(status int) (err error) {
	if g.settled {
		return nil
	}
	g.settled = true
	switch exchange := g.call.Exchange; {
	case status >= http.StatusBadRequest && g.call.Request.Context().Err() == nil:
		return g.release()
	case status/100 == 2 && g.source.config.Receipts && exchange.Receipt == "":
		exchange.Receipt, err = g.mint(time.Now())
	}
	return err
}

// Review implements [source.Grant]. The receipts count as they did at the start.
func (g *grant) Review(now time.Time) error {
	if err := g.checkChain(); err != nil || now.Sub(g.reviewed).Abs() < reviewEvery {
		return err
	}
	g.reviewed = now
	if v, ok := errors.AsType[*capability.Violation](g.decide(g.receipts, now)); ok {
		return violation(v.Text)
	}
	return nil
}

// An allowance bounds what each license adds to the replay cache.
type allowance struct {
	mu     sync.Mutex
	since  time.Time
	counts map[string]int
}

// take returns 0, or how long it is until the license has room again.
func (a *allowance) take(license string, now time.Time, period time.Duration) time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.counts == nil || now.Sub(a.since) >= period {
		a.since, a.counts = now, map[string]int{}
	}
	if a.counts[license] >= maxReplays {
		return a.since.Add(period).Sub(now)
	}
	a.counts[license]++
	return 0
}
