package caddymodule

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen/offline"
)

func (k *Keygen) offlineOptions() []syntax.Option {
	return []syntax.Option{
		syntax.Flag("offline", &k.Offline),
		syntax.Text("files <dir>", &k.Files),
		syntax.Flag("require_file", &k.RequireFile),
		syntax.List("scheme <name>...", &k.Schemes, func([]string) error { return nil }),
		syntax.Args("key_field license|product|expiry|entitlements <path>", 2, 2, func(args []string) error {
			if _, twice := k.KeyFields[args[0]]; twice {
				return fmt.Errorf("%s is given twice", args[0])
			}
			if k.KeyFields == nil {
				k.KeyFields = map[string]string{}
			}
			k.KeyFields[args[0]] = args[1]
			return new(offline.Layout).Set(args[0], args[1])
		}).Repeated(),
		syntax.Text("assume_product <uuid>", &k.AssumeProduct),
		syntax.Flag("opaque_keys", &k.OpaqueKeys),
	}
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
	// An url is let be: like the account, it only says whose licenses these are.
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

// provision adds the block's source. online is nil with offline.
func (k Keygen) provisionOffline(h *Handler, account keygen.Config, online issuer.Source) error {
	if err := expandAll(field{"files", &k.Files}, field{"assume_product", &k.AssumeProduct}); err != nil {
		return err
	}
	config := offline.Config{
		PublicKeys: account.PublicKeys, Products: account.Products, Schemes: k.Schemes,
		Layout: offline.Layout{Opaque: k.OpaqueKeys},
		Dir:    k.Files, RequireFile: k.RequireFile, Online: online, Log: h.gate.Log,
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
