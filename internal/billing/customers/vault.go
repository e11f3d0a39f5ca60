package customers

import (
	"context"
	"errors"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Status is the gateway's own, with that of the vaults behind it.
type Status struct {
	state.Status
	Vaults []VaultStatus `json:"vaults,omitempty"`
}

// VaultStatus is what a vault says of the sponsors that the gateway names.
type VaultStatus struct {
	Socket string `json:"socket"`
	// Up is set if it runs. Error may be set all the same.
	Up bool `json:"up"`
	vaultapi.Health
}

// Status asks each vault, and no other server.
func (s Service) Status(ctx context.Context) Status {
	status := Status{Status: s.Handle.Status()}
	var vaults []vaultapi.Client
	named := map[vaultapi.Client]*vaultapi.Named{}
	for _, route := range s.vaultRoutes() {
		if named[route.Vault] == nil {
			vaults = append(vaults, route.Vault)
			named[route.Vault] = new(vaultapi.Named)
		}
		for _, g := range route.Gates {
			named[route.Vault].Add(g.Named)
		}
	}
	for _, vault := range vaults {
		health, err := vault.Health(ctx, *named[vault])
		if err != nil {
			health = vaultapi.Health{Error: err.Error(), Sponsors: []vaultapi.SponsorHealth{}, Refused: []vaultapi.Refused{}}
		}
		status.Vaults = append(status.Vaults, VaultStatus{string(vault), err == nil || errors.Is(err, vaultapi.ErrUnanswered), health})
	}
	return status
}

func (s Service) vaultRoutes() (routes []gate.VaultRoute) {
	for _, g := range s.Gates {
		routes = append(routes, g.VaultRoutes()...)
	}
	return routes
}

// Spend is what a vault has charged a license, on one meter.
type Spend struct {
	Meter string `json:"meter"`
	vaultapi.Spend
}

// A question has the budgets that a license has on one meter of one vault, by any route.
type question struct {
	vault vaultapi.Client
	terms vaultapi.Terms
}

func (s Service) spendQuestions(lic *verify.License) (all []question) {
	for _, route := range s.vaultRoutes() {
		if slices.ContainsFunc(route.Gates, func(g *gate.Gate) bool { return !g.Observe && !gateAccepts(g, lic.Source, lic.Product) }) {
			continue
		}
		terms, err := route.Terms(lic)
		if err != nil || terms.Sponsor == "" { // such an error is among the warnings already
			continue
		}
		if i := slices.IndexFunc(all, func(q question) bool { return q.vault == route.Vault && q.terms.Meter == terms.Meter }); i >= 0 {
			all[i].terms.Budgets = all[i].terms.Budgets.And(terms.Budgets)
		} else {
			all = append(all, question{route.Vault, terms})
		}
	}
	return all
}

func (s Service) describeSpend(ctx context.Context, d *Details, lic *verify.License) {
	for _, q := range s.spendQuestions(lic) {
		spend, err := q.vault.Spend(ctx, &q.terms)
		if err != nil {
			d.SpendUnknown = true
			d.Warnings = append(d.Warnings, "what the license has spent cannot be read: "+err.Error())
			return
		}
		if spend.Paused {
			d.Warnings = append(d.Warnings, "the vault has paused this license on a key after a spike in its cost; `license status` says how to resume it")
		}
		d.Spend = append(d.Spend, Spend{q.terms.Meter, spend})
	}
}
