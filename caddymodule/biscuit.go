package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/adapter"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
)

// Biscuit accepts capability tokens, which their holders can narrow offline.
type Biscuit struct {
	// The issuer's Ed25519 or P-256 keys, each a file or the key itself. Required.
	PublicKeys []string `json:"public_keys,omitempty"`

	// Datalog. The first `allow if` or `deny if` that matches decides, and a
	// request that matches none is denied. Default: `allow if true`.
	Policies []string `json:"policies,omitempty"`

	// Has 2xx answers carry X-VAC-Receipt, which later requests present.
	Receipts bool `json:"receipts,omitempty"`

	// Has each receipt serve one request. It implies receipts.
	SingleUseReceipts bool `json:"single_use_receipts,omitempty"`

	// How long one key signs receipts. Default: 5m.
	ReceiptRotation caddy.Duration `json:"receipt_rotation,omitempty"`

	// A directory of *.wasm adapters, which tokens pin by their hash.
	AdaptersDir string `json:"adapters_dir,omitempty"`

	// For this long, a workflow cannot repeat an operation. Default: no such rule.
	ReplayCacheTTL caddy.Duration `json:"replay_cache_ttl,omitempty"`
}

func (b *Biscuit) parse(d *caddyfile.Dispenser) error {
	return syntax.Block(d, "biscuit",
		publicKeyOption(&b.PublicKeys),
		syntax.Option{Usage: "policy `<datalog>`", Repeat: true, Parse: b.parsePolicy},
		syntax.Args("receipts [single_use]", 0, 1, func(args []string) error {
			b.Receipts = true
			b.SingleUseReceipts = len(args) > 0
			if b.SingleUseReceipts && args[0] != "single_use" {
				return syntax.ErrUsage
			}
			return nil
		}),
		syntax.Span("receipt_rotation", &b.ReceiptRotation),
		syntax.Text("adapters_dir <dir>", &b.AdaptersDir),
		syntax.Span("replay_cache", &b.ReplayCacheTTL),
	)
}

// parsePolicy takes the Datalog in quotes, or bare to the end of the line.
func (b *Biscuit) parsePolicy(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return syntax.ErrUsage
	}
	text := d.Val()
	for d.NextArg() {
		text += " " + d.ValRaw()
	}
	b.Policies = append(b.Policies, text)
	_, err := capability.ParsePolicy(text)
	return err
}

func (Biscuit) status() (bool, []string) { return false, nil }

func (Biscuit) checkNames(func(string, ...string)) {}

func (b Biscuit) provision(h *Handler) (err error) {
	config := biscuit.Config{
		Receipts: b.Receipts || b.SingleUseReceipts, SingleUse: b.SingleUseReceipts,
		Rotation: cmp.Or(time.Duration(b.ReceiptRotation), 5*time.Minute), ReplayTTL: time.Duration(b.ReplayCacheTTL),
	}
	if config.Rotation < time.Second || config.ReplayTTL < 0 {
		return errors.New("receipt_rotation must be at least 1s, and replay_cache cannot be negative")
	}
	if config.PublicKeys, err = loadKeys(b.PublicKeys); err != nil {
		return err
	}
	if err := capability.CheckRootKeys(config.PublicKeys); err != nil {
		return fmt.Errorf("public_key: %w", err)
	}
	if config.Policy, err = capability.ParsePolicy(b.Policies...); err != nil {
		return fmt.Errorf("policy: %w", err)
	}
	if fault := config.Policy.Fault(); fault != nil {
		h.app.warnOnce(h.app.settings.Log.Named("biscuit"), "a policy denies every request: "+fault.Error())
	}
	h.app.warnOfLogs("a token that a client sends in X-VAC-Delegation", "request>headers>X-Vac-Delegation delete")
	if b.AdaptersDir != "" {
		if b.AdaptersDir, err = expand("adapters_dir", b.AdaptersDir); err != nil {
			return err
		}
		if config.Adapters, err = adapter.Load(b.AdaptersDir); err != nil {
			return fmt.Errorf("adapters_dir: %w", err)
		}
		h.releases = append(h.releases, config.Adapters.Close)
	}
	h.gate.Sources = append(h.gate.Sources, biscuit.NewSource(config, h.app.hub.Memory))
	h.gate.HasTokenSource = true
	return nil
}
