package caddymodule

import (
	"errors"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
)

func (k *Keysat) webhookOption() syntax.Option {
	return syntax.Args("webhook <path> <secret>", 2, 2, func(args []string) error {
		k.WebhookPath, k.WebhookSecret = args[0], args[1]
		return checkWebhookPath(k.WebhookPath)
	})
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
