package stripe

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// A pack is the credits that one payment has bought. Its first grant has its ref. After a refund or
// a dispute, what is still paid for and not spent is a new grant, under that ref and the payment's stage.
type pack struct {
	license, ref string
	// units is by the configuration. Once there is a grant, that has them.
	units  int64
	bought time.Time
}

// grants returns the pack's, oldest first.
func (p pack) grants(statement customers.Statement) []customers.Grant {
	return slices.DeleteFunc(slices.Clone(statement.Grants), func(g customers.Grant) bool {
		return g.Ref != p.ref && !strings.HasPrefix(g.Ref, p.ref+" ")
	})
}

// mayBeForgotten reports whether the pack may be among the finished grants that are no longer listed.
func (p pack) mayBeForgotten(statement customers.Statement) bool {
	later := 0
	for _, g := range statement.Grants {
		if g.AddedAt.After(p.bought) {
			later++
		}
	}
	return statement.Earlier.Granted > 0 && later > len(statement.Grants)/2
}

// settleCredits grants a pack once, and takes back what paid no longer covers. With a nil paid, it only grants.
// Only a won dispute gives back what the vendor has withdrawn.
func (s *Service) settleCredits(ctx context.Context, h *state.Handle, p pack, paid *payment) error {
	if p.units == 0 && paid == nil {
		return nil
	}
	service, license := s.customers(h), customers.Ref{LicenseID: p.license}
	statement, err := service.Statement(ctx, license)
	if err != nil {
		return err
	}
	if len(p.grants(statement)) == 0 {
		if p.units == 0 || p.mayBeForgotten(statement) {
			return nil
		}
		if err := s.grant(ctx, service, p.license, p.ref, p.units); err != nil || paid == nil {
			return err
		}
		if statement, err = service.Statement(ctx, license); err != nil {
			return err
		}
	}
	if paid == nil {
		return nil
	}
	return s.takeBack(ctx, service, p, p.grants(statement), paid)
}

func (s *Service) takeBack(ctx context.Context, service customers.Service, p pack, grants []customers.Grant, paid *payment) error {
	if len(grants) == 0 || grants[0].Ref != p.ref {
		return nil
	}
	ref, due := p.ref+paid.stage(), paid.share(grants[0].Granted)
	if due > 0 && slices.ContainsFunc(grants, func(g customers.Grant) bool { return g.Ref == ref }) {
		return nil
	}
	// A mark tells our withdrawal of the latest grant from the vendor's. A dispute needs none, since it may outlast the store.
	locks, last := service.Handle.Locks(), grants[len(grants)-1]
	mark := cache.Sum("tollgate stripe withdrawal 1 " + p.license + " " + last.Ref)
	if last.WithdrawnAt == nil {
		if _, err := locks.TryLock(ctx, mark, 0); err != nil {
			return err
		}
	} else if ours, err := locks.Locked(ctx, []cache.Digest{mark}); err != nil || !ours[0] && len(paid.disputes) == 0 {
		return err
	}
	for _, g := range grants {
		withdrawn, err := service.Withdraw(ctx, customers.Withdrawal{Ref: customers.Ref{LicenseID: p.license}, GrantRef: g.Ref})
		if err != nil {
			return err
		}
		due -= withdrawn.Spent
	}
	if due <= 0 {
		return nil
	}
	return s.grant(ctx, service, p.license, ref, due)
}

func (s *Service) grant(ctx context.Context, service customers.Service, license, ref string, units int64) error {
	if err := ctx.Err(); err != nil { // the lock may have passed on
		return err
	}
	credited, err := service.Credit(ctx, customers.NewGrant{
		Ref:        customers.Ref{LicenseID: license},
		GrantTerms: customers.GrantTerms{Units: customers.Count(strconv.FormatInt(units, 10)), GrantRef: &ref, Meter: s.config.Meter},
	})
	s.warnOf(license, credited.Warnings)
	return err
}
