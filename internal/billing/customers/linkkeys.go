package customers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// The bounds within which an owner makes keys. They leave the vendor room below [record.MaxKeys].
const (
	// MaxOwnKeys counts the keys that have no end.
	MaxOwnKeys = 20
	// MaxOwnKeysEver counts revoked keys too.
	MaxOwnKeysEver = 500
	// repeatWindow is how long the repeat of an order gives its key again, as a double click needs.
	repeatWindow = time.Minute
)

// Why an owner's change of keys is refused.
var (
	ErrNoNewKeys   = errors.New("this license gets no new keys here")
	ErrTooManyKeys = errors.New("the license has as many working keys as its owner may make")
	ErrKeysUsedUp  = errors.New("the license has had as many keys as its owner may make")
	ErrNoSuchKey   = errors.New("the license has no such key")
	ErrKeyEnding   = errors.New("the key has been replaced or revoked already")
	ErrKeyMade     = errors.New("the key has been made already")
)

// An OwnKeyOrder is an owner's order for a key.
type OwnKeyOrder struct {
	LicenseID string
	// Name is ignored if Replaces is set.
	Name string
	// Replaces is the id of a key that is to end after Overlap, or "".
	Replaces string
	Overlap  time.Duration
	Seed     Seed
}

// TakesOwnKeys reports whether a license's owner may make keys for it at all.
func (s Service) TakesOwnKeys(ctx context.Context, licenseID string) bool {
	r, _ := s.Handle.Records.Get(ctx, licenseID) // a record that cannot be read takes none
	return r != nil && s.takesOwnKeys(r, time.Now())
}

func (s Service) takesOwnKeys(r *record.Record, now time.Time) bool {
	summary := r.Summary()
	return s.state(&summary, now.Unix()) != record.Revoked && s.checkTakesKeys(r) == nil
}

// MakeOwnKey adds a key, or rotates one, within an owner's bounds. The same seed makes
// no second key: it gives the first again for a minute, and then [ErrKeyMade].
func (s Service) MakeOwnKey(ctx context.Context, in OwnKeyOrder, now time.Time) (NewKey, error) {
	key := in.Seed.orRandom().key()
	hash := cache.Sum(key)
	_, err := s.update(ctx, &record.Record{ID: in.LicenseID}, func(r *record.Record) error {
		if made := r.Key(record.KeyID(hash)); made != nil {
			if made.Ended(now) || now.Sub(made.Created) > repeatWindow {
				return ErrKeyMade
			}
			return nil
		}
		if err := s.checkOwnKey(r, in.Replaces, now); err != nil {
			return err
		}
		name := in.Name
		if old := r.Key(in.Replaces); old != nil {
			old.End(now.Add(in.Overlap), now)
			name = old.Name
		}
		addKey(r, hash, name, now)
		return nil
	})
	return newKey(in.LicenseID, key, err)
}

func (s Service) checkOwnKey(r *record.Record, replaces string, now time.Time) error {
	lasting := slices.DeleteFunc(slices.Clone(r.Keys), func(k record.Key) bool { return !k.Ends.IsZero() })
	old := r.Key(replaces)
	switch {
	case !s.takesOwnKeys(r, now):
		return ErrNoNewKeys
	case replaces != "" && old == nil:
		return ErrNoSuchKey
	case !cmp.Or(old, &record.Key{}).Ends.IsZero():
		return ErrKeyEnding
	case len(r.Keys) >= MaxOwnKeysEver:
		return ErrKeysUsedUp
	case replaces == "" && len(lasting) >= MaxOwnKeys:
		return ErrTooManyKeys
	}
	return nil
}

// RevokeOwnKey ends a key at once, if it is one of that license's.
func (s Service) RevokeOwnKey(ctx context.Context, licenseID, keyID string, now time.Time) error {
	_, err := s.update(ctx, &record.Record{ID: licenseID}, func(r *record.Record) error {
		key := r.Key(keyID)
		if key == nil {
			return ErrNoSuchKey
		}
		key.End(now, now)
		return nil
	})
	return err
}
