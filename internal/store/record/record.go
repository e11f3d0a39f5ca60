// Package record keeps the vendor's customer list: one [Record] for each license
// id. Start from [Open], then [Store.View] for a request and [Store.Update] for a change.
//
// Every node has all records in its embedded store, and serves from there. In a
// fleet they also pass through a shared collection, sealed with the secret, where
// changes are put in order by compare-and-swap. Each field has the time of its last
// change, so two copies of a record merge in any order, and a shared store that
// loses data is filled again from the nodes.
package record

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Registry is the source of the licenses and keys that the gateway itself makes.
const Registry = "registry"

// A Record is all that is kept about one license, other than its usage and its
// revocation. Its JSON is a stored format.
type Record struct {
	ID      string    `json:"license_id"`
	Created time.Time `json:"created_at"`
	// Product is set only for a registry license, and is as the vendor spelled it.
	Product string `json:"product,omitempty"`

	// The terms. Each one that is set replaces the issuer's.
	Entitlements *[]string `json:"entitlements,omitempty"`
	// Expires points to the zero time for a license that never expires.
	Expires     *time.Time `json:"expires_at,omitempty"`
	Quota       string     `json:"quota,omitempty"`
	Rate        string     `json:"rate,omitempty"`
	Concurrency string     `json:"concurrency,omitempty"`
	Budget      string     `json:"budget,omitempty"`
	CycleDay    int        `json:"cycle_day,omitempty"`
	Seats       string     `json:"seats,omitempty"`

	Email      string            `json:"email,omitempty"`
	Name       string            `json:"name,omitempty"`
	Labels     map[string]string `json:"labels,omitempty"`
	Suspension *Suspension       `json:"suspension,omitempty"`
	// Billing is nil unless Stripe has sold the license.
	Billing *Billing `json:"billing,omitempty"`
	// Forgotten is when the personal data was last erased.
	Forgotten time.Time `json:"forgotten_at,omitzero"`

	// Keys is in the order of their ids. None is ever removed.
	Keys []Key `json:"keys,omitempty"`
	// Issued is nil until a key of another source has made a request.
	Issued *Issued `json:"issued,omitempty"`
	// Stamps has the Unix microseconds of each field's last change. A field that
	// is as a registry license was made has none.
	Stamps map[Field]int64 `json:"stamps,omitempty"`
}

// A Suspension is the vendor's own. An issuer's is in package revocation, or in [Issued].
type Suspension struct {
	// Message is for the license's holder.
	Message string `json:"message,omitempty"`
}

// A Key is one of a license's keys.
type Key struct {
	ID string `json:"key_id"`
	// SHA256 is the hash, in hex, of a key that the registry accepts. Other sources' keys have none.
	SHA256  string    `json:"sha256,omitempty"`
	Name    string    `json:"name,omitempty"`
	Created time.Time `json:"created_at"`
	// Ends is when a revoked key stops working, or zero.
	Ends time.Time `json:"ends_at,omitzero"`
	// AtOnce is set for a key that was revoked with no overlap, which so holds whatever a node's clock says.
	AtOnce bool `json:"at_once,omitempty"`
}

// Ended reports whether the key is revoked at now.
func (k *Key) Ended(now time.Time) bool { return k.AtOnce || !k.Ends.IsZero() && !now.Before(k.Ends) }

// End revokes the key from at on, unless it ends sooner.
func (k *Key) End(at, now time.Time) {
	if !at.After(now) {
		at, k.AtOnce = now, true
	}
	k.Ends = earlier(k.Ends, at.UTC().Truncate(time.Microsecond))
}

// KeyID returns the id of the key whose one spelling has the given hash.
func KeyID(hash cache.Digest) string {
	sum := hash.In(keyIDScope)
	return "key_" + hex.EncodeToString(sum[:10])
}

var (
	keyIDScope = cache.Sum("tollgate key id 1")
	keyIDShape = regexp.MustCompile(`^key_[0-9a-f]{20}$`)
)

// IsKeyID reports whether text has the form that [KeyID] gives.
func IsKeyID(text string) bool { return keyIDShape.MatchString(text) }

// Key returns the key with that id, or nil.
func (r *Record) Key(id string) *Key {
	if i, found := r.keyIndex(id); found {
		return &r.Keys[i]
	}
	return nil
}

