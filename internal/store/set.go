package store

import (
	"context"
	"maps"
	"time"
)

// A Set is a bounded set whose members expire. It is one value of a collection, so
// its limit is exact across a fleet, and each change rewrites all of its members.
// Members must be valid UTF-8.
type Set struct {
	Collection Collection
	Key        string
	Now        func() time.Time
}

// Add makes member expire at the given time, or never if that is zero, and reports
// whether it is new. A new member gets [ErrFull] if there are limit already; a
// current one is always renewed.
func (s Set) Add(ctx context.Context, member string, expires time.Time, limit int) (added bool, err error) {
	err = s.update(ctx, func(members map[string]time.Time) error {
		_, current := members[member]
		if !current && len(members) >= limit {
			return ErrFull
		}
		added = !current
		members[member] = expires.UTC()
		return nil
	})
	return added && err == nil, err
}

// Remove frees member's place, if it has one.
func (s Set) Remove(ctx context.Context, member string) error {
	return s.update(ctx, func(members map[string]time.Time) error {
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
	return s.current(value)
}

func (s Set) current(value []byte) (map[string]time.Time, error) {
	var stored map[string]time.Time
	err := decode(value, &stored)
	members, now := maps.Collect(maps.All(stored)), s.Now() // never nil
	maps.DeleteFunc(members, func(_ string, expires time.Time) bool { return !expires.IsZero() && !now.Before(expires) })
	return members, err
}

func (s Set) update(ctx context.Context, change func(map[string]time.Time) error) error {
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
