package customers

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A Change is new terms for one license.
type Change struct {
	Ref
	Terms
}

// Set changes a license of any source. That may be one whose key has not been seen yet.
func (s Service) Set(ctx context.Context, in Change) (Details, error) {
	if in.Terms == (Terms{}) {
		return Details{}, invalid("there is nothing to change; give at least one term")
	}
	now := time.Now()
	r, err := s.findAndUpdate(ctx, in.Ref, true, func(r *record.Record) error { return in.apply(r, now) })
	if err != nil {
		return Details{}, err
	}
	var warnings []string
	if in.CycleDay.Given {
		warnings = s.MoveCycle(ctx, r)
	}
	d := s.details(ctx, r)
	d.Warnings = append(d.Warnings, warnings...)
	return d, nil
}

func (s Service) findAndUpdate(ctx context.Context, ref Ref, mayBeUnseen bool, change func(*record.Record) error) (*record.Record, error) {
	r, err := s.find(ctx, ref, mayBeUnseen)
	if err != nil {
		return nil, err
	}
	return s.update(ctx, r, change)
}

func (s Service) change(ctx context.Context, ref Ref, mayBeUnseen bool, change func(*record.Record) error) (Details, error) {
	r, err := s.findAndUpdate(ctx, ref, mayBeUnseen, change)
	if err != nil {
		return Details{}, err
	}
	return s.details(ctx, r), nil
}

// A Suspension stops a license until it is resumed.
type Suspension struct {
	Ref
	// Message is shown to whoever sends one of its keys.
	Message string `json:"message,omitempty"`
}

// Suspend suspends a license, or replaces the message of its suspension.
func (s Service) Suspend(ctx context.Context, in Suspension) (Details, error) {
	return s.change(ctx, in.Ref, true, func(r *record.Record) error {
		r.Suspension = &record.Suspension{Message: strings.TrimSpace(in.Message)}
		return nil
	})
}

// Resume undoes [Service.Suspend]. A license that the vendor has not suspended has its
// holds waived. It lifts neither a revocation nor an issuer's suspension.
func (s Service) Resume(ctx context.Context, in Ref) (Details, error) {
	d, err := s.change(ctx, in, false, func(r *record.Record) error {
		if r.Suspension == nil {
			r.WaiveHolds()
		}
		r.Suspension = nil
		return nil
	})
	if err == nil && d.State != record.Active {
		d.Warnings = append(d.Warnings, "the license is still "+string(d.State)+stillBarred(d))
	}
	return d, err
}

func stillBarred(d Details) string {
	switch {
	case d.Revoked:
		return "; restore it to lift that"
	case d.Billing != nil && d.Billing.Hold != "":
		what, _ := d.Billing.Hold.Explain()
		return ", since " + what + "; resume it once more to serve it all the same"
	case d.IssuerState != "":
		return " by its issuer"
	}
	return "; set a later expiry to renew it"
}

// Forget erases a license's email address, name and labels, its keys' names and the
// message of its suspension, and frees its seats, which name their users. Its keys,
// terms and usage stay.
func (s Service) Forget(ctx context.Context, in Ref) (Details, error) {
	r, err := s.find(ctx, in, false)
	if err != nil {
		return Details{}, err
	}
	// The seats go first, since the record's change overwrites what is left of both on the disk.
	freed, err := s.freeAllSeats(ctx, r.ID)
	if err == nil {
		now := time.Now()
		r, err = s.update(ctx, r, func(r *record.Record) error {
			r.Forget(now)
			return nil
		})
	}
	switch {
	case err == nil:
		return s.details(ctx, r), nil
	case freed > 0:
		return Details{}, fmt.Errorf("%d of its seats are freed, but the rest has failed: %w", freed, err)
	}
	return Details{}, err
}

// Revoke puts a license on the revocation list. Unlike other changes, it works while Redis is down.
func (s Service) Revoke(ctx context.Context, in Ref) (Details, error) { return s.revoke(ctx, in, true) }

// Restore undoes [Service.Revoke].
func (s Service) Restore(ctx context.Context, in Ref) (Details, error) {
	return s.revoke(ctx, in, false)
}

func (s Service) revoke(ctx context.Context, in Ref, revoked bool) (Details, error) {
	r, err := s.find(ctx, in, revoked)
	if err != nil && StatusOf(err) >= 500 { // a store that fails must not keep the vendor from revoking
		r = new(record.Record)
		r.ID, err = s.wholeID(ctx, in)
	}
	if err != nil {
		return Details{}, err
	}
	_, err = s.Handle.RevokeAll(ctx, []string{r.ID}, revoked, s.Origin)
	if errors.Is(err, state.ErrUnsaved) {
		return Details{}, err
	}
	d := s.details(ctx, r)
	if err != nil { // it is on this node's disk, and the others follow
		d.Warnings = append(d.Warnings, err.Error())
	}
	return d, nil
}
