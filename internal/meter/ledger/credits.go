package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
)

// The bounds of a row's credits.
const (
	// MaxGrants is how many are listed. Finished ones make way for new ones, oldest first.
	MaxGrants = 1000
	// MaxGrantUnits keeps the sum of that many grants, a quota and its overage within an int64.
	MaxGrantUnits = 1e15
	// MaxRef is in bytes.
	MaxRef = 128
	// maxGranted bounds the sum of all grants that there have ever been.
	maxGranted = 2e18
)

// The reasons for which a row's credits are left as they are.
var (
	ErrOtherGrant    = errors.New("a grant with that ref has other units")
	ErrTooManyGrants = fmt.Errorf("a license can have %d grants with units left, and 2 * 10^18 units in all", MaxGrants)
	ErrExpiredGrant  = errors.New("the grant would have expired already")
	ErrNoGrant       = errors.New("the license has no grant with that ref")
)

// A Grant is units that a license may use beyond its quotas. Its times are in Unix microseconds.
type Grant struct {
	// Ref identifies it within its row.
	Ref          string
	Units, Spent int64
	// Expires and Withdrawn are 0 for never.
	Added, Expires, Withdrawn int64
}

func orNever(micros int64) int64 { return cmp.Or(micros, math.MaxInt64) }

func (g *Grant) end() int64 { return min(orNever(g.Expires), orNever(g.Withdrawn)) }

// left returns what g has for a request that was admitted as of that time.
func (g *Grant) left(asOf int64) int64 {
	if g.end() <= asOf {
		return 0
	}
	return g.Units - g.Spent
}

// Credits are the grants of one row.
type Credits struct {
	// Grants are in the order in which they were added.
	Grants []Grant
	// AsOf is the time up to which grants have ended. It never goes back, whatever a clock does.
	AsOf int64
	// Peak is what was left just after the latest grant.
	Peak int64
	// Earlier sums the grants that are no longer listed, and FoldedUpTo is when the latest of them was added.
	Earlier    Balance
	FoldedUpTo int64
}

// ExpireCredits ends the grants whose time has come.
func (r *Row) ExpireCredits(now int64) {
	if r.Pricing == nil {
		return
	}
	asOf := r.Pricing.AsOf
	for i := range r.Pricing.Grants {
		if expires := r.Pricing.Grants[i].Expires; expires <= now {
			asOf = max(asOf, expires)
		}
	}
	r.endGrants(asOf, r.Pricing.Left(r.Pricing.AsOf))
}

// endGrants advances AsOf. What that takes from the credits left covers lost units, which may
// have been leased from those grants, and must not be held against smaller ones.
func (r *Row) endGrants(asOf, left int64) {
	r.Pricing.AsOf = asOf
	ended := left - r.Pricing.Left(asOf)
	for p := range r.Lost {
		r.Lost[p] = max(r.Lost[p]-ended, 0)
	}
}

// Left returns what a request can spend that was admitted as of that time.
func (c *Credits) Left(asOf int64) (units int64) {
	for i := range c.Grants {
		units += c.Grants[i].left(asOf)
	}
	return units
}

// Next returns the grant that pays next for a request that was admitted as of that time, or nil.
func (c *Credits) Next(asOf int64) (next *Grant) {
	for i := range c.Grants {
		if g := &c.Grants[i]; g.left(asOf) > 0 && (next == nil || orNever(g.Expires) < orNever(next.Expires)) {
			next = g
		}
	}
	return next
}

// spend takes no more than [Credits.Left].
func (c *Credits) spend(units, asOf int64) {
	for units > 0 {
		g := c.Next(asOf)
		part := min(units, g.Units-g.Spent)
		g.Spent += part
		units -= part
	}
}

func (c *Credits) find(ref string) *Grant {
	if i := slices.IndexFunc(c.Grants, func(g Grant) bool { return g.Ref == ref }); i >= 0 {
		return &c.Grants[i]
	}
	return nil
}

