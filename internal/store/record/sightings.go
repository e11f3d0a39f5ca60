package record

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	// noteEvery is how often a key that is in use has that noted, in seconds.
	noteEvery = 60
	// Keys that were noted within recentFor seconds are noted again only refreshesPerSecond at a
	// time. That bounds what many busy keys cost, and leaves the room to those that seldom call.
	recentFor, refreshesPerSecond = 3600, 50
	// maxSightings bounds the licenses that wait to be stored. A key that finds no
	// room is noted at a later request.
	maxSightings = 20_000
	// maxSeenKeys bounds the keys that requests add to a record, since the holder of
	// a token can make any number.
	maxSeenKeys = 20
)

// sightings is what requests have shown, until it is stored.
type sightings struct {
	full atomic.Bool
	// busySecond is the latest in which no more refreshes are taken.
	busySecond atomic.Int64

	mu sync.Mutex
	// refreshes counts those of second.
	second, refreshes int64

	licenses map[string]*sighting
	// refusals are by key id, since an issuer that refuses a key names no license.
	refusals map[string]refusal

	flushing sync.Mutex
}

type sighting struct {
	uses   []use
	denial *Denial
	// issued is the latest license with which a key was used, as its source gave it, or zero.
	issued verify.License
	// derived is set if that key was made from another by its holder.
	derived bool
	// refusal is the issuer's, if that came after issued.
	refusal State
	// concerns is the refusal's.
	concerns func(*Issued) bool
}

// A use is the last of one key. Thousands wait at a time, and a map of them would take ten times the memory.
type use struct {
	keyID keyIDText
	at    int64 // Unix seconds
}

func (u use) time() time.Time { return time.Unix(u.at, 0).UTC() }

// useOf returns the key's last use, or nil.
func (seen *sighting) useOf(keyID string) *use {
	if i := slices.IndexFunc(seen.uses, func(u use) bool { return string(u.keyID[:]) == keyID }); i >= 0 {
		return &seen.uses[i]
	}
	return nil
}

type refusal struct {
	// concerns, unless it is nil, picks the licenses that state is true of.
	concerns func(*Issued) bool
	state    State
	denial   Denial
}

// of returns the license's sighting, or nil if there is no room. It needs the lock.
func (ss *sightings) of(id string) *sighting {
	if found := ss.licenses[id]; found != nil {
		return found
	}
	if len(ss.licenses) >= maxSightings {
		ss.full.Store(true)
		return nil
	}
	if ss.licenses == nil {
		ss.licenses = map[string]*sighting{}
	}
	ss.licenses[id] = new(sighting)
	return ss.licenses[id]
}

// NoteUse notes that a request has come with v's key. It does no I/O.
func (s *Store) NoteUse(v *View, now time.Time) {
	ss, age := &s.sightings, now.Unix()-int64(v.slot.noted.Load())
	if age >= noteEvery && !ss.full.Load() && (age >= recentFor || ss.busySecond.Load() != now.Unix()) {
		ss.addUse(v, now, age < recentFor)
	}
}

func (ss *sightings) countRefresh(second int64) {
	if second != ss.second {
		ss.second, ss.refreshes = second, 0
	}
	ss.refreshes++
	if ss.refreshes >= refreshesPerSecond {
		ss.busySecond.Store(second)
	}
}

func (ss *sightings) addUse(v *View, now time.Time, isRefresh bool) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if isRefresh {
		ss.countRefresh(now.Unix())
	}
	seen := ss.of(v.License.ID)
	if seen == nil {
		return
	}
	v.slot.noted.Store(uint32(now.Unix()))
	if last := seen.useOf(v.KeyID()); last != nil {
		last.at = max(last.at, now.Unix())
	} else if len(seen.uses) < MaxKeys {
		seen.uses = append(seen.uses, use{v.slot.keyID, now.Unix()})
	}
	if !v.KeyRevoked(now) && (seen.issued.ID == "" || !v.effect.derived && !v.issued.IssuedAt.Before(seen.issued.IssuedAt)) {
		seen.issued = *v.issued // a copy, since the original may be part of the request
		seen.derived = v.effect.derived
		seen.refusal = ""
	}
}

// NoteDenial notes that a request of a license was denied. It does no I/O.
func (s *Store) NoteDenial(id string, d Denial) {
	ss := &s.sightings
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if seen := ss.of(id); seen != nil {
		seen.denial = &d
	}
}

// NoteRefusal notes that the issuer has refused d's key, because its license is in that state. It does no I/O.
func (s *Store) NoteRefusal(state State, d Denial) {
	s.sightings.addRefusal(refusal{state: state, denial: d})
}

// NoteDeleted notes that no issuer that was asked knows d's key. A license that has
// the key is so revoked, if its own issuer was among them. It does no I/O.
func (s *Store) NoteDeleted(wasAsked func(*Issued) bool, d Denial) {
	s.sightings.addRefusal(refusal{state: Revoked, denial: d, concerns: wasAsked})
}

func (ss *sightings) addRefusal(r refusal) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if ss.refusals == nil {
		ss.refusals = map[string]refusal{}
	}
	if len(ss.refusals) < batchSize {
		ss.refusals[r.denial.KeyID] = r
	}
}

