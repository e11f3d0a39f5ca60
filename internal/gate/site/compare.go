package site

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/policy"
)

// compare returns a sentence for each way in which next gives less than old. Both are in force.
func compare(old, next gate.SiteTerms) (losses []string) {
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
