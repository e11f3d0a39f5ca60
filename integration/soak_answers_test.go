//go:build soak && unix

package integration

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// judgeAnswers finds the cause of all that each client was told.
func (s *soak) judgeAnswers(site *soakSite) {
	for _, l := range site.licenses {
		for _, c := range l.calls {
			s.report.add(site, "Requests", "sent", 1)
			s.report.add(site, "Requests", "seen by the upstream", int64(c.visits))
			if fault := s.wronglyForwarded(c); fault != "" {
				s.report.violation(site, fault, c)
			}
			outcome, explained := s.outcome(c)
			if s.report.add(site, "Clients were told", outcome, 1); !explained {
				s.report.violation(site, "without cause: "+outcome, c)
			}
			if c.visits > 0 && l.issuer == soakKeygen && s.keygenOutages.meet(c.decided()) {
				s.report.add(site, "Requests", "Keygen keys served in its outages", 1)
			}
			if c.visits > 0 && l.role.isLimited() && s.redisOutagesOf(site).meet(c.decided()) {
				s.report.add(site, "Requests", "served under limits in Redis outages", 1)
			}
			if c.action.stream && c.status == c.action.status {
				s.judgeStream(c)
			}
		}
	}
}

// wronglyForwarded says why the upstream should not have seen c as it did, or "".
func (s *soak) wronglyForwarded(c *soakCall) string {
	switch {
	case c.visits == 0:
		return ""
	case c.visits > 1:
		return "the upstream saw a request twice"
	case c.code != "":
		return "the upstream saw a request that was denied"
	case c.license.role == soakStranger || c.action == soakClosed:
		return "the upstream saw a request that no license allows"
	case c.sawID != c.license.id || c.sawKey:
		return "the upstream saw a key, or the wrong license id"
	case !s.mayBe(false, c, c.decided()):
		return "the upstream saw a revoked license"
	}
	return ""
}

// outcome names what the client was told, and reports whether it had to be.
func (s *soak) outcome(c *soakCall) (name string, explained bool) {
	switch {
	case c.code != "":
		return s.denial(c)
	case c.status == 0 && c.hungUp:
		return "nothing: the client hung up", true
	case c.action == soakBroken && c.visits > 0:
		return "part of an answer: the upstream broke off", c.failure != nil
	case c.status == 0 || c.failure != nil && !c.action.stream:
		if c.node.downtimes.meet(c.whole()) {
			return "nothing: the gateway was killed", true
		}
		// Caddy closes its idle connections and its old listener.
		return "nothing: a reload closed the connection", c.visits == 0 && c.node.reloads.meet(c.whole())
	case c.status >= http.StatusInternalServerError:
		return "5xx from the upstream", c.visits > 0 && c.status == c.action.status
	default:
		return "101, 200 or 404 from the upstream", c.visits > 0 && c.status == c.action.status
	}
}

func (s *soak) denial(c *soakCall) (name string, explained bool) {
	l := c.license
	status, known := 0, l.role != soakStranger
	switch name = c.code; c.code {
	case "MISSING_LICENSE":
		status, explained = http.StatusUnauthorized, c.key == ""
	case "INVALID_LICENSE":
		status, explained = http.StatusForbidden, !known
	case "FEATURE_DISABLED":
		status, explained = http.StatusForbidden, known && c.action == soakClosed
	case "LICENSE_REVOKED":
		status, explained = http.StatusForbidden, s.mayBe(true, c, c.decided())
	case "USAGE_LIMIT_EXCEEDED":
		status, explained = http.StatusPaymentRequired, s.quotaMayBeSpent(c)
	case "RATE_LIMITED":
		status, explained = http.StatusTooManyRequests, s.rateMayBeReached(c)
	case "CONCURRENCY_LIMITED":
		status, explained = http.StatusTooManyRequests, s.slotsMayBeTaken(c)
	case "VALIDATION_ERROR":
		status = http.StatusServiceUnavailable
		switch {
		case strings.Contains(c.message, "cannot be counted"):
			name += ": Redis was down"
			explained = l.role.isLimited() && s.redisOutagesOf(l.site).meet(c.decided())
		case strings.Contains(c.message, holderIsSilent):
			name += ": a silent node held the last units"
			explained = l.role.quota > 0 && s.holderMayBeSilent(c)
		default:
			name += ": a new key, and Keygen was down"
			explained = l.issuer == soakKeygen && s.keygenOutages.meet(c.decided()) && !s.isKnown(c)
		}
	}
	return name, explained && c.status == status
}

// isKnown reports whether c's node had an approval of the key, or could get it from Redis.
func (s *soak) isKnown(c *soakCall) bool {
	return slices.ContainsFunc(c.license.calls, func(earlier *soakCall) bool {
		// A look-up that has failed here answers for another second.
		// An answer from a Redis outage gets there only with its refresh, within the ttl.
		answered := soakSpan{earlier.sent - 5*time.Second, earlier.visit.from}
		shared := earlier.visit.from+time.Second < c.sent && !s.redisOutages.meet(answered) && !s.redisOutages.meet(c.decided())
		return earlier.visits > 0 && earlier.visit.from < c.sent && (earlier.node == c.node || shared)
	})
}

// inForce returns when a change must hold on n: at once on the node that made
// it, and on another a second after both run and reach Redis.
func (s *soak) inForce(change soakChange, n *soakNode) time.Duration {
	if change.node == n {
		return change.to
	}
	passing := soakSpan{change.from, change.to + time.Second}
	obstacles := slices.Concat(s.redisOutages, n.downtimes, change.node.downtimes)
	for range obstacles { // each can lead into another
		for _, o := range obstacles {
			if o.meets(passing) {
				passing.to = max(passing.to, o.to+time.Second)
			}
		}
	}
	return passing.to
}

// mayBe reports whether c's node may have held the license for revoked, or for
// good, at some moment of when.
func (s *soak) mayBe(revoked bool, c *soakCall, when soakSpan) bool {
	for _, change := range slices.Backward(c.license.changes) {
		switch {
		case change.from > when.to:
		case change.revoked == revoked:
			return true
		case s.inForce(change, c.node) < when.from:
			return false
		}
	}
	return !revoked
}

// judgeStream checks that a stream ended when it had to, and no sooner.
func (s *soak) judgeStream(c *soakCall) {
	site, last := c.license.site, soakSpan{c.ended - time.Second, c.ended}
	if last.from > c.answered && !s.mayBe(false, c, last) {
		s.report.violation(site, "a stream outlived its revocation by a second", c)
	}
	var ender string
	switch {
	case c.hungUp:
		ender = "the client"
	case c.node.deaths.meet(c.whole()):
		ender = "kill -9"
	case c.action == soakSocket && c.node.reloads.meet(c.whole()):
		ender = "a reload (WebSockets)"
	case s.mayBe(true, c, c.whole()):
		ender = "a revocation"
	default:
		s.report.violation(site, "a stream was cut without cause", c)
		return
	}
	s.report.add(site, "Streams were ended by", ender, 1)
}