// Flush stores what requests have shown of the given licenses, and of up to more others.
func (s *Store) Flush(ctx context.Context, more int, ids ...string) error {
	ss := &s.sightings
	ss.flushing.Lock()
	defer ss.flushing.Unlock()
	err := s.assignRefusals(ctx)
	taken := ss.take(more, ids)
	for ids := range slices.Chunk(slices.Sorted(maps.Keys(taken)), batchSize) {
		err = errors.Join(err, s.saveSightings(ctx, ids, taken))
	}
	return err
}

func (s *Store) assignRefusals(ctx context.Context) error {
	ss := &s.sightings
	ss.mu.Lock()
	refusals := ss.refusals
	ss.refusals = nil
	ss.mu.Unlock()
	if refusals == nil {
		return nil
	}
	keyIDs := slices.Collect(maps.Keys(refusals))
	ids, err := s.config.Local.GetAll(ctx, prefixed(keyPrefix, keyIDs))
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for i, id := range ids {
		r := refusals[keyIDs[i]]
		if len(holderIDs(id)) > 1 { // it does not tell which is meant
			continue
		}
		if id == nil {
			id = ss.licenseOf(keyIDs[i])
		}
		if id == nil { // the key has never been accepted here
			continue
		}
		if seen := ss.of(string(id)); seen != nil {
			if seen.denial == nil || r.denial.At.After(seen.denial.At) {
				seen.denial = &r.denial
			}
			if last := seen.useOf(keyIDs[i]); last == nil || !last.time().After(r.denial.At) {
				seen.refusal, seen.concerns = r.state, r.concerns
			}
		}
	}
	return err
}

// licenseOf finds a key that has yet to be stored. It needs the lock.
func (ss *sightings) licenseOf(keyID string) []byte {
	if len(ss.licenses) > batchSize { // too many to search while requests wait
		return nil
	}
	for id, seen := range ss.licenses {
		if seen.useOf(keyID) != nil {
			return []byte(id)
		}
	}
	return nil
}

func (ss *sightings) take(more int, ids []string) map[string]*sighting {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	taken := map[string]*sighting{}
	for id, seen := range ss.licenses {
		if len(taken) >= more {
			break
		}
		taken[id] = seen
	}
	for _, id := range ids {
		if seen := ss.licenses[id]; seen != nil {
			taken[id] = seen
		}
	}
	for id := range taken {
		delete(ss.licenses, id)
	}
	ss.full.Store(len(ss.licenses) >= maxSightings)
	return taken
}

// saveSightings drops what it cannot store, since later requests show it again.
func (s *Store) saveSightings(ctx context.Context, ids []string, taken map[string]*sighting) error {
	records, err := s.readLocal(ctx, ids...)
	if err != nil {
		return err
	}
	var news batch
	news.edit = func(i int, current *Record) (*Record, error) {
		return s.edited(current, Edit{ID: news.ids[i], Apply: taken[news.ids[i]].apply})
	}
	activities := make([]*Activity, len(ids))
	for i, id := range ids {
		seen := taken[id]
		next, _ := s.edited(records[i], Edit{ID: id, Apply: seen.apply}) // apply does not fail
		if next != nil && next.Check() != nil {
			next = nil // an issuer's id that no command could name, and that an import would refuse
		}
		if next != nil && (records[i] == nil || len(next.Keys) != len(records[i].Keys) || next.Stamps[issuedField] != records[i].Stamps[issuedField]) {
			news.ids = append(news.ids, id)
		}
		activities[i] = seen.activity(next)
	}
	if news.ids != nil {
		_, err = s.write(ctx, news)
		if f := s.follower.Load(); err == nil && f != nil && s.Follows() {
			f.note(news.ids...)
		}
	}
	return cmp.Or(err, s.AddActivity(ctx, ids, activities))
}

// activity leaves out the keys that r, which may be nil, does not have.
func (seen *sighting) activity(r *Record) *Activity {
	a := &Activity{LastUsed: map[string]time.Time{}, Denial: seen.denial}
	for _, u := range seen.uses {
		if keyID := string(u.keyID[:]); r != nil && r.Key(keyID) != nil {
			a.LastUsed[keyID] = u.time()
		}
	}
	return a
}

// apply adds to r what requests have shown of a license of another source.
func (seen *sighting) apply(r *Record) error {
	if lic := &seen.issued; lic.ID != "" && lic.Source != Registry {
		if r.Issued == nil || !seen.derived && !lic.IssuedAt.Before(r.Issued.At) {
			r.Issued = IssuedAs(lic)
		}
		for _, u := range seen.uses {
			if len(r.Keys) < maxSeenKeys {
				r.AddKey(Key{ID: string(u.keyID[:]), Created: u.time()})
			}
		}
	}
	if seen.refusal != "" && r.Issued != nil && (seen.concerns == nil || seen.concerns(r.Issued)) {
		refused := *r.Issued
		refused.Refusal = seen.refusal
		r.Issued = &refused
	}
	return nil
}
