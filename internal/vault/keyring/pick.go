package keyring

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// ErrNoKey means that the sponsor has no key for the provider, or only ones
// that are invalid, paused or revoked.
var ErrNoKey = errors.New("the sponsor has no usable key for this provider")

// CooldownError means that the keys that could serve a call are rate-limited.
type CooldownError struct{ RetryAfter time.Duration }

func (c *CooldownError) Error() string {
	return fmt.Sprintf("the provider is rate-limiting the key for another %s", c.RetryAfter.Round(time.Millisecond))
}

// A rank says how well a usable key suits a model. A key that does not list the
// model still ranks, because lists leave out aliases.
type rank int

const (
	noRank rank = iota
	unverified
	accepted
	listsModel
)

func (k *key) rank(model string) rank {
	if k.info.State != Valid {
		return unverified
	}
	if _, listed := slices.BinarySearch(k.info.Models, model); listed {
		return listsModel
	}
	return accepted
}

func (k *key) coolUntil(model string) time.Time {
	return later(k.cooldownEnds[model], k.cooldownEnds[""])
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// Pick chooses the key for a call: the oldest of those that rank highest, so that
// the provider's prompt cache stays warm. It ignores the keys in skip.
func (r *Ring) Pick(sponsor string, p llm.Provider, model string, skip ...string) (id string, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var (
		ready, cooling         *key
		readyRank, coolingRank rank
		now                    = time.Now()
	)
	// A prompt for a model that one server is known to have goes to no other.
	var servers []string
	for _, k := range r.keys {
		if _, listed := slices.BinarySearch(k.info.Models, model); listed && k.info.Sponsor == sponsor && k.info.Provider == p && k.info.State != Revoked {
			servers = append(servers, k.info.BaseURL)
		}
	}
	for _, k := range r.keys {
		if k.info.Sponsor != sponsor || k.info.Provider != p || k.info.Paused || !k.usable() ||
			slices.Contains(skip, k.info.ID) || servers != nil && !slices.Contains(servers, k.info.BaseURL) {
			continue
		}
		switch rank := k.rank(model); {
		case !now.Before(k.coolUntil(model)):
			if rank > readyRank {
				ready, readyRank = k, rank
			}
		case rank > coolingRank || rank == coolingRank && k.coolUntil(model).Before(cooling.coolUntil(model)):
			cooling, coolingRank = k, rank
		}
	}
	switch {
	case readyRank != noRank:
		return ready.info.ID, nil
	case coolingRank != noRank:
		return "", &CooldownError{RetryAfter: cooling.coolUntil(model).Sub(now)}
	}
	return "", ErrNoKey
}
