package caddymodule

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/webhook"
)

func (k *Keygen) webhookOption() syntax.Option {
	return syntax.Args("webhook <path> [<registered url>]", 1, 2, func(args []string) error {
		if k.WebhookPath = args[0]; len(args) == 2 {
			k.WebhookURL = args[1]
		}
		return checkWebhookPath(k.WebhookPath)
	})
}

func (k Keygen) provisionWebhook(h *Handler, config keygen.Config, src *online.Source) error {
	if k.WebhookPath == "" && k.WebhookURL == "" {
		return nil
	}
	if src == nil {
		return errors.New("webhook: a Keygen webhook makes the gateway ask again, so it cannot work offline")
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

func checkWebhookPath(path string) error {
	if len(path) < 2 || path[0] != '/' || checkPath(path) != nil {
		return errors.New("want a plain path with no wildcard, such as /license/webhook")
	}
	return nil
}

// addWebhook has the gate answer path. src may be nil.
func (h *Handler) addWebhook(path string, src *online.Source, read webhook.Reader) error {
	if err := checkWebhookPath(path); err != nil {
		return fmt.Errorf("webhook: %w", err)
	}
	if h.gate.Webhooks[path] != nil || path == h.UsageEndpoint {
		return fmt.Errorf("webhook: %s is already in use; give each webhook a path of its own", path)
	}
	endpoint := &webhook.Endpoint{Hub: h.app.hub, Read: read, Log: h.gate.Log}
	if src != nil {
		endpoint.Issuer = src.Issuer.Name()
	}
	if h.gate.Webhooks == nil {
		h.gate.Webhooks = map[string]http.Handler{}
	}
	h.gate.Webhooks[path] = endpoint
	return nil
}
