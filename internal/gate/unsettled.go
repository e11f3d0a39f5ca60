package gate

import (
	"slices"
	"sync"
)

// An unsettled charge waits for a trailer. It is committed by the response's end, or
// by the process's exit if that comes first.
type unsettled struct {
	charge *Charge
	// ifBroken is the result for a response that never ends.
	ifBroken result
	once     sync.Once
}

// awaitTrailer takes what is known at the response's status.
func (c *Charge) awaitTrailer(known result) *unsettled {
	known.reports = slices.Clone(known.reports)
	known.final = true
	known.broken = true
	u := &unsettled{charge: c, ifBroken: known}
	c.decision.hub.Unsettled.Add(u)
	return u
}

func (u *unsettled) settle(res result) {
	u.once.Do(func() { u.charge.Commit(res) })
	u.charge.decision.hub.Unsettled.Remove(u)
}

// SettleNow implements [streams.Settler].
func (u *unsettled) SettleNow() { u.settle(u.ifBroken) }
