//go:build soak && unix

package integration

import (
	"fmt"
	"slices"
	"time"
)

const (
	// soakDeadSlots is how long a dead node's slots stay taken.
	soakDeadSlots = 8 * time.Second
	// soakLetGo is how long a gateway may take to finish with a request whose
	// client and upstream both have.
	soakLetGo = 250 * time.Millisecond
)

// judgeLimits checks that what the upstream saw is within each limit. A client
// knows only between which times a request was admitted, so these checks count
// what is certain, and those of denials count what is possible.
func (s *soak) judgeLimits(site *soakSite) {
	for _, l := range site.licenses {
		admitted := slices.DeleteFunc(slices.Clone(l.calls), func(c *soakCall) bool { return c.visits == 0 })
		within := func(kind string, limit, allowed, reached int64) {
			if reached > allowed {
				s.report.violation(site, "a "+kind+" was exceeded", fmt.Sprintf("%s: %d under a limit of %d", l, reached, limit))
			}
			if limit != soakAmpleQuota {
				s.report.most(site, "Most that a license got", fmt.Sprintf("of a %s of %d", kind, limit), reached)
			}
		}
		if quota := l.role.quota; quota > 0 {
			within("quota", quota, quota, soakSum(slices.DeleteFunc(slices.Clone(admitted), s.mayBeForgotten), (*soakCall).served))
		}
		if rate := l.role.rate; rate > 0 {
			within("rate", rate, rate+l.rateError(), s.busiestWindow(admitted))
		}
		if slots := l.role.concurrency; slots > 0 {
			within("concurrency", slots, slots, soakMostAtOnce(admitted))
		}
	}
}

func soakSum(calls []*soakCall, part func(*soakCall) int64) (sum int64) {
	for _, c := range calls {
		sum += part(c)
	}
	return sum
}

func soakCount(calls []*soakCall, counts func(*soakCall) bool) (n int64) {
	for _, c := range calls {
		if counts(c) {
			n++
		}
	}
	return n
}

// rateError is how far from its rate a license may be held.
func (l *soakLicense) rateError() int64 {
	if l.site.isFleet() {
		return l.role.rate / 10
	}
	return 0
}

func (s *soak) busiestWindow(admitted []*soakCall) (most int64) {
	remembered := slices.DeleteFunc(slices.Clone(admitted), s.mayBeForgotten)
	for _, first := range remembered {
		most = max(most, soakCount(remembered, func(c *soakCall) bool { return c.sent >= first.sent && c.visit.from < first.sent+soakRateWindow }))
	}
	return most
}

func soakMostAtOnce(admitted []*soakCall) (most int64) {
	for _, last := range admitted {
		at := last.visit.from
		most = max(most, soakCount(admitted, func(c *soakCall) bool {
			return c.visit.from <= at && at <= c.visit.from+c.lasts() && !c.node.deaths.meet(soakSpan{c.sent, at})
		}))
	}
	return most
}

// lasts returns how long c surely kept its slot once it had reached the upstream.
func (c *soakCall) lasts() time.Duration {
	switch c.action {
	case soakSlow:
		return soakSlowness
	case soakHangUp:
		return c.stay
	}
	return 0
}

// inDoubt reports whether Redis may have granted c what its node then refused,
// for want of the reply. The node gives that back with its next write.
func (c *soakCall) inDoubt() bool { return c.node.site.isFleet() && c.code == "VALIDATION_ERROR" }

// heldUntil returns the latest that the store may show c as under way.
func (s *soak) heldUntil(c *soakCall) time.Duration {
	until := c.whole().to + soakLetGo
	obstacles := slices.Concat(s.redisOutagesOf(c.node.site), c.node.downtimes)
	for range obstacles { // each can lead into another
		for _, o := range obstacles {
			if o.meets(soakSpan{c.sent, until}) {
				until = max(until, o.to+soakLetGo)
			}
		}
	}
	return until
}

func (s *soak) quotaMayBeSpent(denied *soakCall) bool {
	l, when := denied.license, denied.decided()
	taken := soakSum(l.calls, func(c *soakCall) int64 {
		switch {
		case c.sent > when.to || c == denied:
			return 0
		case (c.mayBeAdmitted() || c.inDoubt()) && s.heldUntil(c) >= when.from:
			return c.action.cost
		}
		return c.served()
	})
	return l.role.quota > 0 && denied.action.cost > 0 && taken+denied.action.cost > l.role.quota
}

// holderMayBeSilent reports whether another node may have been unable to answer a recall.
func (s *soak) holderMayBeSilent(denied *soakCall) bool {
	site, when := denied.license.site, denied.decided()
	isDown := func(n *soakNode) bool { return n != denied.node && n.downtimes.meet(when) }
	return s.redisOutagesOf(site).meet(when) || slices.ContainsFunc(site.nodes, isDown)
}

func (s *soak) rateMayBeReached(denied *soakCall) bool {
	l := denied.license
	window := soakSpan{denied.sent - soakRateWindow - soakRateWindow/16, denied.answered}
	counted := soakCount(l.calls, func(c *soakCall) bool { return c.mayBeAdmitted() && c.decided().meets(window) })
	return l.role.rate > 0 && counted >= l.role.rate-l.rateError()
}

func (s *soak) slotsMayBeTaken(denied *soakCall) bool {
	l := denied.license
	holders := soakCount(l.calls, func(c *soakCall) bool {
		held := soakSpan{c.sent, s.heldUntil(c)}
		for _, death := range c.node.deaths {
			if l.site.isFleet() && death.meets(held) {
				held.to = max(held.to, death.to+soakDeadSlots)
			}
		}
		return (c.mayBeAdmitted() || c.inDoubt()) && held.meets(denied.decided())
	})
	return l.role.concurrency > 0 && holders >= l.role.concurrency
}
