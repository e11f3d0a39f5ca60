package books

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

// The states of a sponsor.
const (
	StateActive    = "active"
	StatePaused    = "paused"
	StateExhausted = "exhausted"
)

const (
	sponsorsSetting = "sponsors"
	maxSponsors     = 10_000
	maxName         = 200
)

// Errors about a sponsor.
var (
	ErrUnknownSponsor = errors.New("no sponsor has this id or name; `sponsor list` shows them")
	ErrPaused         = errors.New("the sponsor is paused")
	// ErrInvalid is matched by a name or an amount that is refused.
	ErrInvalid = errors.New("not accepted")
)

// A Sponsor owns provider keys, and pays for their use.
type Sponsor struct {
	ID        string     `json:"id"`
	Name      string     `json:"name"`
	State     string     `json:"state"`
	CreatedAt time.Time  `json:"created_at"`
	Funded    usd.Amount `json:"funded_usd"`
	Spent     usd.Amount `json:"spent_usd"`
	Held      usd.Amount `json:"held_usd"`
	Remaining usd.Amount `json:"remaining_usd"`
}

// An account is the part of a sponsor that the meter does not keep.
type account struct {
	Name      string     `json:"name"`
	CreatedAt time.Time  `json:"created_at"`
	Funded    usd.Amount `json:"funded_usd"`
	Paused    bool       `json:"paused,omitempty"`
}

type sponsorList struct {
	Version int `json:"v"`
	// Redis says where the spending of these sponsors is.
	Redis    bool               `json:"redis"`
	Sponsors map[string]account `json:"sponsors"`
}

func sponsorKey(id string) ledger.Key { return ledger.Key{License: "sponsor:" + id, Meter: "usd"} }

func (a account) request(id string) meter.Request {
	return meter.Request{Key: sponsorKey(id), Limits: policy.Limits{{Kind: policy.Quota, Period: policy.Total, Max: int64(a.Funded)}}}
}

func (b *Books) loadSponsors() error {
	text, err := b.db.Setting(sponsorsSetting)
	if err != nil || text == "" {
		b.setSponsors(map[string]account{})
		return err
	}
	var r sponsorList
	switch err := json.Unmarshal([]byte(text), &r); {
	case r.Version > sponsorsVersion:
		return fmt.Errorf("the sponsors in %s: %w; upgrade Tollgate", b.config.Dir, bolt.ErrNewer)
	case err != nil || r.Version < 1 || r.Sponsors == nil:
		return fmt.Errorf("the sponsors in %s: %w; restore a backup", b.config.Dir, bolt.ErrDamaged)
	case r.Redis && b.config.Redis == nil:
		return fmt.Errorf("what the sponsors in %s have spent is in Redis; start with that Redis, or use a new directory", b.config.Dir)
	case !r.Redis && b.config.Redis != nil:
		return fmt.Errorf("what the sponsors in %s have spent is not in Redis; start without Redis, or use a new directory", b.config.Dir)
	}
	b.setSponsors(r.Sponsors)
	return nil
}

func (b *Books) setSponsors(all map[string]account) {
	ids := map[string]string{}
	for id, a := range all {
		if name := strings.TrimSpace(a.Name); name != "" && (ids[name] == "" || id < ids[name]) { // an id begins with its time
			ids[name] = id
		}
	}
	b.sponsors.Store(&all)
	b.idsByName.Store(&ids)
}

// Resolve returns the id of the sponsor with an id, in any spelling, or else with a
// name. A name stays with the first sponsor that had it.
func (b *Books) Resolve(sponsor string) (id string, err error) {
	sponsor = strings.TrimSpace(sponsor)
	if parsed, err := uuid.Parse(sponsor); err == nil {
		if _, err := b.account(parsed.String()); err == nil {
			return parsed.String(), nil
		}
	}
	if id = (*b.idsByName.Load())[sponsor]; id == "" {
		return "", ErrUnknownSponsor
	}
	return id, nil
}

// Names returns all sponsors, oldest first, with only their ids and names. It reads no store.
func (b *Books) Names() (all []Sponsor) {
	accounts := *b.sponsors.Load()
	for _, id := range slices.Sorted(maps.Keys(accounts)) {
		all = append(all, Sponsor{ID: id, Name: accounts[id].Name})
	}
	return all
}

func (b *Books) account(id string) (account, error) {
	a, ok := (*b.sponsors.Load())[id]
	if !ok {
		return a, ErrUnknownSponsor
	}
	return a, nil
}

