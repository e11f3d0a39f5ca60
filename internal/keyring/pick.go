package keyring

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/llm"
)

// ErrNoKey means that the sponsor has no key for the provider, or only ones
// that are invalid, paused or revoked.
var ErrNoKey = errors.New("the sponsor has no usable key for this provider")

// Cooling means that the keys that could serve a call are rate-limited.
type Cooling struct{ RetryAfter time.Duration }

func (c *Cooling) Error() string {
	return fmt.Sprintf("the provider is rate-limiting the key for another %s", c.RetryAfter.Round(time.Millisecond))
}

// fit ranks a usable key for a model. A key that does not list the model still
// ranks, because lists leave out aliases.
type fit int

const (
	noFit fit = iota
	unproven
	accepted
	listsModel
)

func (k *key) fit(model string) fit {
	if k.info.State != Valid {
		return unproven
	}
	if _, listed := slices.BinarySearch(k.info.Models, model); listed {
		return listsModel
	}
	return accepted
}

// Pick chooses the key for a call: the oldest of those that fit best, so that
// the provider's prompt cache stays warm.
func (r *Ring) Pick(sponsor string, p llm.Provider, model string) (id string, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var (
		ready, cooling       *key
		readyFit, coolingFit fit
		now                  = time.Now()
	)
	for _, k := range r.keys {
		if k.info.Sponsor != sponsor || k.info.Provider != p || k.info.Paused || !k.usable() {
			continue
		}
		switch fit := k.fit(model); {
		case !now.Before(k.info.CoolUntil):
			if fit > readyFit {
				ready, readyFit = k, fit
			}
		case fit > coolingFit || fit == coolingFit && k.info.CoolUntil.Before(cooling.info.CoolUntil):
			cooling, coolingFit = k, fit
		}
	}
	// Waiting for the server that has the model beats sending the prompt to
	// another that lacks it.
	elsewhere := coolingFit == listsModel && readyFit == accepted && ready.info.BaseURL != cooling.info.BaseURL
	switch {
	case readyFit != noFit && !elsewhere:
		return ready.info.ID, nil
	case coolingFit != noFit:
		return "", &Cooling{RetryAfter: cooling.info.CoolUntil.Sub(now)}
	}
	return "", ErrNoKey
}
