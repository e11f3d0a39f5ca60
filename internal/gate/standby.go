package gate

import (
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

// ServeStandby passes r to next, which an error route has put in the place of an
// upstream that failed. The gates that admitted r have refunded it by now, so each
// reserves it again, under the rules and the cost that it found the first time.
func (v *RequestState) ServeStandby(w http.ResponseWriter, r *http.Request, next Next) error {
	var first *passage
	for p := v.latest; p != nil; p = p.outer {
		if p.failed {
			first = p
		}
	}
	if first == nil && v.preflight { // it has shown no key, so it gets no content
		return forwardPreflight(w, r, next)
	}
	if first == nil || v.Outcome == Denied {
		return next.ServeHTTP(w, r)
	}
	first.failed = false
	g, rest := first.gate, standby{v, next}
	if g.HasTokenSource {
		guarded := &receiptWriter{ResponseWriter: w, exchange: v.exchange}
		defer guarded.stamp()
		w = guarded
	}
	if !g.Hub.Enter(r.Context()) {
		return g.refuse(w, r, v, notRunning(), rest)
	}
	defer g.Hub.Leave()
	v.nearest = nil // it stands as the refund left it
	p := v.newPassage(g, first.query.Key)
	if d := p.readmit(r, first); d != nil {
		return g.refuse(w, r, v, d, rest)
	}
	p.accept(r.Header)
	return p.forward(v.answerSubprotocol(w, r), r, rest)
}

// readmit keeps the first grant, since what a token's request has used up stays used.
func (p *passage) readmit(r *http.Request, first *passage) *denial.Denial {
	p.routes, p.units, p.grant = first.routes, first.units, first.grant
	terms, d := p.entitle(r.Context())
	if d != nil {
		return d
	}
	return p.reserve(r.Context(), terms.Limits, p.units)
}

// standby leads through the gates that have yet to reserve again, and then to next.
type standby struct {
	visit *RequestState
	next  Next
}

func (s standby) ServeHTTP(w http.ResponseWriter, r *http.Request) error {
	return s.visit.ServeStandby(w, r, s.next)
}
