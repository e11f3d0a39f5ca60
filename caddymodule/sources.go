package caddymodule

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/webhook"
)

// sourceKinds registers the kinds of source, in the order in which they are
// asked. A row has the kind's name and its fields in h and p. A new issuer needs
// a config type that implements [sourceConfig], those fields, and a row.
func sourceKinds(h *Handler, p *BridgeProfile) []sourceKind {
	return []sourceKind{
		newSourceKind("registry", &h.Registry, &p.Registry),
		newSourceKind("keysat", &h.Keysat, &p.Keysat),
		newSourceKind("keygen", &h.Keygen, &p.Keygen),
		newSourceKind("biscuit", &h.Biscuit, nil), // a token needs a request, and a profile has none
	}
}

// A sourceConfig is one issuer's block of configuration.
type sourceConfig interface {
	parse(*caddyfile.Dispenser) error
	// provision adds the source to h's gate. It expands placeholders only in a
	// copy of the config, which `license status` and warnings quote as written.
	provision(h *Handler) error
	// status returns what `license status` shows.
	status() (online bool, products []string)
	// checkNames passes each option that holds a free-form name to check.
	checkNames(check func(option string, names ...string))
}

type sourceKind struct {
	name string
	// option parses a block into the handler, and configs are the blocks that it has.
	option  syntax.Option
	configs []sourceConfig
	// These copy the blocks. They are nil if a profile takes no such source.
	toProfile, fromProfile func()
}

func newSourceKind[T any, P interface {
	*T
	sourceConfig
}](name string, inHandler, inProfile *[]T) sourceKind {
	kind := sourceKind{name: name}
	kind.option = syntax.Option{Usage: name + " { ... }", Repeat: true, Parse: func(d *caddyfile.Dispenser) error {
		var config T
		err := P(&config).parse(d)
		*inHandler = append(*inHandler, config)
		return err
	}}
	for _, config := range *inHandler {
		kind.configs = append(kind.configs, P(&config))
	}
	if inProfile != nil {
		kind.toProfile = func() { *inProfile = *inHandler }
		kind.fromProfile = func() { *inHandler = *inProfile }
	}
	return kind
}

func (h *Handler) sourceKinds() []sourceKind { return sourceKinds(h, new(BridgeProfile)) }

func sourceOptions(kinds []sourceKind) (options []syntax.Option) {
	for _, kind := range kinds {
		options = append(options, kind.option)
	}
	return options
}

// requireSource fails unless one of kinds is configured.
func requireSource(where string, kinds []sourceKind) error {
	var names []string
	for _, kind := range kinds {
		if kind.configs != nil {
			return nil
		}
		names = append(names, kind.name)
	}
	last := len(names) - 1
	return fmt.Errorf("%s has no source of keys; add a %s or %s block", where, strings.Join(names[:last], ", "), names[last])
}

func (h *Handler) provisionSources(caddy.Context) error {
	kinds := h.sourceKinds()
	for _, kind := range kinds {
		for _, config := range kind.configs {
			if err := config.provision(h); err != nil {
				return fmt.Errorf("%s: %w", kind.name, err)
			}
			h.gate.Scopes = append(h.gate.Scopes, scopeOf(kind.name, config))
		}
	}
	return requireSource("license", kinds)
}

// scopeOf is for a config that has been provisioned, and so has no fault.
func scopeOf(kind string, config sourceConfig) gate.Scope {
	online, products := config.status()
	scope := gate.Scope{Source: kind, Online: online}
	for _, product := range products {
		if product, _ = expand("product", product); product != "any" {
			scope.Products = append(scope.Products, product)
		}
	}
	return scope
}

// webhookOption reads a path, and after it a value that the issuer defines.
func webhookOption(usage string, minArgs int, path, value *string) syntax.Option {
	return syntax.Args(usage, minArgs, 2, func(args []string) error {
		*path = args[0]
		if len(args) == 2 {
			*value = args[1]
		}
		return checkWebhookPath(*path)
	})
}

func checkWebhookPath(path string) error {
	if len(path) < 2 || path[0] != '/' || checkPath(path) != nil {
		return errors.New("want a plain path with no wildcard, such as /license/webhook")
	}
	return nil
}

// addWebhook has the gate take an issuer's deliveries at path. src may be nil.
func (h *Handler) addWebhook(path string, src *online.Source, read webhook.Reader) error {
	endpoint := &webhook.Endpoint{Host: h.app.hub, Read: read, Log: h.gate.Log}
	if src != nil {
		endpoint.Issuer = src.Issuer.Name()
	}
	return h.serveWebhook(path, endpoint)
}

func (h *Handler) serveWebhook(path string, endpoint http.Handler) error {
	if err := checkWebhookPath(path); err != nil {
		return fmt.Errorf("webhook: %w", err)
	}
	if h.gate.Webhooks[path] != nil || path == h.UsageEndpoint {
		return fmt.Errorf("webhook: %s is already in use; give each webhook a path of its own", path)
	}
	if h.gate.Webhooks == nil {
		h.gate.Webhooks = map[string]http.Handler{}
	}
	h.gate.Webhooks[path] = endpoint
	return nil
}
