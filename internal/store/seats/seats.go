// Package seats admits a bounded number of users to each license. Start from [New],
// then [Table.Take].
//
// A license's seats are one value of a collection, so their limit is exact across a
// fleet. Each node keeps a copy, from which it admits a seated user with no I/O, also
// while the store is out of reach. When users were last seen is stored in the background.
package seats

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

// Why a user gets no seat.
var (
	ErrFull = errors.New("all seats are in use")
	// ErrFreed is for a background request of a user whose seat was freed on purpose.
	ErrFreed = errors.New("the user's seat has been freed")
	// ErrOlderNode is for a limit that part of the fleet would ignore.
	ErrOlderNode = errors.New("seats cannot be counted while a node of the fleet runs an earlier release")
	// ErrRecovering is for a license of which a store that has just come back knows nothing.
	ErrRecovering = errors.New("seats are being counted again after an outage")
)

// An ID is the hash of something by which a user is known.
type ID [16]byte

// NewID returns the id for text. The kind keeps a header's value apart from a cookie's.
func NewID(kind byte, text string) ID {
	sum := sha256.Sum256(append(append(make([]byte, 0, 128), kind), text...))
	return ID(sum[:len(ID{})])
}

// MarshalText implements [encoding.TextMarshaler].
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (id *ID) UnmarshalText(text []byte) error {
	if hex.DecodedLen(len(text)) != len(id) {
		return errors.New("not a user's id")
	}
	_, err := hex.Decode(id[:], text)
	return err
}

// MaxIDs is how many ids a new seat is known by. [Table.Rename] keeps up to maxRenamed.
const MaxIDs, maxRenamed = 4, 8

// A User is one who wants a seat.
type User struct {
	// IDs has at least one id. A seat that has any of them is the user's.
	IDs []ID
	// Alias, if set, is one more id for a new seat. It does not find this user's seat, since others may have it too.
	Alias *ID
	// Browser, if set, stands for one of the user's browsers; see [Table.Release].
	Browser *ID
	// Label tells the administrator who this is.
	Label string
	// Background is set for a request that a page makes by itself. Without this, a tab
	// that was left open would take back at once a seat that has been freed.
	Background bool
}

// marks returns the ids under which the user may have been marked as freed.
func (u User) marks() []ID {
	if u.Browser == nil {
		return u.IDs
	}
	return append(slices.Clip(u.IDs), *u.Browser)
}

// Terms are how a license's seats are counted.
type Terms struct {
	// Limit may be [policy.Unlimited].
	Limit int
	// Idle is how long a seat outlasts its user's last request. It is zero for named seats.
	Idle time.Duration
	// Issued, if set, dates the key that gives Limit. A key that a later one has replaced frees no named seat.
	Issued time.Time
}

func (t Terms) admits(inUse int) bool { return t.Limit == policy.Unlimited || inUse < t.Limit }

// A Seat is one that is in use.
type Seat struct {
	ID       string    `json:"seat_id"`
	User     string    `json:"user"`
	Since    time.Time `json:"since"`
	LastSeen time.Time `json:"last_seen"`
	Named    bool      `json:"named"`
}

// Touch reports whether the user has a seat, and notes that it is in use. It does no
// I/O, so false means only that [Table.Take] must decide.
func (t *Table) Touch(license string, terms Terms, ids []ID) bool {
	p, ok := t.pools.Load(license)
	if !ok {
		return false
	}
	v, now := p.view.Load(), t.now()
	seat := v.find(ids)
	if seat == nil || v.IdleMillis != terms.Idle.Milliseconds() {
		return false
	}
	if idle := v.idleFor(terms); idle > 0 && now-seat.seen.Load() >= idle {
		return false
	}
	seat.touch(now)
	return true
}

