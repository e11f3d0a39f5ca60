// Package biscuit is the source for Biscuit tokens, and the gateway's side of the
// VAC protocol: request facts, delegation chains and receipts. Start from [NewSource].
package biscuit

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/adapter"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Config says which tokens to accept, and for what.
type Config struct {
	PublicKeys []verify.PublicKey
	Policy     *capability.Policy
	Adapters   *adapter.Set
	// Receipts has 2xx answers carry one, and SingleUse has each serve one request.
	Receipts, SingleUse bool
	// Rotation is how long one key signs receipts, in whole seconds.
	Rotation time.Duration
	// ReplayTTL, if not zero, is how long a workflow may not repeat an operation.
	ReplayTTL time.Duration
}

// Source implements [issuer.Source] and [issuer.RequestAuthorizer].
type Source struct {
	config Config
	scope  cache.Digest
	memory *issuer.Memory
	keys   keyRing
}

// NewSource returns a source that verifies each token once.
func NewSource(config Config, memory *issuer.Memory) *Source {
	return &Source{config: config, scope: cache.Sum(issuer.Scope("biscuit", issuer.Fingerprints(config.PublicKeys))), memory: memory}
}

type verified struct {
	slot    record.Slot
	token   *capability.Token
	license *verify.License
	// textIDs has the SHA-256 of the token's text, which the VAC protocol calls its
	// id, and then that of the text with the prefix.
	textIDs []string
	err     error
}

func (v *verified) Size() int64 {
	if v.token == nil {
		return 256
	}
	return 336 + v.token.Size() + issuer.LicenseSize(v.license)
}

// Fit implements [issuer.Source].
func (*Source) Fit(key string) issuer.Fit {
	if capability.Looks(key) {
		return issuer.Surely
	}
	return issuer.Never
}

// Knows implements [issuer.Source].
func (s *Source) Knows(_ context.Context, q *issuer.Query) bool {
	return s.check(q.Key, q.Digest).err == nil
}

// Resolve implements [issuer.Source].
func (s *Source) Resolve(_ context.Context, q *issuer.Query) (*verify.License, error) {
	v := s.check(q.Key, q.Digest)
	q.Slot = &v.slot
	return v.license, v.err
}

// KeyHashes implements [issuer.Speller].
func (s *Source) KeyHashes(q *issuer.Query) []cache.Digest {
	if v := s.check(q.Key, q.Digest); v.err == nil {
		return KeyHashes(v.token.Contents)
	}
	return nil
}

// KeyHashes returns a hash for each block of a token, from the last to the root.
// So a token is another key than the one it was attenuated from, and ends with that.
func KeyHashes(token capability.Contents) (hashes []cache.Digest) {
	for _, id := range slices.Backward(token.BlockIDs) {
		hashes = append(hashes, cache.Sum("biscuit block\n"+id))
	}
	return hashes
}

func (s *Source) check(text string, digest cache.Digest) *verified {
	id := digest.In(s.scope)
	if v := issuer.Cached[*verified](s.memory, id); v != nil {
		return v
	}
	bare := strings.TrimPrefix(text, capability.Prefix)
	v := new(verified)
	for _, sum := range []cache.Digest{cache.Sum(bare), cache.Sum(capability.Prefix + bare)} {
		v.textIDs = append(v.textIDs, hex.EncodeToString(sum[:]))
	}
	v.token, v.err = capability.Verify(text, s.config.PublicKeys...)
	switch {
	case v.err == nil:
		v.license = &verify.License{
			ID: v.token.ID, Aliases: slices.Concat(v.token.BlockIDs[1:], v.textIDs), Source: "biscuit",
			Entitlements: verify.NewEntitlements(v.token.Entitlements...), ExpiresAt: v.token.ExpiresAt,
		}
		s.memory.Positive.Set(id, v, 0)
	case errors.Is(v.err, verify.ErrSignature):
		s.memory.Negative.Set(id, v, time.Minute)
	}
	return v
}
