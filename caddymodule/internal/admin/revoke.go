package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// The routes for revocation.
const (
	RevokePath  = "/license/revoke"  // takes a Change, and gives an Outcome for each id
	RestorePath = "/license/restore" // the same
	RevokedPath = "/license/revoked" // gives each Revoked, oldest first
)

// A Change names licenses to revoke or restore. If one id is malformed, none is changed.
type Change struct {
	IDs []string `json:"ids"`
	// Exact takes each id as whole, even one that looks like part of a UUID.
	Exact bool `json:"exact,omitempty"`
	// User is who the client says it is. It is recorded, and not checked.
	User string `json:"user,omitempty"`
}

// An Outcome is what a [Change] did to one license.
type Outcome struct {
	ID      string `json:"license_id"`
	Revoked bool   `json:"revoked"`
	Changed bool   `json:"changed"`
	// Unused is set if the license has neither usage nor a record, like a mistyped id.
	Unused bool `json:"unused"`
}

// Revoked is a license that is revoked.
type Revoked struct {
	ID     string    `json:"license_id"`
	At     time.Time `json:"revoked_at"`
	Origin string    `json:"origin"`
}

func (g Gateway) revoke(w http.ResponseWriter, r *http.Request) error { return g.change(w, r, true) }

func (g Gateway) restore(w http.ResponseWriter, r *http.Request) error { return g.change(w, r, false) }

func (g Gateway) change(w http.ResponseWriter, r *http.Request, revoked bool) error {
	change, err := readLongJSON[Change](w, r, revocation.MaxIDs, `{"ids":["<license id>"]}`)
	if err != nil {
		return err
	}
	ids, err := g.wholeIDs(r.Context(), change, revoked)
	if err != nil {
		return refuse(http.StatusBadRequest, err)
	}
	changed, err := g.handle.RevokeAll(r.Context(), ids, revoked, change.origin())
	if err != nil {
		return refuse(http.StatusServiceUnavailable, err)
	}
	// The change stands, so a ledger that fails costs only the hint.
	source, unflushed := g.handle.Usage(ids...)
	outcomes := make([]Outcome, len(ids))
	for i, id := range ids {
		outcomes[i] = Outcome{ID: id, Revoked: revoked, Changed: changed[i]}
		if unflushed == nil {
			known, err := usage.Known(r.Context(), source.Ledger, id)
			outcomes[i].Unused = err == nil && !known && !g.handle.HasRecord(r.Context(), id)
		}
	}
	return writeJSON(w, outcomes)
}

// wholeIDs returns each id once, in the order given.
func (g Gateway) wholeIDs(ctx context.Context, c Change, revoking bool) ([]string, error) {
	if len(c.IDs) == 0 {
		return nil, errors.New("ids: give at least one license id")
	}
	ids, err := revocation.ParseIDs(c.IDs)
	if err == nil && !c.Exact {
		err = g.handle.CompleteIDs(ctx, ids, revoking)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; nothing was changed", err)
	}
	return revocation.Distinct(ids), nil
}

var userName = regexp.MustCompile(`^[\pL\pM\pN ._@$\\-]{1,64}$`)

func (c Change) origin() string {
	if !userName.MatchString(c.User) {
		return "admin API"
	}
	return "admin API, user " + c.User
}

func (g Gateway) listRevoked(w http.ResponseWriter, _ *http.Request) error {
	list := make([]Revoked, 0, g.handle.Revoked.Len())
	for _, e := range g.handle.Revoked.Entries() {
		if e.Revoked {
			list = append(list, Revoked{e.ID, e.At.Truncate(time.Second), e.Origin})
		}
	}
	slices.SortFunc(list, func(a, b Revoked) int { return cmp.Or(a.At.Compare(b.At), cmp.Compare(a.ID, b.ID)) })
	return writeJSON(w, list)
}
