package keyring

import (
	"slices"
	"time"
)

const (
	// maxPausedLicenses bounds a key's list. One more pauses the key.
	maxPausedLicenses = 1000
	// fundsRetryEvery is how often a call tries a key whose account was out of funds.
	// No probe can tell, since listing models needs none.
	fundsRetryEvery = time.Minute
	demotedFor      = time.Minute
)

// Pause keeps a key from being picked for a license, or for all if that is "", and
// reports whether that is a change. A paused key is still probed.
func (r *Ring) Pause(id, license string) (changed bool) {
	k, err := r.findActive(id)
	if err != nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch info := &k.info; {
	case info.Paused || slices.Contains(info.PausedLicenses, license):
		return false
	case license == "" || len(info.PausedLicenses) == maxPausedLicenses:
		info.Paused = true
	default:
		info.PausedLicenses = append(info.PausedLicenses, license)
	}
	return true
}

// IsPaused reports whether a license is paused on any of a sponsor's keys that are not revoked.
func (r *Ring) IsPaused(sponsor, license string) bool {
	return slices.ContainsFunc(r.OfSponsor(sponsor), func(k Info) bool { return k.State != Revoked && slices.Contains(k.PausedLicenses, license) })
}

// Resume ends all of a key's pauses, and its wait for funds.
func (r *Ring) Resume(id string) (changed bool, err error) {
	k, err := r.findActive(id)
	if err != nil {
		return false, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	changed = k.info.Paused || k.info.PausedLicenses != nil || !k.fundsRetryAt.IsZero()
	k.promote()
	k.info.Paused = false
	k.info.PausedLicenses = nil
	k.fundsRetryAt = time.Time{}
	return changed, nil
}

// SetOutOfFunds notes that a key's account cannot pay.
func (r *Ring) SetOutOfFunds(id string) {
	if k, err := r.findActive(id); err == nil {
		r.update(k, nil, func() { k.fundsRetryAt = time.Now().Add(fundsRetryEvery) })
	}
}

// demote makes a key the last choice for a while, after a rejection that may have been for one call alone.
func (r *Ring) demote(k *key, status int) {
	r.update(k, nil, func() { k.info.RejectedWith, k.demotedUntil = status, time.Now().Add(demotedFor) })
}

// promote undoes demote. It needs the ring's lock.
func (k *key) promote() { k.info.RejectedWith, k.demotedUntil = 0, time.Time{} }
