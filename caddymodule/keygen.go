package caddymodule

import (
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/keygensource"
	"github.com/tollgate-gateway/tollgate/internal/source"
	"github.com/tollgate-gateway/tollgate/keygen"
)

// Keygen accepts the licenses of one Keygen account.
type Keygen struct {
	// The account's UUID or slug. Required, except with offline.
	Account string `json:"account,omitempty"`

	// The account's keys, each a file or the key itself. Required.
	PublicKeys []string `json:"public_keys,omitempty"`

	// UUIDs of the products to accept, or just "any". Required.
	Products []string `json:"products,omitempty"`

	// The server's base. Default: https://api.keygen.sh.
	URL string `json:"url,omitempty"`

	// A token that may read licenses. With it, the upstream is told all of a
	// license's entitlements; without, only those that a rule has asked about.
	Token string `json:"token,omitempty"`

	Lookups
	KeygenOffline
	KeygenUsage
	KeygenWebhook
}

func (k *Keygen) parse(d *caddyfile.Dispenser) error {
	account := syntax.Text("account <id or slug>", &k.Account)
	account.Required = !saysOffline(*d)
	return syntax.Block(d, "keygen", slices.Concat([]syntax.Option{
		account,
		publicKeyOption(&k.PublicKeys),
		productOption("product <uuid>...|any", &k.Products, keygenProduct),
		syntax.Text("url <base>", &k.URL),
		syntax.Text("token <secret>", &k.Token),
	}, k.Lookups.options(), k.KeygenOffline.options(), k.KeygenUsage.options(), k.KeygenWebhook.options())...)
}

func keygenProduct(product string) (uuid.UUID, error) {
	id, err := uuid.Parse(product)
	if err != nil { // a product token is easily pasted here, so the error quotes little
		return id, fmt.Errorf(`the value that starts with %.4q is not a UUID; give each product's id from Keygen, or "any" alone`, product)
	}
	return id, nil
}

func (k Keygen) provision(h *Handler) (err error) {
	if err := expandAll(field{"account", &k.Account}, field{"url", &k.URL}, field{"token", &k.Token}); err != nil {
		return err
	}
	config := keygensource.Config{Config: keygen.Config{URL: k.URL, Account: k.Account, Token: k.Token}}
	if config.PublicKeys, err = loadKeys(k.PublicKeys); err != nil {
		return err
	}
	if config.Products, err = productIDs(k.Products, keygenProduct); err != nil {
		return err
	}
	if err := k.checkOffline(); err != nil {
		return err
	}
	if k.Offline {
		return k.KeygenOffline.provision(h, config, nil)
	}
	if err := k.configure(&config); err != nil {
		return err
	}
	issuer, err := keygensource.NewIssuer(config)
	if err != nil {
		return err
	}
	if inTheClear(k.URL) {
		h.app.warn("the keygen url is not https, so license keys cross the network in the clear")
	}
	if k.Files != "" && k.WebhookPath != "" {
		h.app.warn("a keygen webhook does not reach a key that is served from files; to stop one, remove its file or use `license revoke`")
	}
	src, err := k.source(h, issuer, source.Scope(source.Fingerprints(config.PublicKeys), k.Token))
	if err != nil {
		return err
	}
	if err := k.KeygenOffline.provision(h, config, src); err != nil {
		return err
	}
	return errors.Join(k.KeygenUsage.provision(h, config, src), k.KeygenWebhook.provision(h, config, src))
}
