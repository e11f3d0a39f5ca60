package console

import (
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A gateway is what every view needs to know of the configuration and its health.
type gateway struct {
	Now time.Time `json:"now"`
	// Registry is set if some block accepts the keys that the console makes.
	Registry bool `json:"registry"`
	// OtherSources is set if some block accepts other keys, whose licenses may not have been seen yet.
	OtherSources bool `json:"other_sources"`
	// AnyProduct is set if a new key may be for a product that is not in Products.
	AnyProduct bool             `json:"any_product"`
	Products   []string         `json:"products"`
	Plans      []string         `json:"plans"`
	Meters     []string         `json:"meters"`
	Status     customers.Status `json:"status"`
}

func (*Console) describeGateway(in *call) error {
	out := gateway{Now: time.Now(), Products: in.service.Products(), Plans: []string{}, Meters: in.service.Meters(), Status: in.service.Status(in.r.Context())}
	for _, g := range in.service.Gates {
		out.add(g)
	}
	return answer(in.w, out)
}

func (out *gateway) add(g *gate.Gate) {
	for _, scope := range g.Scopes {
		if scope.Source == record.Registry {
			out.Registry = true
			out.AnyProduct = out.AnyProduct || scope.Products == nil
		} else {
			out.OtherSources = true
		}
	}
	for _, plan := range g.Policy.Plans() {
		if !slices.Contains(out.Plans, plan.Entitlement) {
			out.Plans = append(out.Plans, plan.Entitlement)
		}
	}
}
