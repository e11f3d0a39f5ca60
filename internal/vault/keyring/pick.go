package keyring

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

var (
	// ErrNoKey means that the sponsor has no key for the provider, or only ones
	// that are invalid, out of funds, paused or revoked.
	ErrNoKey = errors.New("the sponsor has no usable key for this provider")
	// ErrLicensePaused means that the keys that could serve a call are paused for its license.
	ErrLicensePaused = errors.New("the license is paused on the sponsor's keys")
)

// CooldownError means that the provider has told the license to wait, on all the keys that could serve its call.
type CooldownError struct{ RetryAfter time.Duration }

func (c *CooldownError) Error() string {
	return fmt.Sprintf("the provider is rate-limiting the key for another %s", c.RetryAfter.Round(time.Millisecond))
}

// A rank says how well a usable key suits a model. A key that does not list the
// model still ranks, because lists leave out aliases.
type rank int

const (
	noRank rank = iota
	// limitedForOthers is the last resort: one license's 401, 402 or 429 must not refuse another's call.
	limitedForOthers
	unverified
	accepted
	listsModel
)

func (k *key) rank(call *llm.Call, now time.Time) rank {
	switch {
	case now.Before(k.demotedUntil), now.Before(k.cooldownEnds[cooldownOf("", call)]):
		return limitedForOthers
	case k.info.State != Valid:
		return unverified
	case k.lists(call.Model):
		return listsModel
	}
	return accepted
}

func (k *key) lists(model string) bool {
	_, listed := slices.BinarySearch(k.info.Models, model)
	return listed
}

// A cooldown is what a 429 holds back. Providers limit each model separately, and the free calls too.
type cooldown struct {
	// license is "" for the entry that says that some license was limited.
	license, model string
}

func cooldownOf(license string, call *llm.Call) cooldown {
	if call.Free {
		return cooldown{license: license}
	}
	return cooldown{license, call.Model}
}

// coolDown needs the ring's lock.
func (k *key) coolDown(license string, call *llm.Call, wait time.Duration) {
	now := time.Now()
	maps.DeleteFunc(k.cooldownEnds, func(_ cooldown, end time.Time) bool { return !now.Before(end) })
	for _, c := range []cooldown{cooldownOf(license, call), cooldownOf("", call)} {
		k.cooldownEnds[c] = later(k.cooldownEnds[c], now.Add(wait))
	}
	k.info.CoolUntil = later(k.info.CoolUntil, now.Add(wait))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// Pick chooses the key for a license's call: the oldest of those that rank highest,
// so that the provider's prompt cache stays warm. It ignores the keys in skip.
func (r *Ring) Pick(sponsor, license string, call *llm.Call, skip ...string) (id string, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var (
		best     rank
		shortest time.Duration
		now      = time.Now()
	)
	err = ErrNoKey
	for _, k := range r.candidates(sponsor, call) {
		if k.info.Paused || !k.usable() || now.Before(k.fundsRetryAt) || slices.Contains(skip, k.info.ID) {
			continue
		}
		switch wait, rank := k.cooldownEnds[cooldownOf(license, call)].Sub(now), k.rank(call, now); {
		case slices.Contains(k.info.PausedLicenses, license):
			err = ErrLicensePaused
		case wait > 0 && (shortest == 0 || wait < shortest):
			shortest = wait
		case wait <= 0 && rank > best:
			id, best = k.info.ID, rank
		}
	}
	switch {
	case best != noRank:
		return id, nil
	case shortest > 0:
		return "", &CooldownError{RetryAfter: shortest}
	}
	return "", err
}

// candidates returns the sponsor's keys for a call's provider. A prompt for a model
// that one server is known to have goes to no other.
func (r *Ring) candidates(sponsor string, call *llm.Call) (keys []*key) {
	var servers []string
	for _, k := range r.keys {
		if k.info.Sponsor == sponsor && k.info.Provider == call.Provider && k.info.State != Revoked {
			keys = append(keys, k)
			if k.lists(call.Model) {
				servers = append(servers, k.info.BaseURL)
			}
		}
	}
	return slices.DeleteFunc(keys, func(k *key) bool { return servers != nil && !slices.Contains(servers, k.info.BaseURL) })
}
