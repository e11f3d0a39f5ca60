package customers

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A Seed is the secret from which a new key, and a new license's id, follow. A
// call that is repeated with the same one makes nothing twice, and returns the same
// key. The zero value stands for a random one.
type Seed [sha256.Size]byte

func (s Seed) orRandom() Seed {
	if s == (Seed{}) {
		_, _ = rand.Read(s[:]) // never fails
	}
	return s
}

func (s Seed) key() string { return registry.NewKey(append(s[:], "key"...)) }

func (s Seed) licenseID() string { return idFrom(append(s[:], "license"...)) }

func idFrom(data []byte) string { return uuid.NewHash(sha256.New(), uuid.Nil, data, 4).String() }

// A NewLicense is a registry license to make, with its first key.
type NewLicense struct {
	// Product may be "" where the registry has only one.
	Product string `json:"product,omitempty"`
	Terms
	KeyName string `json:"key_name,omitempty"`
	// Key, or KeySHA256 in hex or base64, imports a key that a customer already has.
	Key       string `json:"key,omitempty"`
	KeySHA256 string `json:"key_sha256,omitempty"`
	// LicenseID is usually "". If a registry license has it, an imported key is added to that one.
	LicenseID string `json:"license_id,omitempty"`
	Seed      Seed   `json:"-"`
}

// A NewKey is the only place where a key's text is ever given.
type NewKey struct {
	LicenseID string `json:"license_id"`
	KeyID     string `json:"key_id"`
	// Key is "" for one that was imported.
	Key string `json:"key,omitempty"`
	// Existed is set if an imported key was there already. Its license is left as it was.
	Existed bool `json:"existed,omitempty"`
}

// Create makes one license.
func (s Service) Create(ctx context.Context, in NewLicense) (NewKey, error) {
	keys, err := s.CreateAll(ctx, NewLicenses{Licenses: []NewLicense{in}})
	if item, ok := errors.AsType[*ItemError](err); ok {
		err = item.Err
	}
	if err != nil {
		return NewKey{}, err
	}
	return keys[0], nil
}

// MaxBatch is the most items in one call.
const MaxBatch = 1000

// NewLicenses is made as a whole or not at all.
type NewLicenses struct {
	Licenses []NewLicense `json:"licenses"`
	// DryRun only checks them.
	DryRun bool `json:"dry_run,omitempty"`
}

// An ItemError is the fault of one item of a list. Its text starts with "item <n>: ", from 1.
type ItemError struct {
	Index int
	Err   error
}

func (e *ItemError) Error() string { return fmt.Sprintf("item %d: %v", e.Index+1, e.Err) }
func (e *ItemError) Unwrap() error { return e.Err }

// CreateAll returns a key for each license, in their order, or none for a dry run.
func (s Service) CreateAll(ctx context.Context, in NewLicenses) ([]NewKey, error) {
	if len(in.Licenses) > MaxBatch {
		return nil, invalid("licenses: one call makes at most %d", MaxBatch)
	}
	now := time.Now().UTC().Truncate(time.Microsecond)
	plans := make([]creation, len(in.Licenses))
	byID, owners, products := map[string][]*creation{}, map[string]string{}, map[string]string{}
	var edits []record.Edit
	for i := range plans {
		c := &plans[i]
		// Licenses that are made together keep their order in the list.
		c.NewLicense, c.index, c.now = in.Licenses[i], i, now.Add(time.Duration(i)*time.Microsecond)
		if err := s.plan(ctx, c, owners, products); err != nil {
			return nil, &ItemError{i, err}
		}
		id := c.result.LicenseID
		if byID[id] == nil {
			edits = append(edits, record.Edit{ID: id, Apply: func(r *record.Record) error { return applyAll(byID[id], r) }})
		}
		byID[id] = append(byID[id], c)
	}
	if in.DryRun {
		return []NewKey{}, s.dryRun(ctx, edits)
	}
	if _, err := s.Handle.Records.Update(ctx, s.Origin, edits...); err != nil {
		return nil, err
	}
	keys := make([]NewKey, len(plans))
	for i := range plans {
		keys[i] = plans[i].result
	}
	return keys, nil
}

