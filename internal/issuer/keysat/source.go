// Package keysat is the source for LIC1 keys, and makes such keys for vendors
// who run no license server. Start from [NewSource], [NewOnlineSource] or [Issue].
package keysat

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sync/singleflight"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Config says which LIC1 keys to accept.
type Config struct {
	PublicKeys []verify.PublicKey
	// Products are UUIDs in lower case. Nil accepts every product.
	Products   []string
	DenyTrials bool
	// RequireFingerprint has an [OnlineSource] refuse requests without one, for
	// which Keysat would skip its seat checks.
	RequireFingerprint bool
	// OnIssuedAhead, if set, is called with a genuine key for which [IssuedAhead]
	// holds, at most once an hour.
	OnIssuedAhead func(*verify.License)
}

// Source verifies LIC1 keys offline, once each.
type Source struct {
	config  Config
	scope   cache.Digest
	memory  *issuer.Memory
	flights singleflight.Group
	// lastReport is when OnIssuedAhead was last called.
	lastReport atomic.Pointer[time.Time]
}

var errTrial = fmt.Errorf("%w: trial licenses are not accepted here", verify.ErrRefused)

type result struct {
	slot    record.Slot
	license *verify.License
	err     error
	// respelled is the digest of the key's canonical spelling, if this is another.
	respelled *cache.Digest
}

func (r *result) Size() int64 { return 32 + issuer.LicenseSize(r.license) }

// packResult returns the result for lic in one allocation, the id's text
// included. Among many licenses, each further allocation is a CPU cache miss.
func packResult(lic *verify.License) *result {
	whole := &struct {
		result
		id      [36]byte
		license verify.License
	}{license: *lic}
	whole.license.ID = unsafe.String(&whole.id[0], copy(whole.id[:], lic.ID)) // a UUID
	whole.result.license = &whole.license
	return &whole.result
}

// NewSource returns a source that keeps its results in memory.
func NewSource(config Config, memory *issuer.Memory) *Source {
	scope := issuer.Scope("keysat", issuer.Fingerprints(config.PublicKeys),
		issuer.Scope(config.Products...), strconv.FormatBool(config.DenyTrials))
	return &Source{config: config, scope: cache.Sum(scope), memory: memory}
}

// Fit implements [issuer.Source]. A key with a mistyped tag still fits,
// so that it is not passed on to another issuer.
func (*Source) Fit(key string) issuer.Fit { return fit(key) }

func fit(key string) issuer.Fit {
	if len(key) >= 4 && strings.EqualFold(key[:4], "LIC1") {
		return issuer.Surely
	}
	return issuer.Never
}

// Knows implements [issuer.Source].
func (s *Source) Knows(_ context.Context, q *issuer.Query) bool { return s.check(q).err == nil }

// Resolve implements [issuer.Source].
func (s *Source) Resolve(_ context.Context, q *issuer.Query) (*verify.License, error) {
	r := s.check(q)
	q.Slot = &r.slot
	return r.license, r.err
}

// KeyHashes implements [issuer.Speller].
func (*Source) KeyHashes(q *issuer.Query) []cache.Digest { return []cache.Digest{KeyHash(q.Key)} }

// KeyHash returns the hash that all spellings of a LIC1 key share.
func KeyHash(key string) cache.Digest { return cache.Sum(canonical(key)) }

func (s *Source) check(q *issuer.Query) *result {
	id := q.Digest.In(s.scope)
	r := s.cached(id)
	if r == nil {
		r = s.verifyOnce(id, q.Key)
	}
	s.checkClock(r.license, q.Now)
	return r
}

func (s *Source) verifyOnce(id cache.Digest, key string) *result {
	r, _, _ := s.flights.Do(string(id[:]), func() (any, error) {
		if r := s.cached(id); r != nil {
			return r, nil
		}
		r := s.verify(key)
		switch {
		case r.err == nil:
			s.memory.Positive.Set(id, r, 0)
		case !errors.Is(r.err, verify.ErrMalformed): // which is cheaper to find again than to keep
			s.memory.Negative.Set(id, r, time.Minute)
		}
		return r, nil
	})
	return r.(*result)
}

func (s *Source) cached(id cache.Digest) *result { return issuer.Cached[*result](s.memory, id) }

func (s *Source) verify(key string) *result {
	lic, err := verify.VerifyLIC1(key, s.config.PublicKeys...)
	switch {
	case err != nil:
		return &result{err: err}
	case s.config.Products != nil && !slices.Contains(s.config.Products, lic.Product):
		return &result{err: verify.ErrProduct}
	case lic.Trial && s.config.DenyTrials:
		return &result{err: errTrial}
	}
	r := packResult(lic)
	if issued := canonical(key); issued != key {
		r.respelled = new(cache.Sum(issued))
	}
	return r
}
