package store

import (
	"context"
	"errors"
	"maps"
	"time"
	"unicode/utf8"
)

// A Set is a bounded set whose members expire. It is one value of a collection, so
// its limit is exact across a fleet, and each change rewrites all of its members.
type Set struct {
	Collection Collection
	Key        string
	Now        func() time.Time
}

// Add makes member expire at the given time, or never if that is zero, and reports
// whether it is new. A new member gets [ErrFull] if there are limit already; a
// current one is always renewed.
func (s Set) Add(ctx context.Context, member string, expires time.Time, limit int) (added bool, err error) {
	if !utf8.ValidString(member) { // JSON would store it under another name
		return false, errors.New("a member of a set must be valid UTF-8")
	}
	var micros int64
	if !expires.IsZero() {
		micros = max(expires.UnixMicro(), 1)
	}
	err = s.update(ctx, func(members map[string]int64) error {
		_, current := members[member]
		if !current && len(members) >= limit {
			return ErrFull
		}
		added = !current
		members[member] = micros
		return nil
	})
	return added && err == nil, err
}

// Remove frees member's place, if it has one.
func (s Set) Remove(ctx context.Context, member string) error {
	return s.update(ctx, func(members map[string]int64) error {
		delete(members, member)
		return nil
	})
}

// Members returns the current members, each with its expiry.
func (s Set) Members(ctx context.Context) (map[string]time.Time, error) {
	value, err := s.Collection.Get(ctx, s.Key)
	if err != nil {
		return nil, err
	}
	stored, err := s.current(value)
	members := map[string]time.Time{}
	for member, micros := range stored {
		members[member] = time.Time{}
		if micros != 0 {
			members[member] = time.UnixMicro(micros).UTC()
		}
	}
	return members, err
}

// current returns each member's expiry in Unix microseconds, or 0 for never.
func (s Set) current(value []byte) (map[string]int64, error) {
	var stored map[string]int64
	err := decode(value, &stored)
	members := maps.Collect(maps.All(stored)) // never nil
	now := s.Now().UnixMicro()
	maps.DeleteFunc(members, func(_ string, expires int64) bool { return expires != 0 && expires <= now })
	return members, err
}

func (s Set) update(ctx context.Context, change func(map[string]int64) error) error {
	return Update(ctx, s.Collection, func(values [][]byte) error {
		members, err := s.current(values[0])
		if err == nil {
			err = change(members)
		}
		values[0] = nil
		if len(members) > 0 {
			values[0] = encode(members)
		}
		return err
	}, s.Key)
}
