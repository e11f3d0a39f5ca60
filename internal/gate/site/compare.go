package site

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A candidate is a license with what it would give.
type candidate struct {
	// lic is nil for none.
	lic *issuer.SiteLicense
	gate.SiteTerms
}

// choose returns the best of a text's readings: one that works, then one that gives no less, then the
// later one. wanted is as in [gate.Gate.CheckSite]. With no readings it returns that none is installed.
func (f *File) choose(ctx context.Context, hub *state.Handle, readings []*issuer.SiteLicense, wanted verify.Entitlements) (best candidate) {
	if readings == nil {
		readings = []*issuer.SiteLicense{nil}
	}
	for i, lic := range readings {
		next := candidate{lic, f.config.Gate.CheckSite(ctx, hub, lic, wanted)}
		if i == 0 || next.beats(best) {
			best = next
		}
	}
	return best
}

func (c candidate) beats(other candidate) bool {
	switch {
	case other.Denial != nil:
		return c.Denial == nil || other.Denial.Code == denial.InvalidLicense && c.Denial.Code != denial.InvalidLicense
	case c.Denial != nil:
		return false
	}
	if loses, gains := compare(other, c) != nil, compare(c, other) != nil; loses != gains {
		return gains
	}
	return c.License.IssuedAt.After(other.License.IssuedAt)
}

// compare returns a sentence for each way in which next gives less than old. Both are in force.
func compare(old, next candidate) (losses []string) {
	lose := func(format string, args ...any) { losses = append(losses, fmt.Sprintf(format, args...)) }
	const day = "2 January 2006, 15:04 UTC"
	switch was, ends := old.License.ExpiresAt.UTC(), next.License.ExpiresAt.UTC(); {
	case ends.IsZero():
	case was.IsZero():
		lose("It ends on %s, and the installed license never does.", ends.Format(day))
	case ends.Before(was):
		lose("It ends on %s, and the installed license on %s.", ends.Format(day), was.Format(day))
	}
	switch {
	case next.Seats == policy.Unlimited:
	case old.Seats == policy.Unlimited:
		lose("Its number of seats is %d, and the installed license has no limit.", next.Seats)
	case next.Seats < old.Seats:
		lose("Its number of seats is %d, and that of the installed license is %d.", next.Seats, old.Seats)
	}
	lacks := slices.DeleteFunc(old.License.Entitlements.List(), func(code string) bool {
		return next.License.Entitlements.Has(code) || strings.HasPrefix(code, policy.SeatsPrefix)
	})
	if len(lacks) > 0 {
		lose("It does not include: %s.", strings.Join(lacks, ", "))
	}
	if next.License.Trial && !old.License.Trial {
		lose("It is a trial.")
	}
	if token, _, err := capability.Inspect(next.lic.Key); err == nil && token.Conditional {
		lose("It has conditions of its own, which may shut off some or all of the application.")
	}
	if next.License.Product != old.License.Product {
		lose("It is for another product.")
	}
	before := slices.Concat(old.Terms.Limits, old.Terms.Budgets)
	for _, l := range slices.Concat(next.Terms.Limits, next.Terms.Budgets) {
		asTight := func(o policy.Limit) bool {
			return o.Kind == l.Kind && o.Period == l.Period && o.Window == l.Window && o.Ceiling() <= l.Ceiling()
		}
		if !slices.ContainsFunc(before, asTight) {
			lose("It has a lower limit: a %s of %s.", l.Kind, l)
		}
	}
	return losses
}
