package customers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A KeyOrder asks for one more key.
type KeyOrder struct {
	Ref
	Name string `json:"name,omitempty"`
	Seed Seed   `json:"-"`
}

// AddKey gives a license a new registry key.
func (s Service) AddKey(ctx context.Context, in KeyOrder) (NewKey, error) {
	r, err := s.find(ctx, in.Ref, false)
	if err == nil {
		err = s.checkTakesKeys(r)
	}
	if err != nil {
		return NewKey{}, err
	}
	key, now := in.Seed.orRandom().key(), time.Now()
	_, err = s.update(ctx, r, func(r *record.Record) error {
		addKey(r, cache.Sum(key), in.Name, now)
		return nil
	})
	return newKey(r.ID, key, err)
}

func newKey(id, key string, err error) (NewKey, error) {
	if err != nil {
		return NewKey{}, err
	}
	return NewKey{LicenseID: id, KeyID: record.KeyID(cache.Sum(key)), Key: key}, nil
}

// checkTakesKeys refuses a registry key where that would escape an issuer's say, or would not be accepted.
func (s Service) checkTakesKeys(r *record.Record) error {
	lic := r.License()
	asksIssuer := s.anyScope(func(scope gate.Scope) bool { return scope.Online && accepts(scope, lic.Source, lic.Product) })
	switch {
	case lic.Source == "":
		return conflict("no key of this license has been seen here, so its terms are not known; try again after its first request")
	case lic.Source != record.Registry && (lic.Source != "keysat" || asksIssuer):
		return conflict("a new key of this %s license must come from its issuer, which could not refuse one made here; revoke the old key once the customer has it", lic.Source)
	case lic.Trial && r.Product == "":
		return conflict("a new key of a trial must come from its issuer, since one made here would get past deny_trials")
	}
	if _, err := s.registryProduct(lic.Product); err != nil {
		return conflict("no license block would accept a new key; add `registry { product %s }` to one, and reload", s.productName(lic.Product))
	}
	for _, g := range s.Gates {
		if gateAccepts(g, lic.Source, lic.Product) && !gateAccepts(g, record.Registry, lic.Product) {
			return conflict("a license block that accepts this license would not accept a new key; add `registry { product %s }` to each, and reload", s.productName(lic.Product))
		}
	}
	return nil
}

// A KeyEnd names a key, by its id or else by its text, and says when it is to stop working.
type KeyEnd struct {
	KeyID string `json:"key_id,omitempty"`
	Key   string `json:"key,omitempty"`
	// After is a span such as "7d", or a time. With "" the key ends at once.
	After string `json:"after,omitempty"`
	// Seed is for [Service.RotateKey].
	Seed Seed `json:"-"`
}

// An EndedKey is a key that is revoked, or in its overlap.
type EndedKey struct {
	LicenseID string `json:"license_id"`
	Key
}

// RevokeKey ends one key of any source. A later call can bring the end forward, but never puts it off.
func (s Service) RevokeKey(ctx context.Context, in KeyEnd) (EndedKey, error) {
	r, keyID, err := s.endKey(ctx, in, "")
	if err != nil {
		return EndedKey{}, err
	}
	activities, _ := s.Handle.Records.Activities(ctx, []string{r.ID}) // the change stands, so this costs only the last use
	return EndedKey{r.ID, describeKey(r.Key(keyID), r.License().Source, activities[0].LastUsed[keyID], time.Now())}, nil
}

// RotateKey is [Service.AddKey], under the old key's name, and [Service.RevokeKey] in one step.
func (s Service) RotateKey(ctx context.Context, in KeyEnd) (NewKey, error) {
	key := in.Seed.orRandom().key()
	r, _, err := s.endKey(ctx, in, key)
	return newKey(cmp.Or(r, &record.Record{}).ID, key, err)
}

