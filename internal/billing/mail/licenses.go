package mail

import (
	"context"
	"errors"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A license is one as it is now.
type license struct {
	customers.License
	// page is nil if no account page shows it.
	page *gate.Account
}

// licenses is what mail needs of a gateway.
type licenses interface {
	// describe gives only the id of a license that has no address.
	describe(ctx context.Context, id string) (license, error)
	// link fails unless the license still has lic's address.
	link(ctx context.Context, lic license) (customers.Link, error)
	// summaries is [record.Store.Summaries].
	summaries(cursor string, visit func(*record.Summary) bool) error
	// records is [record.Store.GetAll].
	records(ctx context.Context, ids []string) ([]*record.Record, error)
	// revoked reports whether the revocation list has the license.
	revoked(id string) bool
	Locks() store.Locks
	Secret() []byte
}

// records implements [licenses]. It needs no [state.Hub.Enter], since a hub closes only after its notifier's run.
type records struct {
	*state.Handle
	service customers.Service
}

func newRecords(handle *state.Handle, gates []*gate.Gate) records {
	return records{handle, customers.Service{Handle: handle, Gates: gates, Origin: "mail", ExactIDs: true}}
}

func (rs records) describe(ctx context.Context, id string) (lic license, err error) {
	r, err := rs.Records.Get(ctx, id)
	if err != nil || r == nil || r.Email == "" {
		return license{License: customers.License{ID: id}}, err
	}
	lic.License = rs.service.Describe(ctx, []*record.Record{r})[0]
	lic.page, err = rs.pageOf(ctx, id)
	return lic, err
}

// pageOf prefers a page whose address is known, as a link does.
func (rs records) pageOf(ctx context.Context, id string) (page *gate.Account, _ error) {
	for _, g := range rs.service.Gates {
		if g.Account == nil {
			continue
		}
		switch _, err := rs.service.Owner(ctx, g, id); {
		case errors.Is(err, customers.ErrOtherPage):
		case err != nil:
			return nil, err
		case g.Account.URL != "":
			return g.Account, nil
		case page == nil:
			page = g.Account
		}
	}
	return page, nil
}

func (rs records) link(ctx context.Context, lic license) (customers.Link, error) {
	return rs.service.Link(ctx, customers.NewLink{Ref: customers.Ref{LicenseID: lic.ID}, For: lic.Email})
}

func (rs records) summaries(cursor string, visit func(*record.Summary) bool) error {
	return rs.Records.Summaries(cursor, visit)
}

func (rs records) records(ctx context.Context, ids []string) ([]*record.Record, error) {
	return rs.Records.GetAll(ctx, ids)
}

func (rs records) revoked(id string) bool { return rs.Revoked.Status(id) == revocation.Revoked }
