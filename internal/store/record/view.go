package record

import (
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
	v := &View{issued: lic, License: lic, stripe: s.generations.stripe(lic.ID), derived: len(keys) > 1}
	v.generation = s.generations.of(v.stripe) // before the read, so that a change in between outdates it
	copy(v.keyID[:], KeyID(keys[0]))
	r, err := s.load(ctx, lic.ID, false)
	if err != nil {
		return nil, err
	}
	if lic.Source == Registry && (r == nil || r.Key(v.KeyID()) == nil) {
		// The source has found the key in the fleet's store, a moment before this node's has it.
		if r, err = s.load(ctx, lic.ID, true); err != nil || r == nil || r.Key(v.KeyID()) == nil {
			return nil, errNotYet
		}
	}
	if r != nil {
		v.apply(r, keys)
	}
	if slot != nil {
		if old := slot.view.Swap(v); old != nil && old.issued == lic {
			v.noted.Store(old.noted.Load())
		}
	}
	return v, nil
}

func (v *View) apply(r *Record, keys []cache.Digest) {
	if v.issued.Source == Registry {
		v.License = r.License()
		v.License.Product = v.issued.Product
	} else {
		v.License = r.Apply(v.issued)
	}
	v.Suspension, v.setsEntitlements, v.cycleDay = r.Suspension, r.Entitlements != nil, uint8(r.CycleDayFor(v.License))
	var ends time.Time
	for _, hash := range keys {
		if k := r.Key(KeyID(hash)); k != nil {
			ends = earlier(ends, k.Ends)
			if k.AtOnce {
				ends = time.Unix(0, 0)
			}
		}
	}
	if !ends.IsZero() {
		v.ends = max(ends.UnixMicro(), 1)
	}
}
