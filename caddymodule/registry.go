package caddymodule

import (
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
)

// Registry accepts the keys that `license create` and the management API make or import.
type Registry struct {
	// Names of the products to accept, or just "any". Required.
	Products []string `json:"products,omitempty"`
}

func (r *Registry) parse(d *caddyfile.Dispenser) error {
	return syntax.Block(d, "registry", productOption("product <name>...|any", &r.Products, keysat.ProductID))
}

func (r Registry) status() (bool, []string) { return false, r.Products }

func (r Registry) checkNames(check func(string, ...string)) { check("product", r.Products...) }

func (r Registry) provision(h *Handler) error {
	products, err := productIDs(r.Products, keysat.ProductID)
	if err != nil {
		return err
	}
	h.gate.Sources = append(h.gate.Sources, registry.NewSource(products, h.app.hub.Records, h.app.hub.Memory))
	return nil
}
