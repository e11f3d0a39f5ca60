package customers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// A NewGrant is credits to add to a license.
type NewGrant struct {
	Ref
	GrantTerms
	// Seed gives the ref, if the terms have none.
	Seed Seed `json:"-"`
	// Repeat is set for a call that is known to have succeeded, so it adds nothing
	// even if its grant is no longer listed.
	Repeat bool `json:"-"`
}

// A GrantState is one grant, and its license's credits, after a call.
type GrantState struct {
	LicenseID string `json:"license_id"`
	// Credits is what is left of all of the license's grants.
	Credits int64 `json:"credits"`
	Grant
	Warnings []string `json:"warnings,omitempty"`
}

// Credited is the result of [Service.Credit].
type Credited struct {
	// Added is unset if the license had the grant already.
	Added bool `json:"added"`
	GrantState
}

// Credit adds a grant, unless the license has one with its ref. The license may be
// one whose key has not been seen yet.
func (s Service) Credit(ctx context.Context, in NewGrant) (Credited, error) {
	units, err := in.units()
	if err != nil {
		return Credited{}, err
	}
	expires, err := in.expiry(time.Now())
	if err != nil {
		return Credited{}, err
	}
	ref, err := s.grantRef(ctx, &in)
	if err != nil {
		return Credited{}, err
	}
	r, err := s.find(ctx, in.Ref, true)
	if err != nil {
		return Credited{}, err
	}
	var out Credited
	if !in.Repeat {
		out.Added, err = s.addGrant(ctx, r, checkedGrant{ref, strings.TrimSpace(in.Meter), units, expires})
	}
	if errors.Is(err, state.ErrUnconfirmed) {
		return Credited{}, fmt.Errorf("the grant may or may not have been added, since %w; repeat it with the ref %q, which adds it only once", err, ref)
	} else if err != nil {
		return Credited{}, err
	}
	if out.GrantState, err = s.grantState(ctx, r, ref); err != nil {
		return Credited{}, fmt.Errorf("the license has the grant with the ref %q, but its %w", ref, err)
	}
	out.Warnings = grantWarnings(r, s.effective(r.License()), &out.Grant)
	return out, nil
}

// A checkedGrant is [GrantTerms] once they have been read.
type checkedGrant struct {
	ref, meter string
	units      int64
	expires    time.Time
}

func (s Service) addGrant(ctx context.Context, r *record.Record, g checkedGrant) (added bool, err error) {
	existing, err := s.meterOfGrant(ctx, r, g.ref)
	if err != nil {
		return false, err
	}
	if existing != "" {
		return s.storeGrant(ctx, r, g, existing)
	}
	if !g.expires.IsZero() && !g.expires.After(time.Now()) {
		return false, errExpiredGrant
	}
	if g.meter, err = s.creditMeter(g.meter, s.effective(r.License())); err != nil {
		return false, err
	}
	if err := s.ensureRecord(ctx, r); err != nil {
		return false, err
	}
	if len(s.Meters()) > 1 { // a row keeps a ref from coming twice on its own meter, but not on another
		unlock, err := s.lockRef(ctx, r.ID, g.ref)
		if err != nil {
			return false, err
		}
		defer unlock()
		if existing, err = s.meterOfGrant(ctx, r, g.ref); err != nil {
			return false, err
		}
	}
	return s.storeGrant(ctx, r, g, cmp.Or(existing, g.meter))
}

// storeGrant is given the meter that has g's ref, or is to get it.
func (s Service) storeGrant(ctx context.Context, r *record.Record, g checkedGrant, meter string) (added bool, err error) {
	if g.meter != "" && g.meter != meter {
		return false, conflict("ref: a grant with that ref is on the meter %s; give each grant a ref of its own", meter)
	}
	id := state.GrantID{Key: ledger.Key{License: r.ID, Meter: meter}, Ref: g.ref}
	added, err = s.Handle.GrantCredits(ctx, id, g.units, g.expires, s.Origin)
	return added, creditError(err)
}

// meterOfGrant returns "" if the license has no grant with that ref.
func (s Service) meterOfGrant(ctx context.Context, r *record.Record, ref string) (string, error) {
	statement, err := s.statement(ctx, r)
	if err != nil {
		return "", fmt.Errorf("%w; %w", err, record.ErrRefused)
	}
	return cmp.Or(statement.grant(ref), &Grant{}).Meter, nil
}

