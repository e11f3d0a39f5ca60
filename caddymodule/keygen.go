package caddymodule

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen/offline"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen/reporter"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/state"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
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
	}, k.lookupOptions(), []syntax.Option{
		syntax.Flag("offline", &k.Offline),
		syntax.Text("files <dir>", &k.Files),
		syntax.Flag("require_file", &k.RequireFile),
		syntax.List("scheme <name>...", &k.Schemes, func([]string) error { return nil }),
		syntax.Args("key_field license|product|expiry|entitlements <path>", 2, 2, k.parseKeyField).Repeated(),
		syntax.Text("assume_product <uuid>", &k.AssumeProduct),
		syntax.Flag("opaque_keys", &k.OpaqueKeys),
		syntax.List("policy <uuid>...", &k.Policies, func(ids []string) error {
			_, err := policyIDs(slices.DeleteFunc(slices.Clone(ids), placeholder.MatchString))
			return err
		}),
		syntax.Text("environment <code or id>", &k.Environment),
		syntax.Flag("require_fingerprint", &k.RequireFingerprint),
		syntax.Choice("signature", &k.Signature, keygenAlgorithms...),
		syntax.Flag("custom_domain", &k.CustomDomain),
		syntax.Args("report_usage <interval>|off", 1, 1, func(args []string) (err error) {
			k.ReportUsage = new(caddy.Duration)
			if args[0] != "off" {
				*k.ReportUsage, err = syntax.ParseSpan(args[0])
			}
			return err
		}),
		webhookOption("webhook <path> [<registered url>]", 1, &k.WebhookPath, &k.WebhookURL),
	})...)
}

func (k *Keygen) parseKeyField(args []string) error {
	if _, twice := k.KeyFields[args[0]]; twice {
		return fmt.Errorf("%s is given twice", args[0])
	}
	if k.KeyFields == nil {
		k.KeyFields = map[string]string{}
	}
	k.KeyFields[args[0]] = args[1]
	return new(offline.Layout).Set(args[0], args[1])
}

// saysOffline looks ahead in its own copy of the dispenser.
func saysOffline(d caddyfile.Dispenser) bool {
	for nesting := d.Nesting(); d.NextBlock(nesting); d.RemainingArgs() {
		if d.Val() == "offline" {
			return true
		}
	}
	return false
}

func (k Keygen) status() (bool, []string) { return !k.Offline, k.Products }

