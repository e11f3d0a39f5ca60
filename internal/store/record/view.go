package record

import (
	"cmp"
	"context"
	"hash/maphash"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/verify"
)

// generations tell whether a record may have changed since a [View] of it was
// made. Licenses share a counter by their hash, so there is nothing to look up.
type generations struct {
	all     atomic.Uint32
	stripes [1 << 14]atomic.Uint32
}

var stripeSeed = maphash.MakeSeed()

func (g *generations) stripe(id string) uint16 {
	return uint16(maphash.String(stripeSeed, id) % uint64(len(g.stripes)))
}

func (g *generations) of(stripe uint16) uint32 { return g.all.Load() + g.stripes[stripe].Load() }
func (g *generations) advance(id string)       { g.stripes[g.stripe(id)].Add(1) }
func (g *generations) advanceAll()             { g.all.Add(1) }

// A Slot is where a source keeps the [View] for a key that it has in memory, so
// that a request needs no search of its own. The zero value is empty.
type Slot struct{ view atomic.Pointer[View] }

// SlotSize is about the bytes that a slot keeps alive, other than a changed license.
const SlotSize = 104

// SetsEntitlements reports whether the record was last found to replace the
// issuer's entitlements. slot may be nil.
func (slot *Slot) SetsEntitlements() bool {
	if slot == nil {
		return false
	}
	v := slot.view.Load()
	return v != nil && v.setsEntitlements
}

// A View is what a record means for the requests with one key.
type View struct {
	issued *verify.License
	// License has the record's terms in place of its issuer's.
	License *verify.License
	// Suspension is nil unless the vendor has suspended the license.
	Suspension *Suspension
	// ends is the Unix microseconds from which the key is revoked, or 0.
	ends int64
	// noted is the Unix seconds at which the key's use was last noted.
	noted            atomic.Int64
	generation       uint32
	stripe           uint16
	cycleDay         uint8
	setsEntitlements bool
	// derived is set for a key that was made from another by its holder.
	derived bool
	keyID   [len("key_") + 20]byte
}

// KeyID returns the id of the key.
func (v *View) KeyID() string { return unsafe.String(&v.keyID[0], len(v.keyID)) }

// CycleDay is as [Record.CycleDayFor].
func (v *View) CycleDay() int { return int(v.cycleDay) }

// KeyRevoked reports whether the key, or one that it was made from, is revoked at now.
func (v *View) KeyRevoked(now time.Time) bool { return v.ends != 0 && now.UnixMicro() >= v.ends }

// Cached returns the view in slot, which may be nil, if it still holds for lic.
func (s *Store) Cached(slot *Slot, lic *verify.License) *View {
	if slot == nil {
		return nil
	}
	if v := slot.view.Load(); v != nil && v.issued == lic && v.generation == s.generations.of(v.stripe) {
		return v
	}
	return nil
}

// View reads the record of lic, which is as its source gave it, and leaves the
// result in slot unless that is nil. keys has the hash of the key's one spelling,
// and then those of the keys that it was made from.
func (s *Store) View(ctx context.Context, slot *Slot, lic *verify.License, keys []cache.Digest) (*View, error) {
	v := &View{issued: lic, License: lic, derived: len(keys) > 1}
	copy(v.keyID[:], KeyID(keys[0]))
	read := s.readIssued
	if lic.Source == Registry {
		read = s.readOwn
	}
	v.watch(&s.generations, lic.ID)
	if err := read(ctx, v, keys); err != nil {
		return nil, err
	}
	if slot != nil {
		if old := slot.view.Swap(v); old != nil && old.issued == lic {
			v.noted.Store(old.noted.Load())
		}
	}
	return v, nil
}

// watch comes before the record is read, so that a change in between outdates the view.
func (v *View) watch(g *generations, id string) {
	v.stripe = g.stripe(id)
	v.generation = g.of(v.stripe)
}

func (s *Store) readIssued(ctx context.Context, v *View, keys []cache.Digest) error {
	r, err := s.load(ctx, v.issued.ID, false)
	if r != nil && err == nil {
		v.setTerms(r, r.Apply(v.issued))
		v.setEnd(r, keys)
	}
	return err
}

// readOwn is for a registry key, whose license may be another than when its source found it.
func (s *Store) readOwn(ctx context.Context, v *View, keys []cache.Digest) error {
	holders, err := s.holders(ctx, v.KeyID(), false)
	if len(holders) > 1 && holders[0].ID != v.issued.ID {
		v.watch(&s.generations, holders[0].ID)
		holders, err = s.holders(ctx, v.KeyID(), false)
	}
	if err != nil {
		return err
	}
	if holders == nil { // the source has found the key in the fleet's store, a moment before this node's has it
		r, err := s.load(ctx, v.issued.ID, true)
		if err != nil || r == nil || r.Key(v.KeyID()) == nil {
			return errNotYet
		}
		holders = []*Record{r}
	}
	lic := holders[0].License()
	lic.Product = v.issued.Product
	v.setTerms(holders[0], lic)
	for _, r := range holders {
		v.setEnd(r, keys)
	}
	return nil
}

func (v *View) setTerms(r *Record, lic *verify.License) {
	v.License = lic
	v.Suspension = r.Suspension
	v.setsEntitlements = r.Entitlements != nil
	v.cycleDay = uint8(r.CycleDayFor(lic))
}

// setEnd only brings the key's end forward.
func (v *View) setEnd(r *Record, keys []cache.Digest) {
	for _, hash := range keys {
		k := r.Key(KeyID(hash))
		if k == nil || k.Ends.IsZero() && !k.AtOnce {
			continue
		}
		ends := max(k.Ends.UnixMicro(), 1)
		if k.AtOnce {
			ends = 1
		}
		v.ends = min(cmp.Or(v.ends, ends), ends)
	}
}