// Keep is [Table.Touch] for a response that is still open. It reports false only if the
// seat is known to be gone, and then returns [ErrFreed] if that was done on purpose.
func (t *Table) Keep(license string, ids []ID) (kept bool, err error) {
	v := t.inMemory(license)
	if v == nil {
		return true, nil
	}
	if seat := v.find(ids); seat != nil {
		seat.touch(t.now())
		return true, nil
	}
	if v.isFreed(ids) {
		return false, ErrFreed
	}
	return false, nil
}

// inMemory returns nil, and has the next tick read the row, unless that is in memory.
func (t *Table) inMemory(license string) *view {
	if p, ok := t.pools.Load(license); ok && p.view.Load() != nil {
		return p.view.Load()
	}
	t.pool(license).stale.Store(true)
	return nil
}

// Full reports whether all seats are known to be held by others. It does no I/O.
func (t *Table) Full(license string, terms Terms, ids []ID) bool {
	v := t.inMemory(license)
	if v == nil || terms.admits(len(v.Seats)) || v.find(ids) != nil {
		return false
	}
	r := v.draft(t.now())
	r.settle(terms, t.now(), t.lag())
	return !terms.admits(len(r.Seats))
}

// Take gives the user a seat unless it has one, and returns the seat's id if it is new.
// seated is false, with no error, for a license with unlimited seats once
// [policy.MaxSeats] users are on its list.
func (t *Table) Take(ctx context.Context, license string, terms Terms, user User) (added string, seated bool, err error) {
	p := t.pool(license)
	name := newName()
	err = t.update(ctx, p, func(r *row, now int64) (bool, error) {
		added, seated = "", false
		changed := r.settle(terms, now, t.lag())
		if seat := r.find(user.IDs); seat != nil {
			seated = true
			// Parallel first requests find the seat that one of them has just taken.
			stale := now-seat.Seen >= time.Second.Milliseconds()
			seat.Seen = now
			return changed || stale, nil
		}
		if err := cmp.Or(r.refusal(terms, user), t.inexact(r, terms)); err != nil || len(r.Seats) >= policy.MaxSeats {
			return changed && r.Epoch != "", err
		}
		r.unmark(user.marks())
		ids := slices.Clone(user.IDs[:min(len(user.IDs), MaxIDs-1)])
		if user.Alias != nil && r.find([]ID{*user.Alias}) == nil {
			ids = append(ids, *user.Alias)
		}
		r.Seats = append(r.Seats, entry{Name: name, IDs: ids, Label: t.sealLabel(name, user.Label), Since: now, Seen: now})
		added, seated = name, true
		return true, nil
	})
	if err == nil || errors.Is(err, ErrFull) || errors.Is(err, ErrFreed) {
		return added, seated, err
	}
	// The user may have been at work on another node, which cannot say so now.
	if seat := p.view.Load().find(user.IDs); seat != nil {
		seat.touch(t.now())
		return "", true, nil
	}
	return "", false, err
}

// inexact returns why a new seat in r might be one too many, or nil.
func (t *Table) inexact(r *row, terms Terms) error {
	switch {
	case terms.Limit == policy.Unlimited || t.config.Fleet == nil:
	case t.config.Fleet.WithoutSeats() > 0:
		return ErrOlderNode
	case r.Epoch == "" && len(r.Seats) == 0 && t.recovering():
		return ErrRecovering
	}
	return nil
}

// Check returns the error that [Table.Take] would, and how many seats are in use. It
// changes nothing. The user may have no id.
func (t *Table) Check(ctx context.Context, license string, terms Terms, user User) (inUse int, err error) {
	r, err := t.snapshot(ctx, license, false)
	if err != nil {
		return 0, err
	}
	r.settle(terms, t.now(), t.lag())
	if r.find(user.IDs) != nil {
		return len(r.Seats), nil
	}
	return len(r.Seats), r.refusal(terms, user)
}

