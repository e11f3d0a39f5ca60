package gate

import (
	"cmp"
	"net/http"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
)

// refuse denies r. If the gate only observes, it logs the denial and passes r on.
func (g *Gate) refuse(w http.ResponseWriter, r *http.Request, s *RequestState, d *denial.Denial, next Next) error {
	if g.enforces(r, s) {
		return g.deny(w, r, s, d)
	}
	s.Observed = d
	g.count(s, string(WouldDeny))
	id := ""
	if s.License != nil {
		id = s.License.ID
	}
	g.logObserved("would deny", id, d)
	enforced := s.charges.enforced
	if enforced == nil {
		s.Outcome = WouldDeny
		s.clearUpstreamHeaders(r.Header)
	} else {
		s.restoreEnforcedLicense()
	}
	if denied := s.charges.AllowObserved(r.Context(), g); denied != nil {
		return enforced.gate.deny(w, r, s, denied)
	}
	return next.ServeHTTP(w, r)
}

// enforces reports whether a denial of r is real. At the usage endpoint it always
// is, since nothing behind the gate could answer.
func (g *Gate) enforces(r *http.Request, s *RequestState) bool {
	return !g.Observe || g.asksUsage(r, s)
}

func (g *Gate) logObserved(what, licenseID string, d *denial.Denial) {
	g.Hub.Metrics.WouldDeny.WithLabelValues(string(d.Code)).Inc()
	if entry := g.ObserveLog.Check(zap.InfoLevel, what); entry != nil {
		entry.Write(zap.String("license_id", licenseID), zap.String("license_would_deny", string(d.Code)),
			zap.String("reason", d.Error()), zap.Error(d.Cause))
	}
}

// deny cancels the request's charges, and answers it.
func (g *Gate) deny(w http.ResponseWriter, r *http.Request, s *RequestState, d *denial.Denial) error {
	g.recordDenial(s, d)
	d.Challenge = g.challenge()
	s.charges.Cancel()
	s.setLimitHeaders(w.Header())
	s.setPaymentHeaders(w.Header())
	s.exposeHeaders(w.Header(), r)
	denial.SkipBody(w, r)
	if g.Show != nil && g.Show(w, r, s, d) {
		return nil
	}
	if g.ReturnDenials && !denial.IsGRPC(r) {
		d.SetHeaders(w.Header())
		return d
	}
	forVault := g.Vault || s.vault != nil
	if !forVault || g.asksUsage(r, s) || !g.WriteLLMDenial(w, r, d) {
		d.Write(w, r)
	}
	return nil
}

// Reject answers a request that the gate cannot judge, also if it only observes.
func (g *Gate) Reject(w http.ResponseWriter, r *http.Request, s *RequestState, d *denial.Denial) {
	g.recordDenial(s, d)
	d.Write(w, r)
}

// status returns d's status, or the one that the operator has put in its place.
func (g *Gate) status(d *denial.Denial) int { return cmp.Or(g.Statuses[d.Code], d.Status) }

// recordDenial makes d the request's outcome.
func (g *Gate) recordDenial(s *RequestState, d *denial.Denial) {
	d.Status = g.status(d)
	s.Outcome, s.Denial = Denied, d
	g.noteDenial(s, d)
	g.count(s, string(d.Code))
	// Anyone can cause denials at will, so they are logged only at debug level.
	if entry := g.Log.Check(zap.DebugLevel, "denied"); entry != nil {
		entry.Write(zap.Inline(s), zap.String("reason", d.Error()), zap.Error(d.Cause))
	}
}

// challenge asks for Basic where that works, since browsers and older tools
// send a password only once they are asked.
func (g *Gate) challenge() string {
	for _, c := range g.Carriers {
		if c.Kind == credential.Basic {
			return `Basic realm="license"`
		}
	}
	return ""
}