// endKey also adds the key replacement, unless that is "".
func (s Service) endKey(ctx context.Context, in KeyEnd, replacement string) (*record.Record, string, error) {
	now := time.Now()
	ends, err := endOf(in.After, now)
	if err != nil {
		return nil, "", err
	}
	found, keyID, err := s.findKey(ctx, in)
	if err == nil && replacement != "" {
		err = s.checkTakesKeys(found)
	}
	if err != nil {
		return nil, "", err
	}
	r, err := s.update(ctx, found, func(r *record.Record) error {
		old := r.AddKey(*found.Key(keyID))
		old.End(ends, now)
		if replacement != "" {
			addKey(r, cache.Sum(replacement), old.Name, now)
		}
		return nil
	})
	return r, keyID, err
}

func endOf(after string, now time.Time) (time.Time, error) {
	if after = strings.TrimSpace(after); after == "" || after == "0" || after == "0s" {
		return now, nil
	}
	ends, err := when.Expiry(after, now.Add(time.Second-1)) // which rounds down
	switch {
	case err != nil:
		return ends, invalid("after: %w", err)
	case ends.IsZero():
		return ends, invalid("after: give a span such as 7d, or leave it out to end the key at once")
	}
	return ends, nil
}

func (s Service) findKey(ctx context.Context, in KeyEnd) (*record.Record, string, error) {
	keyID := strings.ToLower(strings.TrimSpace(in.KeyID))
	switch {
	case in.Key != "" && keyID != "":
		return nil, "", invalid("give the key or its id, but not both")
	case in.Key != "":
		return s.findByKey(ctx, in.Key, true)
	case !record.IsKeyID(keyID):
		return nil, "", invalid("that is not a key's id, which is key_ and 20 hex digits; a license's details list them")
	}
	r, err := s.byKeyID(ctx, keyID)
	if r == nil && err == nil {
		if byKey, id := s.byPastedKey(ctx, s.Basis.Find); id == keyID {
			return byKey, keyID, nil
		}
		err = notFound("no key with that id has been made or used here; give the key itself")
	}
	return r, keyID, err
}

func (s Service) byKeyID(ctx context.Context, keyID string) (*record.Record, error) {
	s.flush(ctx)
	r, err := s.Handle.Records.ByKey(ctx, keyID, true)
	if r == nil {
		return nil, err
	}
	_ = s.Handle.Records.Flush(ctx, 0, r.ID) // as in flush
	if latest, _ := s.Handle.Records.Get(ctx, r.ID); latest != nil && latest.Key(keyID) != nil {
		return latest, nil
	}
	return r, nil
}

// findByKey returns a key's id and its license's record, to which it adds what the
// key tells if that is new. Unless mayAsk is set, it sends the text to no issuer.
func (s Service) findByKey(ctx context.Context, key string, mayAsk bool) (*record.Record, string, error) {
	keyID, lic, refusal := gate.Identify(ctx, s.Gates, key, issuer.CacheOnly)
	// An imported key of a product that is no longer sold fits no source.
	for _, id := range []string{keyID, record.KeyID(cache.Sum(key))} {
		if id == "" {
			continue
		}
		if r, _ := s.byKeyID(ctx, id); r != nil {
			return r, id, nil
		}
	}
	if mayAsk && errors.Is(refusal, verify.ErrUnavailable) {
		keyID, lic, refusal = gate.Identify(ctx, s.Gates, key, issuer.CacheFirst)
	}
	switch {
	case errors.Is(refusal, verify.ErrRefused):
		return nil, "", notFound("no license here has that key: %w", refusal)
	case refusal != nil:
		return nil, "", fmt.Errorf("the key cannot be checked at the moment: %w", refusal)
	}
	r, err := s.Handle.Records.Get(ctx, lic.ID)
	if err != nil {
		return nil, "", err
	}
	r = cmp.Or(r, &record.Record{ID: lic.ID})
	if lic.Source != record.Registry {
		r.Issued = cmp.Or(r.Issued, record.IssuedAs(lic))
	}
	r.AddKey(record.Key{ID: keyID, Created: time.Now().UTC().Truncate(time.Second)})
	return r, keyID, nil
}