// Rename has the seat of ids known by more as well. Its oldest ids make room.
func (t *Table) Rename(ctx context.Context, license string, ids, more []ID) error {
	return t.update(ctx, t.pool(license), func(r *row, _ int64) (bool, error) {
		seat := r.find(ids)
		fresh := slices.DeleteFunc(slices.Clone(more), func(id ID) bool { return r.find([]ID{id}) != nil })
		if seat == nil || len(fresh) == 0 {
			return false, nil
		}
		all := slices.Concat(seat.IDs, fresh)
		seat.IDs = all[max(len(all)-maxRenamed, 0):]
		return true, nil
	})
}

// Release frees the seat of a user who has signed out. A named seat stays. With user.Browser,
// only that browser's open tabs are kept from taking it back, so that the user's others go on.
func (t *Table) Release(ctx context.Context, license string, user User) error {
	return t.update(ctx, t.pool(license), func(r *row, now int64) (bool, error) {
		seat := r.find(user.IDs)
		if seat == nil || r.IdleMillis == 0 {
			return false, nil
		}
		ids := r.remove(seat.Name)
		if user.Browser != nil {
			ids = []ID{*user.Browser}
		}
		r.mark(ids, now)
		return true, nil
	})
}

// Welcome ends [ErrFreed] for a user who has come back. It writes only if there is that to end.
func (t *Table) Welcome(ctx context.Context, license string, user User) error {
	if r, err := t.loaded(ctx, license); err != nil || !r.isFreed(user.marks()) {
		return err
	}
	return t.update(ctx, t.pool(license), func(r *row, _ int64) (bool, error) { return r.unmark(user.marks()), nil })
}

// Free frees the seat with that id, and reports whether there was one.
func (t *Table) Free(ctx context.Context, license, seatID string) (found bool, err error) {
	err = t.update(ctx, t.pool(license), func(r *row, now int64) (bool, error) {
		ids := r.remove(seatID)
		if found = ids != nil; found {
			r.mark(ids, now)
		}
		return found, nil
	})
	return found && err == nil, err
}

// Clear frees all seats, keeps no trace of their users, and returns how many were in use.
func (t *Table) Clear(ctx context.Context, license string) (inUse int, err error) {
	err = t.update(ctx, t.pool(license), func(r *row, now int64) (bool, error) {
		changed := len(r.Seats)+len(r.Freed) > 0
		inUse, r.Seats, r.Freed = r.inUse(now), nil, nil
		return changed, nil
	})
	return inUse, err
}

// Undo takes back the seat that [Table.Take] has added.
func (t *Table) Undo(ctx context.Context, license, seatID string) error {
	return t.update(ctx, t.pool(license), func(r *row, _ int64) (bool, error) { return r.remove(seatID) != nil, nil })
}

// Inherit gives the license to the seats of from, which it replaces. They take the place of
// any that it had before from replaced it. Of several nodes that say so, the first counts.
func (t *Table) Inherit(ctx context.Context, from, to string) error {
	old, err := t.snapshot(ctx, from, true)
	if err != nil {
		return err
	}
	return t.update(ctx, t.pool(to), func(r *row, now int64) (bool, error) {
		if r.Inherited > old.Inherited {
			return false, nil
		}
		r.Seats = slices.DeleteFunc(r.Seats, func(e entry) bool { return e.Since <= old.Inherited })
		if len(r.Seats) == 0 {
			r.IdleMillis = old.IdleMillis
		}
		r.Inherited = max(now, old.Inherited+1)
		r.adopt(old)
		return true, nil
	})
}

// List returns the seats in use, oldest first.
func (t *Table) List(ctx context.Context, license string) ([]Seat, error) {
	r, err := t.snapshot(ctx, license, true)
	if err != nil {
		return nil, err
	}
	r.settle(r.terms(), t.now(), t.lag())
	list := make([]Seat, len(r.Seats))
	for i, e := range r.Seats {
		list[i] = Seat{ID: e.Name, User: t.openLabel(&e), Since: instant(e.Since), LastSeen: instant(e.Seen), Named: r.IdleMillis == 0}
	}
	return list, nil
}

func instant(millis int64) time.Time { return time.UnixMilli(millis).UTC().Truncate(time.Second) }