func (k Keygen) checkNames(check func(string, ...string)) {
	check("account", k.Account)
	check("environment", k.Environment)
	check("key_field", slices.Sorted(maps.Values(k.KeyFields))...)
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
	config := keygen.Config{
		Config:      keygenapi.Config{URL: k.URL, Account: k.Account, Token: k.Token, CustomDomain: k.CustomDomain},
		Fingerprint: k.RequireFingerprint,
	}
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
	if config.Policies, err = policyIDs(k.Policies); err != nil {
		return fmt.Errorf("policy: %w", err)
	}
	if k.Signature != "" && !slices.Contains(keygenAlgorithms, k.Signature) {
		return fmt.Errorf("signature: want one of %v", keygenAlgorithms)
	}
	config.Algorithm = verify.Algorithm(k.Signature)
	if config.Environment, err = expand("environment", k.Environment); err != nil {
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

var keygenAlgorithms = []string{string(verify.Ed25519), string(verify.ECDSAP256), string(verify.RSA), string(verify.RSAPSS)}

func policyIDs(texts []string) (ids []string, err error) {
	for i, text := range texts {
		if text, err = expand("policy", text); err != nil {
			return nil, err
		}
		id, err := uuid.Parse(text)
		if err != nil {
			return nil, fmt.Errorf("value %d is not a UUID; give each policy's id from Keygen", i+1)
		}
		ids = append(ids, id.String())
	}
	return ids, nil
}

// checkOffline refuses options that would have no effect.
func (k Keygen) checkOffline() error {
	switch {
	case k.RequireFile && (!k.Offline || k.Files == ""):
		return errors.New("require_file needs both offline and files")
	case (!k.Offline || k.RequireFile) && (len(k.KeyFields) > 0 || k.AssumeProduct != "" || k.OpaqueKeys):
		return errors.New("key_field, assume_product and opaque_keys need offline and no require_file; otherwise a key's data is not read")
	case !k.Offline:
		return nil
	}
	// A url is allowed: like the account, it only says whose licenses these are.
	for _, group := range []struct {
		names string
		given bool
	}{
		{"token", k.Token != ""},
		{"ttl, offline_grace, denial_ttl, timeout and max_calls", !reflect.ValueOf(k.Lookups).IsZero()},
		{"the options for scopes, response signatures and usage reports",
			k.Policies != nil || k.Environment != "" || k.RequireFingerprint || k.Signature != "" || k.CustomDomain || k.ReportUsage != nil},
		{"webhook", k.WebhookPath != "" || k.WebhookURL != ""},
	} {
		if group.given {
			return fmt.Errorf("offline never talks to Keygen; remove %s", group.names)
		}
	}
	return nil
}

// provisionOffline adds the block's source, which checks signed keys and files
// before it asks server. With offline, server is nil.
func (k Keygen) provisionOffline(h *Handler, account keygen.Config, server issuer.Source) error {
	if err := expandAll(field{"files", &k.Files}, field{"assume_product", &k.AssumeProduct}); err != nil {
		return err
	}
	config := offline.Config{
		PublicKeys: account.PublicKeys, Products: account.Products, Schemes: k.Schemes,
		Layout: offline.Layout{Opaque: k.OpaqueKeys},
		Dir:    k.Files, RequireFile: k.RequireFile, Online: server, Log: h.gate.Log,
		Policies: account.Policies, Environment: account.Environment, RequireMachine: account.Fingerprint,
	}
	for _, name := range slices.Sorted(maps.Keys(k.KeyFields)) {
		if err := config.Layout.Set(name, k.KeyFields[name]); err != nil {
			return fmt.Errorf("key_field: %w", err)
		}
	}
	if k.AssumeProduct != "" {
		id, err := keygenProduct(k.AssumeProduct)
		if err != nil || account.Products != nil && !slices.Contains(account.Products, id.String()) {
			return errors.New("assume_product: want the UUID of a product that this block accepts")
		}
		config.Layout.AssumeProduct = id.String()
	}
	src, err := offline.New(config, h.app.hub.Memory)
	if err != nil {
		return err
	}
	h.releases = append(h.releases, src.Close)
	h.gate.Sources = append(h.gate.Sources, src)
	return nil
}

func (k Keygen) provisionReports(h *Handler, config keygen.Config) error {
	interval := 30 * time.Second
	if k.ReportUsage != nil {
		interval = time.Duration(*k.ReportUsage)
	}
	switch {
	case interval == 0, k.ReportUsage == nil && config.Token == "":
		return nil
	case interval < time.Second:
		return errors.New("report_usage: want an interval of 1s or more, or off")
	case config.Token == "":
		return errors.New("report_usage: it needs a token with license.read and license.usage.increment")
	}
	client, err := keygenapi.NewClient(config.Config)
	if err != nil {
		return err
	}
	running, release := h.app.hub.Reporter(state.Reporting{
		Issuer: client.AccountURL(), Windows: h.app.windows[client.AccountURL()],
		Settings: issuer.Scope(issuer.Fingerprints(config.PublicKeys), config.Token, config.Environment,
			string(client.Algorithm()), strconv.FormatBool(config.CustomDomain), interval.String()),
		New: func(calls *callcap.Cap, log func() *zap.Logger) issuer.Reporter {
			return reporter.New(reporter.Config{
				Client: client, Access: issuer.Scope(config.Token, config.Environment), Interval: interval, Cap: calls, Log: log,
			})
		},
	})
	h.gate.Reporters = append(h.gate.Reporters, running)
	h.releases = append(h.releases, release)
	return nil
}

func (k Keygen) provisionWebhook(h *Handler, config keygen.Config, src *online.Source) error {
	if k.WebhookPath == "" && k.WebhookURL == "" {
		return nil
	}
	if err := expandAll(field{"webhook", &k.WebhookURL}); err != nil {
		return err
	}
	var registered *url.URL
	if k.WebhookURL != "" {
		var err error
		if registered, err = url.Parse(k.WebhookURL); err != nil || registered.Hostname() == "" {
			return errors.New("webhook: after the path, want the URL that is registered with Keygen; its webhooks have no secret")
		}
	}
	return h.addWebhook(k.WebhookPath, src, keygen.Webhook(config.PublicKeys, registered))
}
