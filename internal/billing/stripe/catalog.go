package stripe

import (
	"cmp"
	"slices"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// NameKey is the key of a price's metadata that can stand in for its lookup key.
const NameKey = "tollgate_price"

// A Catalog says what each price gives. Its keys are price ids and lookup keys.
type Catalog struct {
	Entitlements map[string][]string
	// Credits has the units for a quantity of one.
	Credits map[string]int64
	// Metered has the ids of the usage-based prices that come with a plan.
	Metered map[string][]string
}

// names returns what a price may be configured as, best first. known is what it was before.
func names(price *stripeapi.Price, known []record.Price) []string {
	all := []string{price.ID, price.LookupKey, price.Metadata[NameKey]}
	for _, before := range known {
		if before.ID == price.ID {
			all = append(all, before.Name)
		}
	}
	return all
}

func find[V any](in map[string]V, names []string) (name string, value V) {
	for _, name := range names {
		if value, found := in[name]; found {
			return name, value
		}
	}
	return "", value
}

// A sale is what some prices give together.
type sale struct {
	// prices are those that are configured.
	prices []record.Price
	// licensed is set if one of them gives a license, and not only credits.
	licensed     bool
	entitlements []string
	credits      int64
}

// add reports whether price is configured, or was. One whose line has gone from
// the configuration gives what it gave, so that a slip there denies no subscriber.
func (c Catalog) add(to *sale, price *stripeapi.Price, quantity int64, known []record.Price) bool {
	candidates := names(price, known)
	name, entitlements := find(c.Entitlements, candidates)
	to.licensed = to.licensed || name != ""
	if i := slices.IndexFunc(known, func(p record.Price) bool { return p.ID == price.ID }); name == "" && i >= 0 {
		name, entitlements = known[i].Name, known[i].Entitlements
	}
	if pack, units := find(c.Credits, candidates); pack != "" {
		room := ledger.MaxGrantUnits - to.credits
		to.credits += min(max(quantity, 0), room/units) * units
		name = cmp.Or(name, pack)
	}
	if name == "" {
		return false
	}
	to.prices = append(to.prices, record.Price{ID: price.ID, Name: name, Entitlements: append([]string(nil), entitlements...)})
	to.entitlements = append(to.entitlements, entitlements...)
	slices.Sort(to.entitlements)
	to.entitlements = slices.Compact(to.entitlements)
	return true
}

// sell is [Catalog.add] with a line in the log for each price that is not configured.
func (s *Service) sell(to *sale, price *stripeapi.Price, quantity int64, known []record.Price) {
	if s.config.Catalog.add(to, price, quantity, known) {
		return
	}
	if _, logged := s.ignored.LoadOrStore(price.ID, true); !logged {
		s.config.Log.Info("a price is ignored, since no `price` or `credits` line names it", zap.String("price", price.ID), zap.String("lookup_key", price.LookupKey))
	}
}
