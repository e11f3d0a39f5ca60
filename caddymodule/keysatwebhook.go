package caddymodule

import (
	"errors"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/online"
	"github.com/tollgate-gateway/tollgate/internal/webhook"
)

// KeysatWebhook receives a Keysat server's webhooks.
type KeysatWebhook struct {
	// The path at which Keysat's deliveries arrive. It needs no key.
	WebhookPath string `json:"webhook_path,omitempty"`

	// The endpoint's secret, as Keysat shows it. Required with a path.
	WebhookSecret string `json:"webhook_secret,omitempty"`
}

func (k *KeysatWebhook) options() []syntax.Option {
	return []syntax.Option{syntax.Args("webhook <path> <secret>", 2, 2, func(args []string) error {
		k.WebhookPath, k.WebhookSecret = args[0], args[1]
		return checkWebhookPath(k.WebhookPath)
	})}
}

// provision is given no source if the server is not asked.
func (k KeysatWebhook) provision(h *Handler, src *online.Source) error {
	if k == (KeysatWebhook{}) {
		return nil
	}
	if err := expandAll(field{"webhook", &k.WebhookSecret}); err != nil {
		return err
	}
	if k.WebhookSecret == "" {
		return errors.New("webhook: give the endpoint's secret, which Keysat shows when it is registered")
	}
	return h.addWebhook(k.WebhookPath, src, webhook.Keysat(k.WebhookSecret))
}