// AddKey adds k, unless a key has its id, and returns the one that is in the record.
func (r *Record) AddKey(k Key) *Key {
	i, found := r.keyIndex(k.ID)
	if !found {
		r.Keys = slices.Insert(r.Keys, i, k)
	}
	return &r.Keys[i]
}

func (r *Record) keyIndex(id string) (int, bool) {
	return slices.BinarySearchFunc(r.Keys, id, func(k Key, id string) int { return cmp.Compare(k.ID, id) })
}

// Issued is what another source last said of a license.
type Issued struct {
	Source          string    `json:"source"`
	Product         string    `json:"product,omitempty"`
	Entitlements    []string  `json:"entitlements,omitempty"`
	At              time.Time `json:"issued_at,omitzero"`
	Expires         time.Time `json:"expires_at,omitzero"`
	ValidPastExpiry bool      `json:"valid_past_expiry,omitempty"`
	Trial           bool      `json:"trial,omitempty"`
	Machine         []byte    `json:"machine_sha256,omitempty"`
	Quota           string    `json:"quota,omitempty"`
	Rate            string    `json:"rate,omitempty"`
	Concurrency     string    `json:"concurrency,omitempty"`
	// MaxUses is the cap on a count of uses that the issuer keeps, or nil.
	MaxUses *int64 `json:"max_uses,omitempty"`
	// Refusal is set if the issuer has refused the license since.
	Refusal State `json:"refusal,omitempty"`
	// Seats comes last, so that a copy from which an earlier release has dropped it wins
	// a merge. Otherwise two nodes would put their own copies back for ever.
	Seats string `json:"seats,omitempty"`
}

// IssuedAs returns what lic says.
func IssuedAs(lic *verify.License) *Issued {
	issued := &Issued{
		Source: lic.Source, Product: lic.Product, Entitlements: lic.Entitlements.List(),
		At: storable(lic.IssuedAt), Expires: storable(lic.ExpiresAt), ValidPastExpiry: lic.ValidPastExpiry, Trial: lic.Trial,
	}
	if lic.MachineHash != nil {
		issued.Machine = lic.MachineHash[:]
	}
	if l := lic.Limits; l != nil {
		issued.Quota, issued.Rate, issued.Concurrency = l.Quota, l.Rate, l.Concurrency
		issued.Seats = SeatsOf(&verify.License{Limits: l})
	}
	if lic.Keygen != nil {
		issued.MaxUses = lic.Keygen.MaxUses
	}
	return issued
}

// lastTime is the last that JSON can hold.
var lastTime = time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)

func storable(t time.Time) time.Time {
	if t.After(lastTime) {
		return lastTime
	}
	return t.UTC()
}

// A State says whether a license may be used.
type State string

// The states. Of two that apply, the later one here is given.
const (
	Active    State = "active"
	Expired   State = "expired"
	Suspended State = "suspended"
	Revoked   State = "revoked"
)

// License returns the license as far as the record alone tells it. Its Source is
// "" for one whose key has never been seen.
func (r *Record) License() *verify.License {
	lic := &verify.License{ID: r.ID}
	switch issued := r.Issued; {
	case r.Product != "":
		lic.Source, lic.Product, lic.IssuedAt = Registry, r.Product, r.Created
		if b := r.Billing; b != nil {
			lic.Entitlements, lic.ExpiresAt, lic.Trial = verify.NewEntitlements(b.Entitlements...), b.Ends, !b.TrialEnds.IsZero()
		}
	case issued != nil:
		lic.Source, lic.Product, lic.Entitlements = issued.Source, issued.Product, verify.NewEntitlements(issued.Entitlements...)
		lic.IssuedAt, lic.ExpiresAt, lic.ValidPastExpiry, lic.Trial = issued.At, issued.Expires, issued.ValidPastExpiry, issued.Trial
		if len(issued.Machine) == sha256.Size {
			lic.MachineHash = new([sha256.Size]byte(issued.Machine))
		}
		if limits := (verify.Limits{Quota: issued.Quota, Rate: issued.Rate, Concurrency: issued.Concurrency, Seats: issued.Seats}); limits != (verify.Limits{}) {
			lic.Limits = &limits
		}
	}
	return r.Apply(lic)
}