// AddGrant adds g, unless the row has a grant with its ref. It reports whether that grant is g
// itself, so that a write which is repeated gives the same answer.
func (r *Row) AddGrant(g Grant) (added bool, err error) {
	c := &cmp.Or(r.Pricing, new(Pricing)).Credits
	switch same := c.find(g.Ref); {
	case same != nil && same.Units != g.Units:
		return false, fmt.Errorf("%w: %d", ErrOtherGrant, same.Units)
	case same != nil:
		return same.Added == g.Added, nil
	case g.end() <= max(g.Added, c.AsOf):
		return false, ErrExpiredGrant
	case c.Balance().Granted+g.Units > maxGranted || !c.makeRoom(g.Added):
		return false, ErrTooManyGrants
	}
	c = &r.Price().Credits
	c.Grants = append(c.Grants, g)
	c.Peak = c.Left(c.AsOf)
	return true, nil
}

// settleWithin is how long a grant that has ended is kept for the requests that it has admitted.
const settleWithin = 24 * time.Hour

// makeRoom reports whether one more grant can be listed.
func (c *Credits) makeRoom(now int64) bool {
	for len(c.Grants) >= MaxGrants {
		i := slices.IndexFunc(c.Grants, func(g Grant) bool { return g.left(min(c.AsOf, now-settleWithin.Microseconds())) == 0 })
		if i < 0 {
			return false
		}
		c.Earlier.add(c.Grants[i].balance(c.AsOf))
		c.FoldedUpTo = max(c.FoldedUpTo, c.Grants[i].Added)
		c.Grants = slices.Delete(c.Grants, i, i+1)
	}
	return true
}

// Withdraw ends a grant, unless it has ended. It reports whether the withdrawal at now is what has ended it.
func (r *Row) Withdraw(ref string, now int64) (changed bool, err error) {
	c := &cmp.Or(r.Pricing, new(Pricing)).Credits
	g := c.find(ref)
	switch {
	case g == nil:
		return false, ErrNoGrant
	case g.end() <= c.AsOf:
		return g.Withdrawn == now, nil
	}
	left := c.Left(c.AsOf)
	g.Withdrawn = max(now, c.AsOf+1)
	r.endGrants(g.Withdrawn, left)
	return true, nil
}

// merge takes in the grants and the withdrawals of another copy, but none of its spending.
func (c *Credits) merge(other *Credits) {
	topUp := false
	for _, g := range other.Grants {
		switch own := c.find(g.Ref); {
		case own == nil && g.Added > c.FoldedUpTo:
			g.Spent = 0
			c.Grants = append(c.Grants, g)
			topUp = true
		case own != nil && own.Withdrawn == 0 && g.Withdrawn != 0:
			own.Withdrawn = g.Withdrawn
		}
	}
	c.AsOf = max(c.AsOf, other.AsOf)
	if topUp {
		slices.SortStableFunc(c.Grants, func(a, b Grant) int { return cmp.Compare(a.Added, b.Added) })
		c.Peak = max(c.Peak, other.Peak)
	}
}

func (c *Credits) fields(coder *codec.Codec) {
	for i := range codec.Len(coder, &c.Grants) {
		g := &c.Grants[i]
		codec.Text(coder, &g.Ref)
		for _, field := range [...]*int64{&g.Units, &g.Spent, &g.Added, &g.Expires, &g.Withdrawn} {
			codec.Number(coder, field)
		}
		coder.Failed = coder.Failed || g.Spent < 0 || g.Spent > g.Units || g.Units > MaxGrantUnits
	}
	earlier := &c.Earlier
	for _, field := range [...]*int64{&c.AsOf, &c.Peak, &c.FoldedUpTo, &earlier.Granted, &earlier.Spent, &earlier.Expired, &earlier.Withdrawn} {
		codec.Number(coder, field)
	}
}
