// Package issuer defines what the request path asks of every kind of issuer,
// and picks among several. Start from [Source] and [Set.Resolve].
//
// Each kind of issuer has a package below this one: registry, keysat, keygen (with
// offline and reporter) and biscuit (with capability and adapter). The others serve all
// kinds: online caches and schedules the calls to an issuer's server, webhook
// receives its events, keyfile reads its keys, and keytext finds a license key in pasted text.
package issuer

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A Query is one request's question about its key.
type Query struct {
	Key    string
	Digest cache.Digest // of Key
	// Fingerprint is the machine that the client says it is, or "".
	Fingerprint string
	// CheckMachine is set if the caller asks whether Fingerprint is one of the
	// license's machines, even where the source would not check that by itself.
	CheckMachine bool
	// Client is the caller's IP address.
	Client string
	Now    time.Time
	Needs  Needs
	// Site is set if Key is a site license. SiteTime is then the latest time that the gateway has seen.
	Site     *SiteLicense
	SiteTime time.Time
	// Freshness says whether the issuer may, or must, be asked.
	Freshness Freshness
	// CalledIssuer is set by a source whose verdict comes from a call made for this query.
	CalledIssuer bool
	// Slot is set by a source that keeps the key in memory. Without it, each request reads the license's record.
	Slot *record.Slot
	// Unpacked is where a source that keeps its licenses in a smaller form builds the
	// one that it returns. Nothing that the license points to is part of the query.
	Unpacked verify.License
}

// Freshness is how new a verdict has to be.
type Freshness int

// The choices. Sources that ask nobody ignore them.
const (
	CacheFirst  Freshness = iota
	IssuerFirst           // ask, and use the cache only if no answer comes
	CacheOnly             // never ask
)

// String keeps the key out of anything that prints a query.
func (Query) String() string { return "license query" }

// Needs tells a source that cannot list entitlements which to ask about. See
// the policy package's Question.
type Needs interface {
	Question(held verify.Entitlements, lacks func(code string) bool) (codes []string, required bool)
}

// A Fit says how well a key's form suits a source.
type Fit int

// A key goes only to the sources that it fits best, so one issuer's keys are
// not sent to another's server.
const (
	Never  Fit = iota
	Maybe      // the issuer's keys have no fixed form
	Surely     // the key is in the issuer's own format
)

// A Source turns keys of one issuer into licenses.
type Source interface {
	Fit(key string) Fit
	// Knows reports whether the key is known to be this issuer's. It asks no server.
	Knows(ctx context.Context, q *Query) bool
	// Resolve returns the license, or an error that matches verify.ErrRefused
	// or verify.ErrUnavailable. The caller checks expiry and machine.
	Resolve(ctx context.Context, q *Query) (*verify.License, error)
}

// A Speller is a [Source] whose keys can be written in several ways.
type Speller interface {
	// KeyHashes returns a hash that all spellings of the key share, and then those
	// of the keys that its holder has made it from. Without any, the text counts.
	KeyHashes(q *Query) []cache.Digest
}

// KeyHashes is [Speller.KeyHashes] for any source. It returns at least one.
func KeyHashes(s Source, q *Query) []cache.Digest {
	if speller, ok := s.(Speller); ok {
		if hashes := speller.KeyHashes(q); hashes != nil {
			return hashes
		}
	}
	return []cache.Digest{q.Digest}
}

// A Set is the sources of one license block, in the order they are asked.
type Set []Source

// Resolve returns the license and the source that has accepted it, or the error
// and the source that gave it, if any.
func (set Set) Resolve(ctx context.Context, q *Query) (*verify.License, Source, error) {
	var buffer [4]Source
	candidates := set.Fitting(q.Key, buffer[:0])
	if len(candidates) > 1 {
		// A customer of the second account must not cost a call to the first.
		for i, s := range candidates {
			if s.Knows(ctx, q) {
				copy(candidates[1:], candidates[:i])
				candidates[0] = s
				break
			}
		}
	}
	var verdict error
	var refuser Source
	for _, s := range candidates {
		q.Slot = nil
		lic, err := s.Resolve(ctx, q)
		if err == nil {
			return lic, s, nil
		}
		if verdict == nil || weight(err) > weight(verdict) {
			verdict, refuser = err, s
		}
		if weight(err) == final {
			break
		}
	}
	if verdict == nil {
		verdict = verify.ErrMalformed
	}
	return nil, refuser, verdict
}

// Fitting appends to into the sources that a key of this form is put to.
func (set Set) Fitting(key string, into []Source) []Source {
	best := Maybe
	for _, s := range set {
		switch fit := s.Fit(key); {
		case fit > best:
			best = fit
			into = append(into[:0], s)
		case fit == best:
			into = append(into, s)
		}
	}
	return into
}

const final = 3

// weight orders the errors of several sources by how much they say. A key is
// only called unknown when every source that might know it has answered.
func weight(err error) int {
	switch {
	case errors.Is(err, verify.ErrUnknown), errors.Is(err, verify.ErrSignature), errors.Is(err, verify.ErrMalformed):
		return 0
	case errors.Is(err, verify.ErrProduct):
		return 1
	case errors.Is(err, verify.ErrUnavailable):
		return 2
	}
	return final
}
