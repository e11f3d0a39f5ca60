package customers

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// scopes yields those of all blocks.
func (s Service) scopes(yield func(gate.Scope) bool) {
	for _, g := range s.Gates {
		for _, scope := range g.Scopes {
			if !yield(scope) {
				return
			}
		}
	}
}

func (s Service) anyScope(match func(gate.Scope) bool) bool {
	for scope := range s.scopes {
		if match(scope) {
			return true
		}
	}
	return false
}

func (s Service) hasOtherSources() bool {
	return s.anyScope(func(scope gate.Scope) bool { return scope.Source != record.Registry })
}

func sameProduct(a, b string) bool {
	idA, errA := keysat.ProductID(a)
	idB, errB := keysat.ProductID(b)
	return errA == nil && errB == nil && idA == idB
}

// accepts takes the source "" for any other than the registry, and then any product.
func accepts(scope gate.Scope, source, product string) bool {
	if source == "" {
		return scope.Source != record.Registry
	}
	return scope.Source == source && (scope.Products == nil || slices.ContainsFunc(scope.Products, func(p string) bool { return sameProduct(p, product) }))
}

func gateAccepts(g *gate.Gate, source, product string) bool {
	return slices.ContainsFunc(g.Scopes, func(scope gate.Scope) bool { return accepts(scope, source, product) })
}

// productName returns a product as the configuration spells it, since a key has only its UUID.
func (s Service) productName(product string) string {
	for scope := range s.scopes {
		if i := slices.IndexFunc(scope.Products, func(p string) bool { return sameProduct(p, product) }); i >= 0 {
			return scope.Products[i]
		}
	}
	return product
}

// Products returns those that the registry blocks name.
func (s Service) Products() []string {
	products := []string{}
	for scope := range s.scopes {
		for _, product := range scope.Products {
			if scope.Source == record.Registry && !slices.ContainsFunc(products, func(p string) bool { return sameProduct(p, product) }) {
				products = append(products, product)
			}
		}
	}
	return products
}

// registryProduct returns the product for a new key, which some block must accept.
func (s Service) registryProduct(product string) (string, error) {
	if !s.anyScope(func(scope gate.Scope) bool { return scope.Source == record.Registry }) {
		return "", conflict("no license block would accept the key; add `registry { product <name> }` to one, and reload")
	}
	products := s.Products()
	if product = strings.TrimSpace(product); product == "" {
		if len(products) == 1 {
			return products[0], nil
		}
		return "", invalid("product: name one; the registry accepts %s", cmp.Or(strings.Join(products, ", "), "any"))
	}
	if _, err := keysat.ProductID(product); err != nil {
		return "", invalid("product: %w", err)
	}
	if !s.anyScope(func(scope gate.Scope) bool { return accepts(scope, record.Registry, product) }) {
		return "", invalid("product: the registry accepts only %s", strings.Join(products, ", "))
	}
	return s.productName(product), nil
}

// effective is the terms that the blocks give a license.
type effective struct {
	plan    string
	meters  []meterLimits
	budgets policy.Limits
	// accepted is unset if no block takes such a license.
	accepted bool
	// vault is set if a block that takes it enforces budgets.
	vault bool
	// countsSeats is set if one counts seats.
	countsSeats bool
	err         error
}

// meterLimits holds the limits of all blocks on one meter.
type meterLimits struct {
	meter  string
	limits policy.Limits
	// source is set for an issuer's cap.
	source string
}

// effective leaves out the blocks that observe, unless there are no others.
func (s Service) effective(lic *verify.License) *effective {
	gates := slices.DeleteFunc(slices.Clone(s.Gates), func(g *gate.Gate) bool { return !gateAccepts(g, lic.Source, lic.Product) })
	enforced := slices.ContainsFunc(gates, func(g *gate.Gate) bool { return !g.Observe })
	e := &effective{accepted: len(gates) > 0}
	for _, g := range gates {
		if g.Observe && enforced {
			continue
		}
		e.countsSeats = e.countsSeats || g.Seats != nil
		terms, err := g.Policy.Terms(lic)
		if err != nil {
			e.err = err
			continue
		}
		e.plan, e.budgets, e.vault = cmp.Or(e.plan, terms.Plan), e.budgets.And(terms.Budgets), e.vault || g.Vault
		if i := slices.IndexFunc(e.meters, func(m meterLimits) bool { return m.meter == g.Meter }); i >= 0 {
			e.meters[i].limits = e.meters[i].limits.And(terms.Limits)
		} else {
			e.meters = append(e.meters, meterLimits{meter: g.Meter, limits: terms.Limits})
		}
	}
	return e
}

func (e *effective) hasQuota(meter string) bool {
	return slices.ContainsFunc(e.meters, func(m meterLimits) bool { return m.meter == meter && m.limits.Has(policy.Quota) })
}

// unspendable says why the license would never spend credits on a meter, or returns "".
func (e *effective) unspendable(meter string) string {
	if e.hasQuota(meter) {
		return ""
	}
	return "the credits have no effect, since the license has no quota on the meter " + meter + `; for a prepaid license, set the quota "0 month"`
}

func (e *effective) hasLicenseMonth() bool {
	return slices.ContainsFunc(e.meters, func(m meterLimits) bool {
		return slices.ContainsFunc(m.limits, func(l policy.Limit) bool { return l.Kind == policy.Quota && l.Period == policy.LicenseMonth })
	})
}
