package online

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"
	"unsafe"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	licenserecord "github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// state is what is known about one key. Only its atomic fields ever change.
type state struct {
	// These are as in [Answer]. evidence is kept only where an answer can be added to.
	license  packed
	refusal  error
	at       time.Time
	evidence []byte

	probe probe
	slot  licenserecord.Slot
	// checked is when the issuer last answered on this key, by our clock. It
	// paces further calls and grants nothing.
	checked     time.Time
	usableUntil time.Time
	// began is when the look-up for the oldest part of the verdict began.
	began revocation.Moment
	// clearAt is the epoch at which no notice was found to concern the verdict.
	clearAt atomic.Uint64

	refreshAt atomic.Int64 // Unix nanoseconds
	scheduled atomic.Bool  // set only while the key has a refresh task

	partial, stored bool
	// called is set if the verdict comes from this source's own call.
	called bool
}

func (st *state) Size() int64 {
	return int64(int(unsafe.Sizeof(*st)) + st.license.size() + len(st.evidence) + 96*len(st.probe.missing))
}

// verdict leaves the license, if there is one, in q.
func (st *state) verdict(q *issuer.Query) (*verify.License, error) {
	return st.license.unpack(&q.Unpacked), st.refusal
}

// approval returns the answer for the issuer to renew or add to.
func (st *state) approval() *Answer {
	return &Answer{License: st.license.unpack(new(verify.License)), At: st.at, Partial: st.partial, Record: st.evidence}
}

func (st *state) usable(now time.Time) bool { return now.Before(st.usableUntil) }

func (st *state) genuine() bool {
	return st.license.exists() || st.refusal != nil && !errors.Is(st.refusal, verify.ErrUnknown)
}

func (st *state) checkedWithin(d time.Duration, now time.Time) bool { return now.Sub(st.checked) < d }

func (s *Source) newState(a *Answer, checked time.Time) *state {
	st := &state{
		license: pack(a.License), refusal: a.Refusal, at: a.At, partial: a.Partial,
		checked: checked, usableUntil: a.At.Add(s.TTL + s.Grace), stored: true,
	}
	if a.License != nil {
		st.probe.held = a.License.Entitlements
	}
	// The jitter spreads out licenses that were first seen together.
	// An issuer whose clock is ahead must not put the refresh off.
	from := min(a.At.UnixNano(), checked.UnixNano())
	st.refreshAt.Store(from + int64(s.TTL*7/10+rand.N(s.TTL/5+1)))
	if a.Partial {
		st.evidence = a.Record
		st.probe.wanted = new(wantedEntitlements)
	}
	return st
}

// recordFormat is the version of [record].
const recordFormat = 1

// record is what gets sealed. With no evidence it says that nothing is known.
type record struct {
	Format   int                  `json:"format"`
	Evidence json.RawMessage      `json:"evidence,omitempty"`
	Missing  map[string]time.Time `json:"lacks,omitempty"`
	// Began is when the look-up began, by the clock of the node that made it.
	Began time.Time `json:"began,omitzero"`
	// Voided, in a record with no evidence, is the date up to which approvals do not hold.
	Voided time.Time `json:"voided,omitzero"`
}

// KeepFor is how long a record is kept after it has ceased to serve.
const KeepFor = 30 * 24 * time.Hour

// keepUntil lets a record outlast its use, so that a returning customer still
// counts as known.
func (s *Source) keepUntil(st *state) time.Time {
	return cmp.Or(st.usableUntil, st.at).Add(KeepFor)
}

// current returns the state in memory or else on disk, or nil.
func (s *Source) current(who subject) *state {
	if st := s.cached(who); st != nil {
		return st
	}
	lock := &s.locks[who.id[0]]
	lock.Lock()
	defer lock.Unlock()
	if st := s.cached(who); st != nil {
		return st
	}
	st, err := s.load(who)
	if err != nil {
		s.reportBadRecord(who, err)
	}
	if st != nil {
		s.Memory.Positive.Set(who.id, st, 0)
	}
	return st
}

func (s *Source) cached(who subject) *state { return issuer.Cached[*state](s.Memory, who.id) }

func (s *Source) load(who subject) (*state, error) {
	raw, err := s.Records.Load(s.ctx, s.scope(who), who.key)
	if raw == nil {
		return nil, err
	}
	return s.open(who, raw)
}

