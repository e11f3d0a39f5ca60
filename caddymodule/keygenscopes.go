package caddymodule

import (
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/keygensource"
)

// KeygenScopes holds the options that narrow a validation.
type KeygenScopes struct{}

func (*KeygenScopes) options() []syntax.Option { return nil }

func (KeygenScopes) configure(*keygensource.Config) error { return nil }
