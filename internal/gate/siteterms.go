package gate

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// SiteTerms are what a site license gives.
type SiteTerms struct {
	// Denial is what every request would get, or nil.
	Denial *denial.Denial
	// License is set if the key is genuine. The rest is set if Denial is nil.
	License *verify.License
	Terms   *policy.Terms
	// Seats is [policy.Unlimited] where the block counts none.
	Seats  int
	Notice Notice
	// Signed is the date with which the license can correct the remembered time, or zero.
	Signed time.Time
}

// CheckSite says what lic would give as the block's site license. lic may be nil. It
// changes nothing. An issuer that cannot list entitlements is asked about wanted.
func (g *Gate) CheckSite(ctx context.Context, hub *state.Handle, lic *issuer.SiteLicense, wanted verify.Entitlements) SiteTerms {
	if lic == nil {
		return SiteTerms{Denial: g.Site.notInstalled()}
	}
	d := &Decision{gate: g, hub: hub}
	d.query = issuer.Query{Now: time.Now(), Needs: alsoWanted{d, wanted}}
	d.useSite(lic)
	d.matchRoutes(&Input{})
	t := SiteTerms{Seats: policy.Unlimited}
	if d.checkLicense(ctx) && d.resolveTerms() && g.Seats != nil {
		t.Seats, _ = d.seatLimit()
	}
	t.Denial, t.License, t.Terms = d.Denial, d.License, d.Terms
	if d.Denial == nil {
		t.Notice, t.Signed = d.notice(), d.signed
	}
	return t
}

// alsoWanted implements [issuer.Needs].
type alsoWanted struct {
	decision *Decision
	codes    verify.Entitlements
}

func (w alsoWanted) Question(held verify.Entitlements, lacks func(string) bool) ([]string, bool) {
	if codes, required := w.decision.Question(held, lacks); codes != nil {
		return codes, required
	}
	open := slices.DeleteFunc(w.codes.List(), func(code string) bool { return held.Has(code) || lacks(code) })
	if len(open) == 0 {
		return nil, false
	}
	return open[:1], false
}
