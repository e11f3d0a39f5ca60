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
)

const (
	// noteEvery is how often a key that is in use has that noted, in seconds.
	noteEvery = 60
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

	mu       sync.Mutex
	licenses map[string]*sighting
	// refusals are by key id, since an issuer that refuses a key names no license.
	refusals map[string]refusal

	flushing sync.Mutex
}

type sighting struct {
	Activity
	// view is the latest with which a key was used, or nil.
	view *View
	// refusal is the issuer's, if that came after the view.
	refusal State
	// concerns is the refusal's.
	concerns func(*Issued) bool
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
	if now.Unix()-v.noted.Load() >= noteEvery && !s.sightings.full.Load() {
		s.sightings.addUse(v, now)
	}
}

func (ss *sightings) addUse(v *View, now time.Time) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	seen := ss.of(v.License.ID)
	if seen == nil {
		return
	}
	v.noted.Store(now.Unix())
	if len(seen.LastUsed) < MaxKeys {
		seen.add(&Activity{LastUsed: map[string]time.Time{v.KeyID(): now.UTC().Truncate(time.Second)}})
	}
	if !v.KeyRevoked(now) && (seen.view == nil || !v.derived && !v.issued.IssuedAt.Before(seen.view.issued.IssuedAt)) {
		seen.view, seen.refusal = v, ""
	}
}

// NoteDenial notes that a request of a license was denied. It does no I/O.
func (s *Store) NoteDenial(id string, d Denial) {
	ss := &s.sightings
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if seen := ss.of(id); seen != nil {
		seen.Denial = &d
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
			seen.add(&Activity{Denial: &r.denial})
			if !seen.LastUsed[keyIDs[i]].After(r.denial.At) {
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
		if _, found := seen.LastUsed[keyID]; found {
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
		maps.DeleteFunc(seen.LastUsed, func(keyID string, _ time.Time) bool { return next == nil || next.Key(keyID) == nil })
		activities[i] = &seen.Activity
	}
	if news.ids != nil {
		_, err = s.write(ctx, news)
		if f := s.follower.Load(); err == nil && f != nil && s.Follows() {
			f.note(news.ids...)
		}
	}
	return cmp.Or(err, s.AddActivity(ctx, ids, activities))
}

// apply adds to r what requests have shown of a license of another source.
func (seen *sighting) apply(r *Record) error {
	if v := seen.view; v != nil && v.issued.Source != Registry {
		if r.Issued == nil || !v.derived && !v.issued.IssuedAt.Before(r.Issued.At) {
			r.Issued = IssuedAs(v.issued)
		}
		for _, keyID := range slices.Sorted(maps.Keys(seen.LastUsed)) {
			if len(r.Keys) < maxSeenKeys {
				r.AddKey(Key{ID: keyID, Created: seen.LastUsed[keyID]})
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