// ensureRecord puts the license in the list. Like any change of a record, it fails while
// some node of the fleet would not honor one.
func (s Service) ensureRecord(ctx context.Context, found *record.Record) error {
	_, err := s.Handle.Records.Update(ctx, s.Origin, record.Edit{ID: found.ID, KeepEmpty: true, Apply: func(r *record.Record) error {
		keepIssued(r, found)
		return nil
	}})
	if err != nil && !errors.Is(err, record.ErrRefused) {
		return fmt.Errorf("no credits were added, since the license's record cannot be stored: %w", err)
	}
	return err
}

// refLockWait is how long a grant waits for another with its ref.
const refLockWait = 5 * time.Second

func (s Service) lockRef(ctx context.Context, id, ref string) (unlock func(), err error) {
	waiting, cancel := context.WithTimeout(ctx, refLockWait)
	defer cancel()
	unlock, err = s.Handle.Lock(waiting, "tollgate grant "+id+" "+ref)
	switch {
	case err == nil:
		return unlock, nil
	case waiting.Err() != nil:
		return nil, fmt.Errorf("another grant with the ref %q is still under way; repeat this one in a moment", ref)
	}
	return nil, fmt.Errorf("the ref cannot be checked: %w; %w", err, record.ErrRefused)
}

var (
	errExpiredGrant = invalid("expires_at: that time has passed, so the credits could never be spent")
	errNoGrant      = notFound("ref: the license has no grant with that ref; its statement lists them")
)

func creditError(err error) error {
	switch {
	case errors.Is(err, ledger.ErrOtherGrant):
		return conflict("ref: %w; give each grant a ref of its own", err)
	case errors.Is(err, ledger.ErrTooManyGrants):
		return conflict("%w", err)
	case errors.Is(err, ledger.ErrExpiredGrant):
		return errExpiredGrant
	case errors.Is(err, ledger.ErrNoGrant):
		return errNoGrant
	case errors.Is(err, meter.ErrOlderNodes):
		return fmt.Errorf("%w; %w", err, record.ErrRefused)
	}
	return err
}

func (s Service) grantState(ctx context.Context, r *record.Record, ref string) (GrantState, error) {
	statement, err := s.statement(ctx, r)
	if err != nil {
		return GrantState{}, err
	}
	return GrantState{LicenseID: r.ID, Credits: statement.Credits, Grant: *cmp.Or(statement.grant(ref), &Grant{Ref: ref})}, nil
}

func grantWarnings(r *record.Record, terms *effective, g *Grant) (warnings []string) {
	if isUnseen(r) {
		warnings = append(warnings, unseenWarning)
	}
	switch warning := terms.unspendable(g.Meter); {
	case g.WithdrawnAt != nil:
		warnings = append(warnings, "the grant with this ref has been withdrawn; to give the credits again, choose another ref")
	case g.Left > 0 && warning != "":
		warnings = append(warnings, warning)
	}
	return warnings
}

// A Withdrawal names the grant to end.
type Withdrawal struct {
	Ref
	GrantRef string `json:"ref"`
}

// Withdrawn is the result of [Service.Withdraw].
type Withdrawn struct {
	// Changed is unset if the grant had expired or been withdrawn before.
	Changed bool `json:"changed"`
	GrantState
}

// Withdraw takes back what is left of a grant. What has been spent stays spent.
func (s Service) Withdraw(ctx context.Context, in Withdrawal) (Withdrawn, error) {
	id := state.GrantID{Ref: textenc.Trim(in.GrantRef)}
	if id.Ref == "" {
		return Withdrawn{}, invalid("ref: name the grant to withdraw; the license's statement lists them")
	}
	r, err := s.find(ctx, in.Ref, false)
	if err != nil {
		return Withdrawn{}, err
	}
	id.License = r.ID
	if id.Meter, err = s.meterOfGrant(ctx, r, id.Ref); err != nil {
		return Withdrawn{}, err
	} else if id.Meter == "" {
		return Withdrawn{}, errNoGrant
	}
	var out Withdrawn
	out.Changed, err = s.Handle.WithdrawCredits(ctx, id, s.Origin)
	if errors.Is(err, state.ErrUnconfirmed) {
		return Withdrawn{}, fmt.Errorf("the grant may or may not have been withdrawn, since %w; it is safe to repeat", err)
	} else if err != nil {
		return Withdrawn{}, creditError(err)
	}
	if out.GrantState, err = s.grantState(ctx, r, id.Ref); err != nil {
		return Withdrawn{}, fmt.Errorf("the grant is withdrawn, but the license's %w", err)
	}
	return out, nil
}