func (s Service) dryRun(ctx context.Context, edits []record.Edit) error {
	for _, e := range edits {
		r, err := s.Handle.Records.Get(ctx, e.ID)
		if err == nil {
			err = e.Apply(cmp.Or(r, &record.Record{ID: e.ID}))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// A creation is one item of [NewLicenses] on its way.
type creation struct {
	NewLicense
	index  int
	now    time.Time
	hash   cache.Digest
	result NewKey
}

// plan finds c's product, key and license id. owners has the license of each key
// so far, and products each product's spelling.
func (s Service) plan(ctx context.Context, c *creation, owners, products map[string]string) (err error) {
	if products[c.Product] == "" {
		if products[c.Product], err = s.registryProduct(c.Product); err != nil {
			return err
		}
	}
	c.Product, c.Seed = products[c.Product], c.Seed.orRandom()
	if c.LicenseID != "" {
		if c.LicenseID, err = revocation.ParseID(c.LicenseID); err != nil {
			return invalid("license_id: %w", err)
		}
	}
	if c.Key == "" && c.KeySHA256 == "" {
		key := c.Seed.key()
		c.hash = cache.Sum(key)
		c.result = NewKey{LicenseID: cmp.Or(c.LicenseID, c.Seed.licenseID()), KeyID: record.KeyID(c.hash), Key: key}
		return s.checkUnused(ctx, c.LicenseID)
	}
	if c.hash, err = c.ImportedHash(); err != nil {
		return err
	}
	keyID := record.KeyID(c.hash)
	owner := owners[keyID]
	if owner == "" {
		r, err := s.Handle.Records.ByKey(ctx, keyID, false)
		if err != nil {
			return err
		}
		owner = cmp.Or(r, &record.Record{}).ID
	}
	if owner != "" && c.LicenseID != "" && owner != c.LicenseID {
		return conflict("key: the license %s has it already", owner)
	}
	// Gateways that import one key, each by itself, so make one license of it.
	c.result = NewKey{LicenseID: cmp.Or(owner, c.LicenseID, idFrom([]byte(keyID))), KeyID: keyID}
	owners[keyID] = c.result.LicenseID
	return nil
}

var errIDTaken = conflict("license_id: a license has that id already; add a key to it, or leave the id out")

// checkUnused refuses the id of a license that has no record yet, but usage or a revocation.
func (s Service) checkUnused(ctx context.Context, id string) error {
	if id == "" || s.Handle.HasRecord(ctx, id) {
		return nil
	}
	taken, err := s.hasTrace(ctx, id)
	if taken {
		return errIDTaken
	}
	return err
}

func applyAll(all []*creation, r *record.Record) error {
	for _, c := range all {
		err := c.apply(r)
		if err == nil {
			err = r.Check()
		}
		if err != nil {
			return &ItemError{c.index, err}
		}
	}
	return nil
}

func (c *creation) apply(r *record.Record) error {
	imported := c.result.Key == ""
	known := r.Key(c.result.KeyID)
	c.result.Existed = imported && known != nil && known.SHA256 != ""
	switch {
	case known != nil && known.SHA256 != "":
		return nil
	case r.Product != "" && !imported, r.Product == "" && !r.Created.IsZero() && known == nil:
		return errIDTaken // another source's license moves to the registry only with a key of its own
	case r.Product != "":
		if err := c.checkSameCustomer(r); err != nil {
			return err
		}
	default:
		r.MoveToRegistry(c.Product, c.now)
		if err := c.Terms.apply(r, c.now); err != nil {
			return err
		}
	}
	addKey(r, c.hash, c.KeyName, c.now)
	return nil
}

// checkSameCustomer keeps an imported key from joining a stranger's license by a clash of ids.
func (c *creation) checkSameCustomer(r *record.Record) error {
	email, codes := strings.TrimSpace(c.Email.value()), c.Entitlements.Value
	switch {
	case !sameProduct(r.Product, c.Product):
		return conflict("license_id: the license with that id is for the product %s", r.Product)
	case email != "" && r.Email != "" && !strings.EqualFold(email, r.Email):
		return conflict("license_id: the license with that id has another email address; to add the key to it all the same, leave that out")
	case codes != nil && !slices.Equal(sorted(verify.NewEntitlements(*codes...)), sorted(r.License().Entitlements)):
		return conflict("license_id: the license with that id has other entitlements; to add the key to it all the same, leave those out")
	}
	return nil
}

func sorted(e verify.Entitlements) []string { return slices.Sorted(slices.Values(e.List())) }

// MakeKey adds a new key to a registry license, and returns its text. It is for an edit that must also change something else.
func MakeKey(r *record.Record, now time.Time) string {
	key := Seed{}.orRandom().key()
	addKey(r, cache.Sum(key), "", now)
	return key
}

func addKey(r *record.Record, hash cache.Digest, name string, now time.Time) {
	k := r.AddKey(record.Key{ID: record.KeyID(hash), Name: strings.TrimSpace(name), Created: now.UTC().Truncate(time.Microsecond)})
	k.SHA256 = hex.EncodeToString(hash[:])
}
