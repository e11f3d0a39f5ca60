// Package seats admits a bounded number of users to each license. Start from [New],
// then [Table.Take].
//
// A license's seats are one value of a collection, so their limit is exact across a
// fleet. Each node keeps a copy, from which it admits a seated user with no I/O, also
// while the store is out of reach. When users were last seen is stored in the background.
package seats

import (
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

// MaxIDs is how many ids a seat is known by.
const MaxIDs = 4

// A User is one who wants a seat.
type User struct {
	// IDs has at least one id. A seat that has any of them is the user's.
	IDs []ID
	// Label tells the administrator who this is.
	Label string
	// Background is set for a request that a page makes by itself. Without this, a tab
	// that was left open would take back at once a seat that has been freed.
	Background bool
}

// Terms are how a license's seats are counted.
type Terms struct {
	// Limit may be [policy.Unlimited].
	Limit int
	// Idle is how long a seat outlasts its user's last request. It is zero for named seats.
	Idle time.Duration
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

// Keep is [Table.Touch] for a response that is still open. It reports false only if
// the seat is known to be gone.
func (t *Table) Keep(license string, ids []ID) bool {
	p, ok := t.pools.Load(license)
	if !ok || p.view.Load() == nil {
		t.want(license)
		return true
	}
	seat := p.view.Load().find(ids)
	if seat != nil {
		seat.touch(t.now())
	}
	return seat != nil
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
		if err := r.refusal(terms, user); err != nil || len(r.Seats) >= policy.MaxSeats {
			return false, err
		}
		if terms.Limit != policy.Unlimited && t.config.Fleet != nil && t.config.Fleet.WithoutSeats() > 0 {
			return false, ErrOlderNode
		}
		r.Freed = slices.DeleteFunc(r.Freed, func(f freed) bool { return overlap(f.IDs, user.IDs) })
		ids := slices.Clone(user.IDs[:min(len(user.IDs), MaxIDs)])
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

// Rename has the seat of ids known by next as well. Its oldest id makes room.
func (t *Table) Rename(ctx context.Context, license string, ids []ID, next ID) error {
	return t.update(ctx, t.pool(license), func(r *row, _ int64) (bool, error) {
		seat := r.find(ids)
		if seat == nil || r.find([]ID{next}) != nil {
			return false, nil
		}
		seat.IDs = append(slices.Clone(seat.IDs), next)
		if len(seat.IDs) > MaxIDs { // the first is the one that a browser's cookie holds
			seat.IDs = slices.Delete(seat.IDs, 1, 2)
		}
		return true, nil
	})
}

// Release frees the seat of a user who has signed out. A named seat stays.
func (t *Table) Release(ctx context.Context, license string, ids []ID) error {
	return t.update(ctx, t.pool(license), func(r *row, now int64) (bool, error) {
		seat := r.find(ids)
		return seat != nil && r.IdleMillis > 0 && r.free(seat.Name, now), nil
	})
}

// Leave is [Table.Release] for a user who can come back only by signing in, which a script may do.
func (t *Table) Leave(ctx context.Context, license string, ids []ID) error {
	return t.update(ctx, t.pool(license), func(r *row, _ int64) (bool, error) {
		seat := r.find(ids)
		return seat != nil && r.IdleMillis > 0 && r.remove(seat.Name) != nil, nil
	})
}

// Free frees the seat with that id, and reports whether there was one.
func (t *Table) Free(ctx context.Context, license, seatID string) (found bool, err error) {
	err = t.update(ctx, t.pool(license), func(r *row, now int64) (bool, error) {
		found = r.free(seatID, now)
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

// Inherit seats under the license to all who have a seat under from, which it replaces.
func (t *Table) Inherit(ctx context.Context, from, to string) error {
	old, err := t.snapshot(ctx, from, true)
	if err != nil {
		return err
	}
	return t.update(ctx, t.pool(to), func(r *row, _ int64) (bool, error) {
		if len(r.Seats) == 0 {
			r.IdleMillis = old.IdleMillis
		}
		return r.adopt(old), nil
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