// Apply returns lic under the terms that the record sets, or lic itself if it sets none.
func (r *Record) Apply(lic *verify.License) *verify.License {
	own := verify.Limits{Quota: r.Quota, Rate: r.Rate, Concurrency: r.Concurrency, Budget: r.Budget, Seats: r.seatsFor(lic)}
	if r.Entitlements == nil && r.Expires == nil && own == (verify.Limits{}) {
		return lic
	}
	changed := *lic
	if r.Entitlements != nil {
		changed.Entitlements = verify.NewEntitlements(*r.Entitlements...)
	}
	if r.Expires != nil && !r.OutlastsToken(lic) {
		changed.ExpiresAt, changed.ValidPastExpiry = *r.Expires, false
	}
	if own != (verify.Limits{}) {
		issued := cmp.Or(lic.Limits, &verify.Limits{})
		changed.Limits = &verify.Limits{
			Quota: cmp.Or(own.Quota, issued.Quota), Rate: cmp.Or(own.Rate, issued.Rate),
			Concurrency: cmp.Or(own.Concurrency, issued.Concurrency), Budget: cmp.Or(own.Budget, issued.Budget),
			Seats: cmp.Or(own.Seats, issued.Seats),
		}
	}
	return &changed
}

// OutlastsToken reports whether the record's expiry is later than that of lic, and
// lic is a token. A token's expiry is one of its own checks, which nothing overrules.
func (r *Record) OutlastsToken(lic *verify.License) bool {
	return lic.Source == "biscuit" && r.Expires != nil && !earlier(*r.Expires, lic.ExpiresAt).Equal(*r.Expires)
}

// CycleDayFor returns the day on which lic's months begin, or 0 if the record has never set one.
func (r *Record) CycleDayFor(lic *verify.License) int {
	if r.CycleDay == 0 && r.Billing != nil && r.Billing.CycleDay != 0 {
		return r.Billing.CycleDay
	}
	if r.CycleDay == 0 && r.Stamps[CycleDay] != 0 {
		return lic.IssuedAt.UTC().Day()
	}
	return r.CycleDay
}

// IssuerRefusal returns the state in which the license's issuer has last refused it, or "".
func (r *Record) IssuerRefusal() State {
	if r.Issued == nil || r.Product != "" {
		return ""
	}
	return r.Issued.Refusal
}

// MoveToRegistry makes r a registry license. It keeps the terms that an issuer has given it.
func (r *Record) MoveToRegistry(product string, now time.Time) {
	if issued := r.Issued; issued != nil {
		if seats := SeatsOf(r.License()); seats != unreadableSeats {
			r.Seats = seats
		}
		r.Entitlements = cmp.Or(r.Entitlements, new(append([]string{}, issued.Entitlements...)))
		r.Expires = cmp.Or(r.Expires, new(issued.Expires))
		r.Quota, r.Rate, r.Concurrency = cmp.Or(r.Quota, issued.Quota), cmp.Or(r.Rate, issued.Rate), cmp.Or(r.Concurrency, issued.Concurrency)
		if issued.Refusal == Suspended || issued.Refusal == Revoked {
			r.Suspension = cmp.Or(r.Suspension, &Suspension{})
		}
	}
	r.Product, r.Created = product, earlier(r.Created, now)
}

// Forget erases all that may name a person.
func (r *Record) Forget(now time.Time) {
	r.Email, r.Name, r.Labels = "", "", nil
	if r.Suspension != nil {
		r.Suspension = &Suspension{}
	}
	for i := range r.Keys {
		r.Keys[i].Name = ""
	}
	r.Forgotten = now.UTC().Truncate(time.Microsecond)
}

// Managed reports whether the vendor has made or changed the record. Any other
// only notes what requests have shown, so no verdict depends on it.
func (r *Record) Managed() bool {
	for field := range r.Stamps {
		if field != issuedField {
			return true
		}
	}
	return r.Product != "" || slices.ContainsFunc(r.Keys, func(k Key) bool { return k.SHA256 != "" || !k.Ends.IsZero() })
}

// clone shares what the pointers point to, so a change must replace those.
func (r *Record) clone() *Record {
	c := *r
	c.Labels, c.Keys, c.Stamps = maps.Clone(r.Labels), slices.Clone(r.Keys), maps.Clone(r.Stamps)
	return &c
}
