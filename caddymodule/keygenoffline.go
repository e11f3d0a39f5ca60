package caddymodule

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/keygenoffline"
	"github.com/tollgate-gateway/tollgate/internal/keygensource"
	"github.com/tollgate-gateway/tollgate/internal/source"
)

// KeygenOffline says what is decided without asking Keygen.
type KeygenOffline struct {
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

func (o *KeygenOffline) options() []syntax.Option {
	return []syntax.Option{
		syntax.Flag("offline", &o.Offline),
		syntax.Text("files <dir>", &o.Files),
		syntax.Flag("require_file", &o.RequireFile),
		syntax.List("scheme <name>...", &o.Schemes, func([]string) error { return nil }),
		syntax.Args("key_field license|product|expiry|entitlements <path>", 2, 2, func(args []string) error {
			if _, twice := o.KeyFields[args[0]]; twice {
				return fmt.Errorf("%s is given twice", args[0])
			}
			if o.KeyFields == nil {
				o.KeyFields = map[string]string{}
			}
			o.KeyFields[args[0]] = args[1]
			return new(keygenoffline.Layout).Set(args[0], args[1])
		}).Repeated(),
		syntax.Text("assume_product <uuid>", &o.AssumeProduct),
		syntax.Flag("opaque_keys", &o.OpaqueKeys),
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
		value reflect.Value
	}{
		{"token", reflect.ValueOf(k.Token)},
		{"ttl, offline_grace, denial_ttl, timeout and max_calls", reflect.ValueOf(k.Lookups)},
		{"the options for scopes, response signatures and usage reports", reflect.ValueOf(k.KeygenUsage)},
		{"webhook", reflect.ValueOf(k.KeygenWebhook)},
	} {
		if !group.value.IsZero() {
			return fmt.Errorf("offline never talks to Keygen; remove %s", group.names)
		}
	}
	return nil
}

// provision adds the block's source. online is nil with offline.
func (o KeygenOffline) provision(h *Handler, account keygensource.Config, online source.Source) error {
	if err := expandAll(field{"files", &o.Files}, field{"assume_product", &o.AssumeProduct}); err != nil {
		return err
	}
	config := keygenoffline.Config{
		PublicKeys: account.PublicKeys, Products: account.Products, Schemes: o.Schemes,
		Layout: keygenoffline.Layout{Opaque: o.OpaqueKeys},
		Dir:    o.Files, RequireFile: o.RequireFile, Online: online, Log: h.gate.Log,
		Policies: account.Policies, Environment: account.Environment, RequireMachine: account.Fingerprint,
	}
	for _, name := range slices.Sorted(maps.Keys(o.KeyFields)) {
		if err := config.Layout.Set(name, o.KeyFields[name]); err != nil {
			return fmt.Errorf("key_field: %w", err)
		}
	}
	if o.AssumeProduct != "" {
		id, err := keygenProduct(o.AssumeProduct)
		if err != nil || account.Products != nil && !slices.Contains(account.Products, id.String()) {
			return errors.New("assume_product: want the UUID of a product that this block accepts")
		}
		config.Layout.AssumeProduct = id.String()
	}
	src, err := keygenoffline.New(config, h.app.hub.Memory)
	if err != nil {
		return err
	}
	h.releases = append(h.releases, src.Close)
	h.gate.Sources = append(h.gate.Sources, src)
	return nil
}
