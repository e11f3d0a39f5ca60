package record

import (
	"cmp"
	"crypto/sha256"
	"sync"
	"sync/atomic"
	"time"
	"unique"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A Slot is where a source keeps what a record means for a key that it has in
// memory, so that a request needs no search of its own. It serves one key and one
// license as its issuer gave it. The zero value is empty.
//
// There is one for each active key, and the collector follows every pointer in
// each. So its only pointer is to what many licenses share.
type Slot struct {
	effect effect
	mu     sync.Mutex // guards effect, and the only write of keyID
	// noted is the Unix seconds at which the key's use was last noted.
	noted atomic.Uint32
	keyID keyIDText
}

type keyIDText [len("key_") + 20]byte

// An effect is what a record does to one key and its license.
type effect struct {
	// terms is zero if the record neither changes nor suspends the license.
	terms unique.Handle[terms]
	// issuedAt and expiresAt are in Unix microseconds, and count only with terms.
	issuedAt, expiresAt int64
	// ends is the Unix microseconds from which the key is revoked, or 0.
	ends       int64
	generation uint32
	stripe     uint16
	cycleDay   uint8
	// derived is set for a key that was made from another by its holder.
	derived bool
}

// terms are the part of an [effect] that licenses tend to have in common.
type terms struct {
	// id and machine are zero where they are the issuer's.
	id      string
	machine *[sha256.Size]byte

	source           string
	entitlements     verify.Entitlements
	limits           verify.Limits
	suspension       Suspension
	hold             HoldReason
	subscribed       bool
	suspended        bool
	setsEntitlements bool
	validPastExpiry  bool
	trial            bool
}

// TermsSize is about the bytes that a slot keeps alive beside itself if no other
// license has the same terms.
const TermsSize = 400

// load reports false if the slot is empty.
func (slot *Slot) load() (effect, bool) {
	slot.mu.Lock()
	defer slot.mu.Unlock()
	return slot.effect, slot.keyID[0] != 0
}

func (slot *Slot) store(e effect, keyID string) {
	slot.mu.Lock()
	defer slot.mu.Unlock()
	slot.effect = e
	if slot.keyID[0] == 0 {
		copy(slot.keyID[:], keyID)
	}
}

// SetsEntitlements reports whether the record was last found to replace the
// issuer's entitlements. slot may be nil.
func (slot *Slot) SetsEntitlements() bool {
	if slot == nil {
		return false
	}
	e, _ := slot.load()
	return e.hasTerms() && e.terms.Value().setsEntitlements
}

func (e *effect) hasTerms() bool { return e.terms != unique.Handle[terms]{} }

// setTerms notes that r makes lic of issued.
func (e *effect) setTerms(r *Record, issued, lic *verify.License) {
	e.cycleDay = uint8(r.CycleDayFor(lic))
	if lic == issued && r.Suspension == nil {
		return
	}
	t := terms{
		source: lic.Source, entitlements: lic.Entitlements, setsEntitlements: r.Entitlements != nil,
		validPastExpiry: lic.ValidPastExpiry, trial: lic.Trial,
	}
	if lic.ID != issued.ID {
		t.id = lic.ID
	}
	if lic.MachineHash != issued.MachineHash {
		t.machine = lic.MachineHash
	}
	if lic.Limits != nil {
		t.limits = *lic.Limits
	}
	if b := r.Billing; b != nil {
		t.hold, t.subscribed = b.Hold(), b.Subscription != "" && r.Expires == nil
	}
	if r.Suspension != nil {
		t.suspension = *r.Suspension
		t.suspended = true
	}
	e.terms = unique.Make(t)
	e.issuedAt = storable(lic.IssuedAt).UnixMicro()
	e.expiresAt = storable(lic.ExpiresAt).UnixMicro()
}

// applyTerms turns lic, which is a copy of the issuer's, into what
// [effect.setTerms] was given. It returns the record's suspension.
func (e *effect) applyTerms(lic *verify.License) *Suspension {
	t := e.terms.Value()
	lic.ID = cmp.Or(t.id, lic.ID)
	lic.MachineHash = cmp.Or(t.machine, lic.MachineHash)
	lic.Source = t.source
	lic.Entitlements = t.entitlements
	lic.IssuedAt = time.UnixMicro(e.issuedAt).UTC()
	lic.ExpiresAt = time.UnixMicro(e.expiresAt).UTC()
	lic.ValidPastExpiry = t.validPastExpiry
	lic.Trial = t.trial
	if t.limits != (verify.Limits{}) {
		lic.Limits = new(t.limits)
	}
	if !t.suspended {
		return nil
	}
	return new(t.suspension)
}

// setEnd only brings the key's end forward.
func (e *effect) setEnd(r *Record, keyIDs []string) {
	for _, id := range keyIDs {
		k := r.Key(id)
		if k == nil || k.Ends.IsZero() && !k.AtOnce {
			continue
		}
		ends := max(k.Ends.UnixMicro(), 1)
		if k.AtOnce {
			ends = 1
		}
		e.ends = min(cmp.Or(e.ends, ends), ends)
	}
}
