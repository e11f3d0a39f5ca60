package ledger

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Cycle says where a license's own months begin.
type Cycle struct {
	// Anchor is the day of the month. It is 0 until the license's first request.
	Anchor int
	// Moves are oldest first. Copies of a cycle share them, so they are never changed in place.
	Moves []Move
}

// A Move is a month in which the anchor was changed. It is stretched to the first new anchor
// from its old end on, so that no day has two allowances, and the months before it stay as they were billed.
type Move struct {
	// FromAnchor is that of the months before.
	FromAnchor int
	// Due is where the month would have ended.
	Start, Due, End Hour
}

// maxMoves bounds a row. Months before the oldest move that is kept are reported by its FromAnchor.
const maxMoves = 24

// Bounds returns the start and the end of the period of kind p that holds hour.
func (c Cycle) Bounds(p policy.Period, hour Hour) (start, end Hour) {
	if p == policy.Total {
		return 0, NoPast
	}
	anchor := c.Anchor
	for i := len(c.Moves) - 1; p == policy.LicenseMonth && i >= 0 && hour < c.Moves[i].End; i-- {
		if hour >= c.Moves[i].Start {
			return c.Moves[i].Start, c.Moves[i].End
		}
		anchor = c.Moves[i].FromAnchor
	}
	first, next := p.Bounds(hour.Time(), anchor)
	return HourOf(first), HourOf(next)
}

// SamePeriod reports whether a and b lie in one period of kind p.
func (c Cycle) SamePeriod(p policy.Period, a, b Hour) bool {
	if a == b {
		return true
	}
	start, end := c.Bounds(p, a)
	return p == policy.Total || start <= b && b < end
}

// Latest returns c with only the move that can bear on the current month.
func (c Cycle) Latest() Cycle {
	if len(c.Moves) > 1 {
		c.Moves = slices.Clone(c.Moves[len(c.Moves)-1:])
	}
	return c
}

// MoveAnchor has the months after the row's current one begin on anchor. A license that
// has used nothing has had no allowance, and moves at once.
func (r *Row) MoveAnchor(anchor int) {
	if anchor == 0 || anchor == r.Anchor {
		return
	}
	if r.Used[policy.Total] == 0 {
		r.Cycle = Cycle{Anchor: anchor}
		return
	}
	move, earlier := Move{FromAnchor: r.Anchor}, r.Moves
	move.Start, move.Due = r.Bounds(policy.LicenseMonth, r.Hour)
	if last := len(earlier) - 1; last >= 0 && earlier[last].Start == move.Start {
		move, earlier = earlier[last], earlier[:last]
	}
	_, move.End = Cycle{Anchor: anchor}.Bounds(policy.LicenseMonth, max(move.Due-1, r.Hour))
	r.Cycle = Cycle{Anchor: anchor, Moves: slices.Clone(earlier[max(len(earlier)-maxMoves+1, 0):])}
	if move.End != move.Due || move.FromAnchor != anchor { // or it has moved back
		r.Moves = append(r.Moves, move)
	}
}

// MoveFields passes over the moves.
func (c *Cycle) MoveFields(coder *codec.Codec) {
	for i := range codec.Len(coder, &c.Moves) {
		m := &c.Moves[i]
		codec.Number(coder, &m.FromAnchor)
		codec.Number(coder, &m.Start)
		codec.Near(coder, &m.Due, m.Start)
		codec.Near(coder, &m.End, m.Start)
	}
}
