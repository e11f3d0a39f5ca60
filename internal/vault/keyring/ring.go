// Package keyring holds provider keys and makes the calls that need them.
// A key goes in through Add and comes out only in a request to its own base
// URL; everything that comes back is scrubbed.
package keyring

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/internal/vault/scrub"
)

// The states of a key.
const (
	Registered  = "registered" // the provider has neither accepted nor refused it
	Probing     = "probing"    // registered, with a probe in flight
	Valid       = "valid"
	Invalid     = "invalid"
	RateLimited = "rate_limited"
	OutOfFunds  = "out_of_funds" // until a call succeeds
	Revoked     = "revoked"
)

const (
	// MaxKeys limits the list. A new key evicts the oldest revoked one.
	MaxKeys = 256
	// DefaultProbeEvery is the time between probes when Config names none.
	DefaultProbeEvery = 5 * time.Minute
	// DefaultProbeTimeout is how long each try of a probe has.
	DefaultProbeTimeout = 10 * time.Second
)

var (
	// ErrUnknownKey means that no key has the fingerprint.
	ErrUnknownKey = errors.New("no key has this fingerprint")
	// ErrRevoked means that the key was wiped.
	ErrRevoked = errors.New("the key is revoked")
)

// Config sets up a Ring.
type Config struct {
	ProbeEvery   time.Duration     // 0: DefaultProbeEvery
	ProbeTimeout time.Duration     // 0: DefaultProbeTimeout
	OnEvent      func(audit.Entry) // called with no lock held, from any goroutine
	Transport    http.RoundTripper // nil: verified TLS, and no proxy for loopback
}

// Info is all that may be shown of a key.
type Info struct {
	ID         string            `json:"id"`
	Sponsor    string            `json:"sponsor"`
	Provider   llm.Provider      `json:"provider"`
	BaseURL    string            `json:"base_url"`
	State      string            `json:"state"`
	Paused     bool              `json:"paused"`
	Models     []string          `json:"models,omitempty"`
	RateLimits map[string]string `json:"rate_limits,omitempty"`
	ProbedAt   time.Time         `json:"probed_at,omitzero"`
	CoolUntil  time.Time         `json:"cool_until,omitzero"`
	Error      string            `json:"error,omitempty"`
	// RejectedWith is 401 or 402 from when the provider gives a call that, or the like, until a call succeeds.
	RejectedWith int `json:"rejected_with,omitempty"`
	// PausedLicenses are those that the key does not serve.
	PausedLicenses []string `json:"paused_licenses,omitempty"`
}

// Works reports whether the key serves calls, as far as is known.
func (i Info) Works() bool {
	return !i.Paused && i.State != Invalid && i.State != Revoked && i.State != OutOfFunds
}

// Ring is a set of keys. It is safe for concurrent use.
type Ring struct {
	config   Config
	scrubber scrub.Set
	ctx      context.Context
	cancel   context.CancelFunc
	probers  sync.WaitGroup

	mu     sync.Mutex
	sealer *sealer // made with the first key
	keys   []*key  // oldest first
}

// key is guarded by Ring.mu, except for the parts of info that Add sets and
// nothing changes: ID, Sponsor, Provider and BaseURL.
type key struct {
	info         Info // State is Registered, Valid, Invalid or Revoked; Models is sorted
	sealed       []byte
	aad          []byte
	scrubEntry   *scrub.Entry
	stopProbes   context.CancelFunc // ends the periodic probes
	probes       int                // in flight
	calls        int                // in flight, probes included
	cooldownEnds map[cooldown]time.Time
	// demotedUntil is when the key stops being the last choice for such a rejection.
	demotedUntil time.Time
	// fundsRetryAt is zero unless the key's account is out of funds.
	fundsRetryAt time.Time
}

