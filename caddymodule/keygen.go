package caddymodule

import (
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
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

	// UUIDs of the policies to accept. Default: all.
	Policies []string `json:"policies,omitempty"`

	// The code or id of the environment whose licenses to accept. Default: the
	// licenses that are in none.
	Environment string `json:"environment,omitempty"`

	// Accepts a license only with the X-License-Fingerprint of one of its machines.
	RequireFingerprint bool `json:"require_fingerprint,omitempty"`

	// What answers are signed with: "ed25519", "ecdsa-p256", "rsa-sha256" or
	// "rsa-pss-sha256". Default: the first of these that a public key is for.
	Signature string `json:"signature,omitempty"`

	// Leaves the account out of paths, for a URL whose host stands for the account.
	CustomDomain bool `json:"custom_domain,omitempty"`

	// How often uses are added to Keygen's count, or 0 for never. It needs a
	// token. Default: 30s with a token.
	ReportUsage *caddy.Duration `json:"report_usage,omitempty"`

	// The path at which Keygen's deliveries arrive. It needs no key.
	WebhookPath string `json:"webhook_path,omitempty"`

	// The URL that is registered with Keygen, if a proxy in front changes the
	// host or path. Default: the one that a delivery arrives at.
	WebhookURL string `json:"webhook_url,omitempty"`

	// Never call Keygen: accept only signed keys and files. A signed key alone
	// never shows a renewal or a suspension.
	Offline bool `json:"offline,omitempty"`

	// A directory of license files and machine files. Changes to it take effect
	// within seconds.
	Files string `json:"files,omitempty"`

	// Refuses a signed key that has no file. Needs offline and files.
	RequireFile bool `json:"require_file,omitempty"`

	// How keys are signed, by Keygen's names, such as ED25519_SIGN. Default:
	// every scheme that suits a public key.
	Schemes []string `json:"schemes,omitempty"`

	// Where a signed key's custom JSON has its "license", "product", "expiry" and
	// "entitlements", each as names with dots between them.
	KeyFields map[string]string `json:"key_fields,omitempty"`

	// The product of a signed key that names none. Such a key is then accepted
	// whichever of the account's products it was sold for.
	AssumeProduct string `json:"assume_product,omitempty"`

	// Accepts a signed key that names no license, under an id derived from its data.
	OpaqueKeys bool `json:"opaque_keys,omitempty"`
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
	}, k.lookupOptions(), k.offlineOptions(), k.scopeOptions(), []syntax.Option{k.reportOption(), k.webhookOption()})...)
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
	config := keygen.Config{Config: keygenapi.Config{URL: k.URL, Account: k.Account, Token: k.Token}}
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
		return k.provisionOffline(h, config, nil)
	}
	if err := k.configure(&config); err != nil {
		return err
	}
	account, err := keygen.NewIssuer(config)
	if err != nil {
		return err
	}
	if inTheClear(k.URL) {
		h.app.warn("the keygen url is not https, so license keys cross the network in the clear")
	}
	if k.Files != "" && k.WebhookPath != "" {
		h.app.warn("a keygen webhook does not reach a key that is served from files; to stop one, remove its file or use `license revoke`")
	}
	src, err := k.source(h, account, issuer.Scope(issuer.Fingerprints(config.PublicKeys), k.Token))
	if err != nil {
		return err
	}
	if err := k.provisionOffline(h, config, src); err != nil {
		return err
	}
	return errors.Join(k.provisionReports(h, config), k.provisionWebhook(h, config, src))
}
