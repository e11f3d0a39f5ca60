package caddymodule

import (
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/keysat"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Keysat accepts LIC1 keys, made by a Keysat server or by `license issue`.
type Keysat struct {
	// The issuer's Ed25519 keys, each a file or the key itself. Give several
	// while you rotate. Required.
	PublicKeys []string `json:"public_keys,omitempty"`

	// UUIDs or names of the products to accept, or just "any". Required.
	Products []string `json:"products,omitempty"`

	// Refuses keys that are marked as trials.
	DenyTrials bool `json:"deny_trials,omitempty"`
}

func (k *Keysat) parse(d *caddyfile.Dispenser) error {
	return syntax.Block(d, "keysat",
		publicKeyOption(&k.PublicKeys),
		productOption("product <uuid or name>...|any", &k.Products, keysat.ProductID),
		syntax.Flag("deny_trials", &k.DenyTrials),
	)
}

func (k Keysat) provision(h *Handler) (err error) {
	config := keysat.Config{DenyTrials: k.DenyTrials}
	if config.PublicKeys, err = loadKeys(k.PublicKeys); err != nil {
		return err
	}
	for _, key := range config.PublicKeys {
		if !key.Supports(verify.Ed25519) {
			return errors.New("public_key: LIC1 keys are signed with Ed25519, and this is another kind of key")
		}
	}
	if config.Products, err = productIDs(k.Products, keysat.ProductID); err != nil {
		return fmt.Errorf("product: %w", err)
	}
	h.gate.Sources = append(h.gate.Sources, keysat.NewSource(config, h.app.hub.Memory))
	return nil
}
