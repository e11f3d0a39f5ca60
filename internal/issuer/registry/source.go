// Package registry is the source for the keys that the gateway itself makes, or has
// imported. Their hashes are in the licenses' records. Start from [NewSource] or [NewKey].
package registry

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"unique"
	"unsafe"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// MaxKeySize bounds an imported key, in bytes.
const MaxKeySize = 4096

// ErrMistyped is the refusal of a key whose checksum is wrong.
var ErrMistyped = fmt.Errorf("%w: it is mistyped or incomplete, as its checksum shows", verify.ErrMalformed)

// Source implements [issuer.Source].
type Source struct {
	products []string
	records  func() *record.Store
	memory   *issuer.Memory
}

// NewSource returns a source for the given products, which are as
// [keysat.ProductID] gives them, or nil for all. records is called only for queries.
func NewSource(products []string, records func() *record.Store, memory *issuer.Memory) *Source {
	return &Source{products, records, memory}
}

// A result has only what never changes about a key. The terms come from its record.
// Its pointers come first, so that the collector stops after them.
type result struct {
	id      string
	product unique.Handle[string]
	slot    record.Slot
	// idText holds an id of the usual length, which saves a CPU cache miss.
	idText [36]byte
	size   int32
}

func (r *result) Size() int64 { return int64(r.size) }

// Fit implements [issuer.Source]. An imported key can have any form.
func (*Source) Fit(key string) issuer.Fit {
	switch {
	case Looks(key):
		return issuer.Surely
	case key == "" || len(key) > MaxKeySize:
		return issuer.Never
	}
	return issuer.Maybe
}

// Knows implements [issuer.Source].
func (s *Source) Knows(ctx context.Context, q *issuer.Query) bool {
	r, _ := s.find(ctx, q)
	return r != nil
}

// Resolve implements [issuer.Source].
func (s *Source) Resolve(ctx context.Context, q *issuer.Query) (*verify.License, error) {
	r, err := s.find(ctx, q)
	switch {
	case r != nil && s.products != nil && !slices.Contains(s.products, r.product.Value()):
		return nil, errProduct
	case r != nil:
		q.Slot = &r.slot
		q.Unpacked = verify.License{ID: r.id, Source: record.Registry, Product: r.product.Value()}
		return &q.Unpacked, nil
	case Looks(q.Key) && !WellFormed(q.Key):
		return nil, ErrMistyped
	case err != nil:
		return nil, errors.Join(verify.ErrUnavailable, err)
	}
	return nil, verify.ErrUnknown
}

// errProduct does not match [verify.ErrProduct], which would send an imported key on to other issuers.
var errProduct = fmt.Errorf("%w: it is for another product", verify.ErrRefused)

// find returns nil for an unknown key. A result holds for every block, so its
// place in memory needs no scope.
func (s *Source) find(ctx context.Context, q *issuer.Query) (*result, error) {
	if r, ok := s.memory.Positive.Get(q.Digest).(*result); ok {
		return r, nil
	}
	keyID := record.KeyID(q.Digest)
	found, err := s.records().ByKey(context.WithoutCancel(ctx), keyID, WellFormed(q.Key))
	if found == nil || found.Key(keyID).SHA256 != hex.EncodeToString(q.Digest[:]) {
		return nil, err
	}
	r := newResult(found)
	s.memory.Positive.Set(q.Digest, r, 0)
	return r, nil
}

func newResult(found *record.Record) *result {
	lic := found.License()
	product, _ := keysat.ProductID(lic.Product) // without one, only `product any` accepts it
	r := &result{id: found.ID, product: unique.Make(product.String())}
	// Entitlements and limits count in full, although licenses with the same ones share them.
	size := int(unsafe.Sizeof(*r)) + len(lic.Entitlements.String())
	if lic.Limits != nil {
		size += record.TermsSize
	}
	if len(r.id) <= len(r.idText) {
		r.id = unsafe.String(&r.idText[0], copy(r.idText[:], r.id))
	} else {
		size += len(r.id)
	}
	r.size = int32(size)
	return r
}
