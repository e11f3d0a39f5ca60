package account

import (
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

const (
	ownerLifetime = 7 * 24 * time.Hour
	keyLifetime   = 12 * time.Hour
)

// A session is an owner's, or that of someone who has pasted a key. Its JSON is a stored format.
//
// An owner's holds while its lock is taken. Signing out frees the lock, and so ends
// every copy of the cookie, as does a store that loses its data. A key's needs no
// lock: it gives nothing that the key does not, and the key is checked at each visit.
type session struct {
	ID        string `json:"id,omitempty"`
	LicenseID string `json:"license_id,omitempty"`
	Epoch     uint64 `json:"epoch,omitempty"`
	Key       string `json:"key,omitempty"`
}

// String keeps the secrets out of anything that prints a session.
func (session) String() string { return "account session" }

func (s *session) isOwner() bool { return s != nil && s.ID != "" }

func (s *session) lock() cache.Digest { return cache.Sum("account session 1 " + s.ID) }

// session returns nil if the visitor has none that holds.
func (in *request) session() (*session, error) {
	s, ok := readCookie[session](in, sessionCookie)
	switch {
	case !ok:
		return nil, nil
	case !s.isOwner():
		return &s, nil
	}
	taken, err := in.hub.Locks().Locked(in.ctx, []cache.Digest{s.lock()})
	if err != nil {
		return nil, fmt.Errorf("checking a session: %w", err)
	}
	if !taken[0] {
		return nil, nil
	}
	err = in.service.CheckOwner(in.ctx, in.Gate, customers.Owner{LicenseID: s.LicenseID, Epoch: s.Epoch})
	switch {
	case errors.Is(err, customers.ErrOwnerChanged), errors.Is(err, customers.ErrOtherPage):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return &s, nil
}

// signIn gives the browser a new session as owner, in place of any that it had.
func (in *request) signIn(owner customers.Owner) (*session, error) {
	s := session{ID: rand.Text(), LicenseID: owner.LicenseID, Epoch: owner.Epoch}
	if _, err := in.hub.Locks().TryLock(in.ctx, s.lock(), ownerLifetime); err != nil {
		return nil, fmt.Errorf("storing a session: %w", err)
	}
	_ = in.endSession() // or else it expires
	setCookie(in, sessionCookie, s, ownerLifetime)
	return &s, nil
}

func (in *request) endSession() error {
	s, _ := readCookie[session](in, sessionCookie)
	if !s.isOwner() {
		return nil
	}
	return in.hub.Locks().Unlock(in.ctx, s.lock())
}

// signOut leaves the cookie if the session cannot be ended, so that the visitor can try again.
func (in *request) signOut() {
	if err := in.endSession(); err != nil {
		in.warn("a session of the account page cannot be ended", err)
		in.say(notSignedOut)
		return
	}
	in.deleteCookie(sessionCookie)
	in.deleteCookie(checkoutCookie)
	in.redirect("signed_out")
}
