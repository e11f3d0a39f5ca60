package verify

import (
	"crypto/ed25519"
	"slices"
)

// Ed25519 returns the key, or nil if it is of another kind.
func (k PublicKey) Ed25519() ed25519.PublicKey { return slices.Clone(k.ed) }