// snapshot adds the transient states.
func (k *key) snapshot() Info {
	info := k.info
	info.Models, info.RateLimits = slices.Clone(info.Models), maps.Clone(info.RateLimits)
	info.PausedLicenses = slices.Clone(info.PausedLicenses)
	if k.usable() && !k.fundsRetryAt.IsZero() {
		info.State, info.CoolUntil = OutOfFunds, time.Time{}
		return info
	}
	if k.usable() && time.Now().Before(info.CoolUntil) {
		info.State = RateLimited
		return info
	}
	info.CoolUntil = time.Time{}
	if info.State == Registered && k.probes > 0 {
		info.State = Probing
	}
	return info
}

func (k *key) usable() bool { return k.info.State == Valid || k.info.State == Registered }

// New returns an empty Ring.
func New(config Config) *Ring {
	config.ProbeEvery = cmp.Or(config.ProbeEvery, DefaultProbeEvery)
	config.ProbeTimeout = cmp.Or(config.ProbeTimeout, DefaultProbeTimeout)
	if config.Transport == nil {
		config.Transport = newTransport()
	}
	if config.OnEvent == nil {
		config.OnEvent = func(audit.Entry) {}
	}
	r := &Ring{config: config}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Close stops the probes and wipes every key and the master key. Responses that
// are still being read fail, since they can no longer be scrubbed.
func (r *Ring) Close() {
	r.mu.Lock()
	r.cancel()
	for _, k := range r.keys {
		k.wipe()
	}
	r.keys = nil
	if r.sealer != nil {
		r.sealer.region.Free()
	}
	r.mu.Unlock()
	r.probers.Wait()
	r.scrubber.Close()
	(&http.Client{Transport: r.config.Transport}).CloseIdleConnections()
}

func (k *key) wipe() {
	k.stopProbes()
	clear(k.sealed)
	k.sealed = nil
	k.info.State = Revoked
	k.info.Models = nil
	k.info.RateLimits = nil
	k.info.Error = ""
}

// Fingerprint is a key's id: the first 16 hex digits of its SHA-256.
func Fingerprint(secret []byte) string {
	sum := sha256.Sum256(secret)
	return hex.EncodeToString(sum[:8])
}

// Add registers a key, wipes secret, and returns after the first probe. A key
// that fails the probe is still registered: see Info.State and Info.Error.
// White space and a byte order mark around the key are ignored.
func (r *Ring) Add(ctx context.Context, sponsor string, p llm.Provider, baseURL string, secret []byte) (Info, error) {
	id, err := r.Register(sponsor, p, baseURL, secret)
	if err != nil {
		return Info{}, err
	}
	return r.Probe(ctx, id)
}

// Register is [Ring.Add] without the probe.
func (r *Ring) Register(sponsor string, p llm.Provider, baseURL string, secret []byte) (id string, err error) {
	k, err := r.insert(sponsor, p, baseURL, secret)
	clear(secret)
	if err != nil {
		return "", err
	}
	r.emit(k, audit.KeyRegistered, string(k.info.Provider)+" at "+k.info.BaseURL)
	return k.info.ID, nil
}

// emit reports an event of k. The caller must not hold the lock.
func (r *Ring) emit(k *key, kind, detail string) {
	r.config.OnEvent(audit.Entry{Kind: kind, Sponsor: k.info.Sponsor, Key: k.info.ID, Detail: detail})
}

func checkSecret(secret []byte) error {
	if len(secret) == 0 {
		return errors.New("the key is empty")
	}
	for i, c := range secret {
		if c <= ' ' || c > '~' {
			return fmt.Errorf("byte %d of the key is a space, a line break or not printable ASCII: give one key alone, as UTF-8 text", i+1)
		}
	}
	if len(secret) < scrub.MinKey {
		return fmt.Errorf("the key is shorter than %d characters, too short to tell from ordinary words in answers", scrub.MinKey)
	}
	return nil
}

func (r *Ring) insert(sponsor string, p llm.Provider, baseURL string, secret []byte) (*key, error) {
	secret = bytes.TrimSpace(bytes.TrimPrefix(secret, []byte("\ufeff")))
	if err := checkSecret(secret); err != nil {
		return nil, err
	}
	p, err := llm.ParseProvider(string(p))
	if err != nil {
		return nil, err
	}
	if baseURL, err = normalizeBaseURL(p, baseURL); err != nil {
		return nil, err
	}
	if bytes.Contains([]byte(baseURL), secret) {
		return nil, errors.New("the base URL contains the key, and is shown in lists and logs")
	}
	k := &key{
		info:         Info{ID: Fingerprint(secret), Sponsor: sponsor, Provider: p, BaseURL: baseURL, State: Registered},
		cooldownEnds: map[cooldown]time.Time{},
		aad:          fmt.Appendf(nil, "%q %q %q", sponsor, p, baseURL),
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return nil, errors.New("the key ring is closed")
	}
	replaced, err := r.keyToEvict(k.info.ID)
	if err != nil {
		return nil, err
	}
	if r.sealer == nil {
		if r.sealer, err = newSealer(); err != nil {
			return nil, err
		}
	}
	if k.sealed, err = r.sealer.seal(secret, k.aad); err != nil {
		return nil, err
	}
	if k.scrubEntry, err = r.scrubber.Add(secret); err != nil {
		return nil, err
	}
	r.keys = append(slices.DeleteFunc(r.keys, func(old *key) bool { return old == replaced }), k)
	ctx, cancel := context.WithCancel(r.ctx)
	k.stopProbes = cancel
	r.probers.Go(func() { r.probeLoop(ctx, k) })
	return k, nil
}

// keyToEvict returns the revoked key, if any, that a new one replaces.
func (r *Ring) keyToEvict(id string) (*key, error) {
	if same := r.find(id); same != nil {
		if same.info.State != Revoked {
			return nil, fmt.Errorf("the key is already registered as %s: revoke it first to change its sponsor or base URL", id)
		}
		return same, nil
	}
	if len(r.keys) < MaxKeys {
		return nil, nil
	}
	for _, k := range r.keys {
		if k.info.State == Revoked {
			return k, nil
		}
	}
	return nil, fmt.Errorf("the vault holds its limit of %d keys: revoke one first", MaxKeys)
}

func (r *Ring) find(id string) *key {
	for _, k := range r.keys {
		if k.info.ID == id {
			return k
		}
	}
	return nil
}

// findActive finds a key that is not revoked.
func (r *Ring) findActive(id string) (*key, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch k := r.find(id); {
	case k == nil:
		return nil, ErrUnknownKey
	case k.info.State == Revoked:
		return nil, ErrRevoked
	default:
		return k, nil
	}
}

// List returns every key, revoked ones too, oldest first.
func (r *Ring) List() []Info {
	r.mu.Lock()
	defer r.mu.Unlock()
	list := make([]Info, len(r.keys))
	for i, k := range r.keys {
		list[i] = k.snapshot()
	}
	return list
}

// OfSponsor returns one sponsor's keys, oldest first.
func (r *Ring) OfSponsor(sponsor string) (list []Info) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, k := range r.keys {
		if k.info.Sponsor == sponsor {
			list = append(list, k.snapshot())
		}
	}
	return list
}

// Revoke wipes a key. Calls in flight finish, and are still scrubbed of it.
// Revoking a key again does nothing.
func (r *Ring) Revoke(id string) error {
	r.mu.Lock()
	k := r.find(id)
	if k == nil {
		r.mu.Unlock()
		return ErrUnknownKey
	}
	first := k.info.State != Revoked
	k.wipe()
	r.releaseIfIdle(k)
	r.mu.Unlock()
	if first {
		r.emit(k, audit.KeyRevoked, "")
	}
	return nil
}

func (r *Ring) releaseIfIdle(k *key) {
	if k.info.State == Revoked && k.calls == 0 {
		r.scrubber.Remove(k.scrubEntry)
	}
}