// save makes a change durable, and then audits it. The caller holds sponsorsMu.
func (b *Books) save(a account, e audit.Entry) error {
	all := maps.Clone(*b.sponsors.Load())
	all[e.Sponsor] = a
	data, err := json.Marshal(sponsorList{sponsorsVersion, b.config.Redis != nil, all})
	if err == nil {
		_, err = b.db.SwapSetting(sponsorsSetting, string(data))
	}
	if err != nil {
		return fmt.Errorf("storing the sponsor: %w", err)
	}
	b.setSponsors(all)
	b.appendAudit(e)
	return nil
}

// Create adds a sponsor with no funds. The name may be empty.
func (b *Books) Create(_ context.Context, name string) (Sponsor, error) {
	if len(name) > maxName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return Sponsor{}, fmt.Errorf("%w: a name is one line of at most %d bytes of UTF-8", ErrInvalid, maxName)
	}
	b.sponsorsMu.Lock()
	defer b.sponsorsMu.Unlock()
	if len(*b.sponsors.Load()) >= maxSponsors {
		return Sponsor{}, fmt.Errorf("%w: a vault has at most %d sponsors", ErrInvalid, maxSponsors)
	}
	id, err := uuid.NewV7()
	if err != nil {
		return Sponsor{}, err
	}
	a := account{Name: name, CreatedAt: time.Now().UTC().Truncate(time.Second)}
	if err := b.save(a, audit.Entry{Kind: audit.SponsorCreated, Sponsor: id.String(), Detail: name}); err != nil {
		return Sponsor{}, err
	}
	return b.describe(id.String(), a, meter.Status{}), nil
}

// Fund adds to a sponsor's funds. After an error nothing was added.
func (b *Books) Fund(ctx context.Context, id string, amount usd.Amount) (Sponsor, error) {
	b.sponsorsMu.Lock()
	defer b.sponsorsMu.Unlock()
	a, status, err := b.read(ctx, id)
	if err != nil {
		return Sponsor{}, err
	}
	if amount < 0 || amount > usd.Max-a.Funded {
		return Sponsor{}, fmt.Errorf("%w: funds can only be added, up to a billion dollars in all", ErrInvalid)
	}
	if amount > 0 {
		a.Funded += amount
		if err := b.save(a, audit.Entry{Kind: audit.SponsorFunded, Sponsor: id, Cost: amount, Detail: "funded with $" + a.Funded.String() + " in all"}); err != nil {
			return Sponsor{}, err
		}
		b.mu.Lock()
		delete(b.underfunded, id)
		delete(b.exhaustionAuditedAt, sponsorKey(id))
		b.mu.Unlock()
	}
	return b.describe(id, a, status), nil
}

// SetPaused stops or allows new calls. It takes effect even if Redis is down.
func (b *Books) SetPaused(ctx context.Context, id string, paused bool) (Sponsor, error) {
	b.sponsorsMu.Lock()
	defer b.sponsorsMu.Unlock()
	a, err := b.account(id)
	if err == nil && a.Paused != paused {
		kind := audit.SponsorResumed
		a.Paused = paused
		if paused {
			kind = audit.SponsorPaused
		}
		err = b.save(a, audit.Entry{Kind: kind, Sponsor: id})
	}
	if err != nil {
		return Sponsor{}, err
	}
	s, err := b.Show(ctx, id)
	if err != nil {
		return s, fmt.Errorf("the change is made, but: %w", err)
	}
	return s, nil
}

// Show returns a sponsor as it is now.
func (b *Books) Show(ctx context.Context, id string) (Sponsor, error) {
	a, status, err := b.read(ctx, id)
	if err != nil {
		return Sponsor{}, err
	}
	return b.describe(id, a, status), nil
}

// List returns all sponsors, oldest first.
func (b *Books) List(ctx context.Context) ([]Sponsor, error) {
	all := []Sponsor{}
	for _, named := range b.Names() {
		s, err := b.Show(ctx, named.ID)
		if err != nil {
			return nil, err
		}
		all = append(all, s)
	}
	return all, nil
}

func (b *Books) read(ctx context.Context, id string) (account, meter.Status, error) {
	a, err := b.account(id)
	if err != nil {
		return a, meter.Status{}, err
	}
	all, err := b.status(ctx, a.request(id))
	if err != nil {
		return a, meter.Status{}, err
	}
	return a, all[0], nil
}

func (b *Books) describe(id string, a account, status meter.Status) Sponsor {
	s := Sponsor{ID: id, Name: a.Name, State: StateActive, CreatedAt: a.CreatedAt, Funded: a.Funded, Spent: usd.Amount(status.Used), Held: usd.Amount(status.Held)}
	s.Remaining = max(s.Funded-s.Spent-s.Held, 0)
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case a.Paused:
		s.State = StatePaused
	case b.underfunded[id], s.Funded > 0 && s.Spent >= s.Funded:
		s.State = StateExhausted
	}
	return s
}
