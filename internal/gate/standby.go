package gate

import (
	"net/http"
	"time"
)

// ServeStandby passes r to next, which an error route has put in the place of an
// upstream that failed. The gates that admitted r have refunded it by now, so each
// reserves it again, under the rules and the cost that it found the first time.
func (s *RequestState) ServeStandby(w http.ResponseWriter, r *http.Request, next Next) error {
	if f := s.startFilter(w); f != nil {
		w = f
		defer f.finish()
	}
	var outermost *response
	for each := s.response; each != nil; each = each.outer {
		if each.failed {
			outermost = each
		}
	}
	if outermost == nil && s.preflight { // it has shown no key, so it gets no content
		return forwardPreflight(w, r, next)
	}
	if outermost == nil || s.Outcome == Denied {
		return next.ServeHTTP(w, r)
	}
	outermost.failed = false
	earlier := outermost.charge.decision
	g, rest := earlier.gate, standby{s, next}
	w = s.answerSubprotocol(w, r)
	hub, ok := g.Hub.Enter(r.Context())
	if !ok {
		return g.refuse(w, r, s, notRunning(), rest)
	}
	defer hub.Leave()

	decision := earlier.recheck(r.Context(), time.Now())
	if decision.Denial == nil {
		decision.resolveTerms()
	}
	s.setLicense(decision)
	s.charges.nearest = nil // it is as the refund left it
	charge, denied := s.charges.Reserve(r.Context(), decision)
	if denied != nil {
		return g.refuse(w, r, s, denied, rest)
	}
	return s.forward(w, r, charge, rest)
}

// standby leads through the gates that have yet to reserve again, and then to next.
type standby struct {
	state *RequestState
	next  Next
}

func (s standby) ServeHTTP(w http.ResponseWriter, r *http.Request) error {
	return s.state.ServeStandby(w, r, s.next)
}
