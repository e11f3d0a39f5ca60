package gate

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/meter"
)

// refuse denies r, or notes the denial and passes r on if the gate only
// observes. The usage endpoint is the gate's own, so its denials are always real.
func (g *Gate) refuse(w http.ResponseWriter, r *http.Request, v *RequestState, d *denial.Denial, next Next) error {
	if !g.Observe || g.asksUsage(r, v) {
		return g.deny(w, r, v, d)
	}
	v.Observed, v.nearest = d, nil
	g.Hub.Metrics.Decided(string(WouldDeny))
	id := ""
	if v.License != nil {
		id = v.License.ID
	}
	g.noteObserved("would deny", id, d)
	if v.enforced == nil {
		v.Outcome = WouldDeny
		v.refund()
		v.disown(r.Header)
		return next.ServeHTTP(w, r)
	}
	// What an enforcing gate has settled stands, or observing would open a way round its limits.
	v.returnToEnforced()
	if p := v.latest; p.gate == g {
		if d := p.withdraw(r); d != nil {
			return v.enforced.gate.deny(w, r, v, d)
		}
	}
	return next.ServeHTTP(w, r)
}

// exempt notes that g asks no license of the request. If g enforces, no observer
// may then charge it to g's meter or to Keygen's count.
func (g *Gate) exempt(v *RequestState) {
	if g.Observe {
		return
	}
	v.exempt = append(v.exempt, g.Meter)
	v.dropObservedUses()
	for p := v.latest; p != nil; p = p.outer {
		if p.gate.Observe && p.gate.Meter == g.Meter && p.firm == nil {
			p.ticket.Cancel()
		}
	}
}

// exempted reports whether p only observes, on a meter that must not be charged.
func (p *passage) exempted() bool {
	return p.gate.Observe && slices.Contains(p.visit.exempt, p.gate.Meter)
}

// overruled reports whether p only observes, after a gate that enforces.
func (p *passage) overruled() bool { return p.gate.Observe && p.visit.enforced != nil }

func (v *RequestState) returnToEnforced() { v.License, v.Plan = v.enforced.license, v.namedPlan() }

func (g *Gate) noteObserved(what, licenseID string, d *denial.Denial) {
	g.Hub.Metrics.WouldDeny.WithLabelValues(string(d.Code)).Inc()
	if entry := g.ObserveLog.Check(zap.InfoLevel, what); entry != nil {
		entry.Write(zap.String("license_id", licenseID), zap.String("license_would_deny", string(d.Code)),
			zap.String("reason", d.Message), zap.Error(d.Cause))
	}
}

// withdraw gives back what p has taken, and renews the charges that it took over from earlier gates.
func (p *passage) withdraw(r *http.Request) *denial.Denial {
	p.refund()
	for _, t := range p.replaced {
		*t = meter.Reservation{Request: t.Request}
		if d := p.charge(r.Context(), t, time.Now()); d != nil {
			return d
		}
	}
	return nil
}

// replace cancels an earlier gate's charge, which p takes over.
func (p *passage) replace(earlier *meter.Reservation) {
	earlier.Cancel()
	if p.gate.Observe {
		p.replaced = append(p.replaced, earlier)
	}
}

// disown takes back what earlier gates have told the upstream and the vault.
func (v *RequestState) disown(h http.Header) {
	v.spending = nil
	for name := range h {
		if v.identity[0] != "" && strings.HasPrefix(name, "X-License-") {
			delete(h, name)
		}
	}
}
