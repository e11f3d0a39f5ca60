// Package customers is what the vendor can do with a license and its keys. The
// commands, the management API and the console are thin callers of a [Service].
//
// Package record stores and shares the licenses. This package reads what people
// type, and adds what only the running configuration knows: plans, limits and usage.
package customers

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A Service serves one caller, who has entered the hub.
type Service struct {
	Handle *state.Handle
	// Gates is every license block of the configuration in effect.
	Gates []*gate.Gate
	// Origin names the caller in the audit log. It must not be "".
	Origin string
	// ExactIDs is set for a program, whose ids are never short for longer ones.
	ExactIDs bool
	// Basis is set for a person who acts on what a page has shown.
	Basis Basis
}

// An Error is a fault of the caller's. Its text quotes no key and no personal data.
type Error struct {
	// Status is 400, 404 or 409.
	Status int
	Err    error
}

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// StatusOf returns the HTTP status for an error from a [Service].
func StatusOf(err error) int {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Status
	}
	switch {
	case errors.Is(err, record.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, record.ErrKeyInUse):
		return http.StatusConflict
	}
	return http.StatusServiceUnavailable
}

func invalid(format string, args ...any) error {
	return &Error{http.StatusBadRequest, fmt.Errorf(format, args...)}
}

func notFound(format string, args ...any) error {
	return &Error{http.StatusNotFound, fmt.Errorf(format, args...)}
}

func conflict(format string, args ...any) error {
	return &Error{http.StatusConflict, fmt.Errorf(format, args...)}
}

var errNoLicense = notFound("no license here has that id; search the list for it")

// A Ref names a license by its id, or by the start or the end of that.
type Ref struct {
	LicenseID string `json:"license_id"`
}

func (s Service) wholeID(ctx context.Context, ref Ref) (string, error) {
	id, err := revocation.ParseID(ref.LicenseID)
	if err != nil {
		return "", invalid("%w", err)
	}
	if record.IsKeyID(id) {
		return "", invalid("that is the id of a key; give its license's id, which a search of the list for the key's id shows")
	}
	if s.ExactIDs {
		return revocation.Canonical(id), nil
	}
	ids := []string{id}
	if err := s.Handle.CompleteIDs(ctx, ids, false); err != nil {
		return "", notFound("that is only part of an id, and does not fit exactly one license; search the list for it")
	}
	return revocation.Canonical(ids[0]), nil
}

// hasTrace reports whether a license that has no record has been revoked or used.
func (s Service) hasTrace(ctx context.Context, id string) (bool, error) {
	if s.Handle.Revoked.Status(id) != revocation.Active {
		return true, nil
	}
	source, _ := s.Handle.Usage(id) // a failed flush leaves out only the latest
	return usage.Known(ctx, source.Ledger, id)
}

// find returns the license's record. For one that is known only by its usage or
// its revocation, or not at all if mayBeUnseen is set, that has only the id.
func (s Service) find(ctx context.Context, ref Ref, mayBeUnseen bool) (*record.Record, error) {
	id, err := s.wholeID(ctx, ref)
	if err != nil {
		return nil, err
	}
	_ = s.Handle.Records.Flush(ctx, 0, id) // the background job reports a store that fails
	r, err := s.Handle.Records.Get(ctx, id)
	if err != nil {
		return r, err
	}
	if r == nil || r.License().Source == "" {
		if byKey, _ := s.byPastedKey(ctx, s.Basis.Find); byKey != nil && byKey.ID == id {
			return byKey, nil
		}
	}
	if r != nil {
		return r, nil
	}
	if mayBeUnseen && s.hasOtherSources() {
		return &record.Record{ID: id}, nil
	}
	if known, err := s.hasTrace(ctx, id); err != nil {
		return nil, fmt.Errorf("the license has no record, and its usage cannot be read: %w", err)
	} else if !known {
		return nil, errNoLicense
	}
	return &record.Record{ID: id}, nil
}

// update applies change to the latest version of the record found, and returns the result.
func (s Service) update(ctx context.Context, found *record.Record, change func(*record.Record) error) (*record.Record, error) {
	apply := func(r *record.Record) error {
		keepIssued(r, found)
		if err := s.Basis.check(r); err != nil {
			return err
		}
		return change(r)
	}
	changes, err := s.Handle.Records.Update(ctx, s.Origin, record.Edit{ID: found.ID, Apply: apply})
	if err != nil {
		return nil, err
	}
	return changes[0].After, nil
}
