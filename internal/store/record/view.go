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

// A View is what a record means for one request. [Store.Cached] or [Store.View]
// fills it, so that it can be part of the request's own state.
type View struct {
	// License has the record's terms in place of its issuer's.
	License *verify.License
	// Suspension is nil unless the vendor has suspended the license.
	Suspension *Suspension

	issued *verify.License
	slot   *Slot
	effect effect
}

func (v *View) fill(slot *Slot, e effect, issued *verify.License) {
	v.slot, v.effect, v.issued = slot, e, issued
	v.License, v.Suspension = issued, nil
	if e.hasTerms() {
		v.License = new(*issued)
		v.Suspension = e.applyTerms(v.License)
	}
}

// KeyID returns the id of the key. The text keeps the slot's owner in memory, so
// whatever outlasts the request clones it.
func (v *View) KeyID() string { return unsafe.String(&v.slot.keyID[0], len(v.slot.keyID)) }

// Hold is as [Billing.Hold].
func (v *View) Hold() HoldReason {
	if !v.effect.hasTerms() {
		return ""
	}
	return v.effect.terms.Value().hold
}

// EndsWithSubscription reports whether the license's expiry is the end of a subscription.
func (v *View) EndsWithSubscription() bool {
	return v.effect.hasTerms() && v.effect.terms.Value().subscribed
}

// CycleDay is as [Record.CycleDayFor].
func (v *View) CycleDay() int { return int(v.effect.cycleDay) }

// KeyRevoked reports whether the key, or one that it was made from, is revoked at now.
func (v *View) KeyRevoked(now time.Time) bool {
	return v.effect.ends != 0 && now.UnixMicro() >= v.effect.ends
}

// Cached fills v for lic from slot, which may be nil, and reports whether it could.
// It cannot once the record may have changed.
func (s *Store) Cached(v *View, slot *Slot, lic *verify.License) bool {
	if slot == nil {
		return false
	}
	e, ok := slot.load()
	if !ok || e.generation != s.generations.of(e.stripe) {
		return false
	}
	v.fill(slot, e, lic)
	return true
}

// View fills v from the record of lic, which is as its source gave it, and leaves
// the result in slot unless that is nil. keys has the hash of the key's one spelling,
// and then those of the keys that it was made from.
func (s *Store) View(ctx context.Context, v *View, slot *Slot, lic *verify.License, keys []cache.Digest) error {
	keyIDs := make([]string, len(keys))
	for i, hash := range keys {
		keyIDs[i] = KeyID(hash)
	}
	read := s.readIssued
	if lic.Source == Registry {
		read = s.readOwn
	}
	e := effect{derived: len(keys) > 1}
	e.watch(&s.generations, lic.ID)
	if err := read(ctx, &e, lic, keyIDs); err != nil {
		return err
	}
	if slot == nil {
		slot = new(Slot)
	}
	slot.store(e, keyIDs[0])
	v.fill(slot, e, lic)
	return nil
}

// watch comes before the record is read, so that a change in between outdates the effect.
func (e *effect) watch(g *generations, id string) {
	e.stripe = g.stripe(id)
	e.generation = g.of(e.stripe)
}

func (s *Store) readIssued(ctx context.Context, e *effect, issued *verify.License, keyIDs []string) error {
	r, err := s.load(ctx, issued.ID, false)
	if r != nil && err == nil {
		e.setTerms(r, issued, r.Apply(issued))
		e.setEnd(r, keyIDs)
	}
	return err
}

// readOwn is for a registry key, whose license may be another than when its source found it.
func (s *Store) readOwn(ctx context.Context, e *effect, issued *verify.License, keyIDs []string) error {
	holders, err := s.holders(ctx, keyIDs[0], false)
	if len(holders) > 1 && holders[0].ID != issued.ID {
		e.watch(&s.generations, holders[0].ID)
		holders, err = s.holders(ctx, keyIDs[0], false)
	}
	if err != nil {
		return err
	}
	if holders == nil { // the source has found the key in the fleet's store, a moment before this node's has it
		r, err := s.load(ctx, issued.ID, true)
		if err != nil || r == nil || r.Key(keyIDs[0]) == nil {
			return errNotYet
		}
		holders = []*Record{r}
	}
	e.setTerms(holders[0], issued, holders[0].License())
	for _, r := range holders {
		e.setEnd(r, keyIDs)
	}
	return nil
}
