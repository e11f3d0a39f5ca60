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

	"golang.org/x/sync/singleflight"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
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

// A refusal is what memory keeps of a key that is not accepted.
type refusal struct{ err error }

func (*refusal) Size() int64 { return 16 }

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
func (s *Source) Knows(_ context.Context, q *issuer.Query) bool {
	_, err := s.check(q)
	return err == nil
}

// Resolve implements [issuer.Source].
func (s *Source) Resolve(_ context.Context, q *issuer.Query) (*verify.License, error) {
	p, err := s.check(q)
	if err != nil {
		return nil, err
	}
	q.Slot = &p.slot
	return &q.Unpacked, nil
}

// KeyHashes implements [issuer.Speller].
func (*Source) KeyHashes(q *issuer.Query) []cache.Digest { return []cache.Digest{KeyHash(q.Key)} }

// KeyHash returns the hash that all spellings of a LIC1 key share.
func KeyHash(key string) cache.Digest { return cache.Sum(canonical(key)) }

// check leaves the license of a key that it accepts in q.Unpacked.
func (s *Source) check(q *issuer.Query) (*packed, error) {
	id := q.Digest.In(s.scope)
	item := issuer.Cached[cache.Item](s.memory, id)
	if item == nil {
		item = s.verifyOnce(id, q.Key)
	}
	if r, refused := item.(*refusal); refused {
		return nil, r.err
	}
	p := item.(*packed)
	q.Unpacked = p.unpack()
	s.checkClock(&q.Unpacked, q.Now)
	return p, nil
}

// verifyOnce returns a *packed or a *refusal.
func (s *Source) verifyOnce(id cache.Digest, key string) cache.Item {
	item, _, _ := s.flights.Do(string(id[:]), func() (any, error) {
		if item := issuer.Cached[cache.Item](s.memory, id); item != nil {
			return item, nil
		}
		p, err := s.verify(key)
		if err == nil {
			s.memory.Positive.Set(id, p, 0)
			return p, nil
		}
		r := &refusal{err}
		if !errors.Is(err, verify.ErrMalformed) { // which is cheaper to find again than to keep
			s.memory.Negative.Set(id, r, time.Minute)
		}
		return r, nil
	})
	return item.(cache.Item)
}

func (s *Source) verify(key string) (*packed, error) {
	lic, err := verify.VerifyLIC1(key, s.config.PublicKeys...)
	switch {
	case err != nil:
		return nil, err
	case s.config.Products != nil && !slices.Contains(s.config.Products, lic.Product):
		return nil, verify.ErrProduct
	case lic.Trial && s.config.DenyTrials:
		return nil, errTrial
	}
	p := pack(lic)
	p.respelled = canonical(key) != key
	return p, nil
}
