package caddymodule

import (
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/keygensource"
	"github.com/tollgate-gateway/tollgate/internal/online"
)

// KeygenUsage holds options of a Keygen source.
type KeygenUsage struct {
	KeygenScopes
}

func (u *KeygenUsage) options() []syntax.Option { return u.KeygenScopes.options() }

func (KeygenUsage) provision(*Handler, keygensource.Config, *online.Source) error { return nil }
