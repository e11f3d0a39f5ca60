// Package vac is the source for Biscuit capability tokens, and speaks the VAC
// protocol for them: delegation chains, correlation ids and receipts. Start
// from [NewSource].
package vac

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/adapter"
	"github.com/tollgate-gateway/tollgate/internal/capability"
	"github.com/tollgate-gateway/tollgate/internal/source"
	"github.com/tollgate-gateway/tollgate/verify"
)

// DefaultRotation is how long one key signs receipts.
const DefaultRotation = 5 * time.Minute

// Config says which tokens to accept, and for what.
type Config struct {
	PublicKeys []verify.PublicKey
	// Policies are lines of Datalog. With none, a token's own checks decide.
	Policies []string
	// Receipts has successes answered with a receipt, and SingleUse has each
	// one buy a single request.
	Receipts, SingleUse bool
	// Rotation is at least a second. Default: [DefaultRotation].
	Rotation time.Duration
	// ReplayTTL is how long a request may not be repeated, or 0.
	ReplayTTL time.Duration
	Adapters  *adapter.Set
}

// A Host is the process's shared state. It is asked only during requests.
type Host interface {
	Secret() []byte
	Claims() source.Claims
	IsRevoked(id string) bool
}

// Source verifies each token once, and authorizes each request.
type Source struct {
	config Config
	host   Host
	// policy is the operator's, and open leaves the decision to the token.
	policy, open *capability.Policy
	scope        cache.Digest
	memory       *source.Memory
	flights      singleflight.Group
	keys         keyring
	replays      allowance
}

var _ source.Warden = (*Source)(nil)

// NewSource returns a source that keeps verified tokens in memory. Its error is
// about the policies.
func NewSource(config Config, memory *source.Memory, host Host) (*Source, error) {
	if config.Rotation == 0 {
		config.Rotation = DefaultRotation
	}
	s := &Source{config: config, host: host, memory: memory, scope: cache.Sum(source.Scope("biscuit", source.Fingerprints(config.PublicKeys)))}
	var err error
	s.open, err = capability.ParsePolicy("allow if true")
	if s.policy = s.open; err == nil && len(config.Policies) > 0 {
		s.policy, err = capability.ParsePolicy(config.Policies...)
	}
	return s, err
}

// A verified is the verdict on one spelling of a token.
type verified struct {
	token   *capability.Token
	license *verify.License
	// textID is the protocol's token id: the SHA-256 of the text, in hex.
	textID string
	err    error
}

func (v *verified) Size() int64 {
	if v.err != nil {
		return 256
	}
	return 128 + v.token.Size() + source.LicenseSize(v.license) + 80*int64(len(v.license.Aliases))
}

// Fit implements [source.Source].
func (*Source) Fit(key string) source.Fit {
	if capability.Looks(key) {
		return source.Surely
	}
	return source.Never
}

// Knows implements [source.Source].
func (s *Source) Knows(_ context.Context, q *source.Query) bool {
	return s.check(q.Key, q.Digest).err == nil
}

// Resolve implements [source.Source].
func (s *Source) Resolve(_ context.Context, q *source.Query) (*verify.License, error) {
	v := s.check(q.Key, q.Digest)
	if v.err != nil && errors.Is(v.err, capability.ErrTooDeep) {
		return nil, tooDeep()
	}
	return v.license, v.err
}

func (s *Source) check(text string, digest cache.Digest) *verified {
	id := digest.In(s.scope)
	if v := s.cached(id); v != nil {
		return v
	}
	return s.verifyOnce(id, text)
}

func (s *Source) cached(id cache.Digest) *verified {
	v, ok := s.memory.Genuine.Get(id).(*verified)
	if !ok {
		v, _ = s.memory.Strangers.Get(id).(*verified)
	}
	return v
}

func (s *Source) verifyOnce(id cache.Digest, text string) *verified {
	v, _, _ := s.flights.Do(string(id[:]), func() (any, error) {
		if v := s.cached(id); v != nil {
			return v, nil
		}
		v := s.verify(text)
		switch {
		case v.err == nil:
			s.memory.Genuine.Set(id, v, 0)
		case !errors.Is(v.err, verify.ErrMalformed):
			s.memory.Strangers.Set(id, v, time.Minute)
		}
		return v, nil
	})
	return v.(*verified)
}

func (s *Source) verify(text string) *verified {
	token, err := capability.Verify(text, s.config.PublicKeys...)
	if err != nil {
		return &verified{err: err}
	}
	// A text hash is revoked with and without the padding.
	bare := strings.TrimRight(text, "=")
	aliases := slices.Concat(token.BlockIDs, []string{textID(bare)})
	if padding := -len(bare) & 3; padding > 0 {
		aliases = append(aliases, textID(bare+"==="[:padding]))
	}
	return &verified{token: token, textID: textID(text), license: &verify.License{
		ID: token.ID, Aliases: aliases, Source: "biscuit", Entitlements: verify.NewEntitlements(token.Entitlements...), ExpiresAt: token.ExpiresAt,
	}}
}

func textID(text string) string {
	sum := cache.Sum(text)
	return hex.EncodeToString(sum[:])
}