// open verifies an unsealed record.
func (s *Source) open(who subject, raw []byte) (*state, error) {
	var rec record
	switch {
	case json.Unmarshal(raw, &rec) != nil:
		return nil, cache.ErrDamaged
	case rec.Format != recordFormat:
		return nil, fmt.Errorf("the record has format %d, and this release reads %d", rec.Format, recordFormat)
	case rec.Evidence == nil:
		return voidState(rec.Voided), nil
	}
	a, err := s.Issuer.Open(who.key, rec.Evidence)
	if err != nil {
		return nil, err
	}
	if time.Until(a.At) > time.Minute {
		return nil, errors.New("the record is dated in the future; check this machine's clock")
	}
	st := s.newState(a, a.At)
	st.probe.missing = rec.Missing
	st.began.At = cmp.Or(rec.Began, a.At)
	return st, nil
}

// adoptRefusal takes over a refusal that another source has stored since seen,
// and reports whether there was one. Sources with different timings share
// their records but not their memory.
func (s *Source) adoptRefusal(who subject, seen *state) bool {
	lock := &s.locks[who.id[0]]
	lock.Lock()
	defer lock.Unlock()
	stored, _ := s.load(who) // a bad record is about to be replaced
	if stored == nil || stored.refusal == nil || !stored.at.After(cmp.Or(s.cached(who), seen).at) {
		return false
	}
	s.Memory.Positive.Set(who.id, stored, 0)
	return true
}

// reportBadRecord logs once for each record. The record stays until an answer
// replaces it: the fault may lie in a public_key that is about to be corrected.
func (s *Source) reportBadRecord(who subject, err error) {
	if mark := who.id.In(reportedScope); s.Memory.Negative.Get(mark) == nil {
		s.Memory.Negative.Set(mark, &failure{err}, time.Hour)
		s.log().Warn("ignoring a stored record; the issuer will be asked again", zap.Error(err))
	}
}

// continuedProbe returns st's probe if next adds to the approval in st or renews it
// with no break, and otherwise nil: after a lapse, a license may be on any plan.
func (st *state) continuedProbe(next *state, now time.Time) *probe {
	if st != nil && st.license.exists() && next.license.exists() && (next.at.Equal(st.at) || st.usable(now) && st.license.holds(now)) {
		return &st.probe
	}
	return nil
}

// accept makes the answer the key's state, on disk and in memory.
func (s *Source) accept(who subject, previous *state, a *Answer, began revocation.Moment) *state {
	now := time.Now()
	st := s.newState(a, now)
	continued := previous.continuedProbe(st, now)
	stillValid := continued
	if outdated, _ := s.outdated(previous, now); outdated {
		stillValid = nil
	}
	st.probe.missing = stillValid.missingAfter(a, now)
	sameDate := previous != nil && a.At.Equal(previous.at)
	st.probe.inherit(continued, sameDate)
	// If the issuer's clock is behind ours, its answers arrive already old.
	// That must not turn every request into a call.
	if soonest := now.Add(s.TTL / 2); !sameDate {
		st.refreshAt.Store(max(st.refreshAt.Load(), soonest.UnixNano()))
		if !st.usable(soonest) {
			st.usableUntil = soonest
		}
	}
	st.called, st.began = true, began
	st.stored = previous != nil && previous.stored || st.genuine() && s.admitMachine(who, st)
	if !st.stored && st.license.exists() { // one machine too many: no record, refresh or grace
		st.usableUntil = now.Add(s.TTL)
		st.scheduled.Store(true)
		s.Memory.Negative.Set(who.id, st, s.TTL)
		return st
	}
	if !st.stored {
		st.usableUntil = now // a made-up key gets no record and no grace
		s.Memory.Negative.Set(who.id, st, s.DenialTTL)
		return st
	}
	s.replace(who, st, record{Format: recordFormat, Evidence: a.Record, Missing: st.probe.missing, Began: began.At}.encode())
	return st
}

// voidState has no verdict, but a date that keeps older shared records out.
func voidState(at time.Time) *state { return &state{at: at, stored: true} }

// forget leaves the key with no verdict, in place of the approval in st.
func (s *Source) forget(who subject, st *state) {
	at := time.Now()
	if st.at.After(at) {
		at = st.at
	}
	s.replace(who, voidState(at), record{Format: recordFormat, Voided: at}.encode())
}

// encode cannot fail, since evidence is JSON and the dates are the clock's.
func (rec record) encode() []byte {
	raw, _ := json.Marshal(rec)
	return raw
}

func (s *Source) replace(who subject, st *state, raw []byte) {
	lock := &s.locks[who.id[0]]
	lock.Lock()
	defer lock.Unlock()
	s.save(s.scope(who), who.key, raw, s.keepUntil(st))
	s.Memory.Positive.Set(who.id, st, 0)
}
