package caddymodule

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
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

	// The base of a Keysat server, which then decides on each genuine key. It
	// must be https, except on loopback. Default: keys are checked offline.
	URL string `json:"url,omitempty"`

	// Refuses requests without X-License-Fingerprint, for which the server
	// would count no seat. Needs URL.
	RequireFingerprint bool `json:"require_fingerprint,omitempty"`

	// These need URL. Here max_calls defaults to 60 in 1m, Keysat's own limit.
	Lookups

	// The path at which Keysat's deliveries arrive. It needs no key.
	WebhookPath string `json:"webhook_path,omitempty"`

	// The endpoint's secret, as Keysat shows it. Required with a path.
	WebhookSecret string `json:"webhook_secret,omitempty"`
}

func (k *Keysat) parse(d *caddyfile.Dispenser) error {
	return syntax.Block(d, "keysat", slices.Concat([]syntax.Option{
		publicKeyOption(&k.PublicKeys),
		productOption("product <uuid or name>...|any", &k.Products, keysat.ProductID),
		syntax.Flag("deny_trials", &k.DenyTrials),
		syntax.Text("url <base>", &k.URL),
		syntax.Flag("require_fingerprint", &k.RequireFingerprint),
		webhookOption("webhook <path> <secret>", 2, &k.WebhookPath, &k.WebhookSecret),
	}, k.lookupOptions())...)
}

func (k Keysat) status() (bool, []string) { return k.URL != "", k.Products }

func (k Keysat) checkNames(check func(string, ...string)) { check("product", k.Products...) }

func (k Keysat) provision(h *Handler) (err error) {
	config := keysat.Config{DenyTrials: k.DenyTrials, RequireFingerprint: k.RequireFingerprint, OnIssuedAhead: warnOfClock(h.app.settings.Log)}
	if config.PublicKeys, err = loadLIC1Keys(k.PublicKeys); err != nil {
		return err
	}
	if config.Products, err = productIDs(k.Products, keysat.ProductID); err != nil {
		return err
	}
	switch {
	case k.URL != "":
		return k.provisionOnline(h, config)
	case k.RequireFingerprint:
		return errors.New("require_fingerprint: seats are counted by a Keysat server; add its url")
	case !reflect.ValueOf(k.Lookups).IsZero():
		return errors.New("ttl, offline_grace, denial_ttl, timeout and max_calls apply to a Keysat server; add its url")
	}
	h.gate.Sources = append(h.gate.Sources, keysat.NewSource(config, h.app.hub.Memory))
	return k.provisionWebhook(h, nil)
}

func warnOfClock(log *zap.Logger) func(*verify.License) {
	return func(lic *verify.License) {
		log.Warn("a genuine key has an issue date in the future, so this machine's clock may be behind and expired keys may pass; check it and the issuer's clock",
			zap.String("license_id", lic.ID), zap.String("issued_at", lic.IssuedAt.Format(time.RFC3339)))
	}
}

func (k Keysat) provisionOnline(h *Handler, config keysat.Config) error {
	if err := expandAll(field{"url", &k.URL}); err != nil {
		return err
	}
	server, err := keysat.NewServer(k.URL, config.PublicKeys)
	if err != nil {
		return fmt.Errorf("url: %w", err)
	}
	if len(k.MaxCalls) == 0 {
		k.MaxCalls = []CallLimit{{Calls: 60, Per: caddy.Duration(time.Minute)}}
	}
	src, err := k.source(h, server, issuer.Fingerprints(config.PublicKeys))
	if err != nil {
		return err
	}
	h.gate.Sources = append(h.gate.Sources, keysat.NewOnlineSource(config, h.app.hub.Memory, src))
	return k.provisionWebhook(h, src)
}

// provisionWebhook is given no source if the server is not asked.
func (k Keysat) provisionWebhook(h *Handler, src *online.Source) error {
	if k.WebhookPath == "" && k.WebhookSecret == "" {
		return nil
	}
	if err := expandAll(field{"webhook", &k.WebhookSecret}); err != nil {
		return err
	}
	if k.WebhookSecret == "" {
		return errors.New("webhook: give the endpoint's secret, which Keysat shows when it is registered")
	}
	return h.addWebhook(k.WebhookPath, src, keysat.Webhook(k.WebhookSecret))
}
