package caddymodule

import (
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/online"
)

// KeysatWebhook holds options of a Keysat source.
type KeysatWebhook struct{}

func (*KeysatWebhook) options() []syntax.Option { return nil }

func (KeysatWebhook) provision(h *Handler, src *online.Source) error { return nil }
