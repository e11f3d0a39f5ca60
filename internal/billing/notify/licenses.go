package notify

import (
	"bytes"
	"context"
	"encoding/json"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// licenses is the vendor's customer list.
type licenses interface {
	// describe also answers for a license that has no record.
	describe(ctx context.Context, id string) (customers.License, error)
	// summaries is [record.Store.Summaries].
	summaries(cursor string, visit func(*record.Summary) bool) error
	// barred reports whether the revocation list has the license as revoked or suspended.
	barred(id string) bool
}

// records implements [licenses]. It needs no [state.Hub.Enter], since a hub closes only after its notifier's run.
type records struct{ customers.Service }

func newRecords(handle *state.Handle, gates []*gate.Gate) records {
	return records{customers.Service{Handle: handle, Gates: gates, Origin: "notify"}}
}

func (rs records) describe(ctx context.Context, id string) (customers.License, error) {
	_ = rs.Handle.Records.Flush(ctx, 0, id) // what a request has just shown; a job reports a store that fails
	r, err := rs.Handle.Records.Get(ctx, id)
	if err != nil && r == nil { // an outage of Redis must not hold up what this node can tell
		var local []*record.Record
		if local, err = rs.Handle.Records.GetAll(ctx, []string{id}); err != nil {
			return customers.License{}, err
		}
		r = local[0]
	}
	if r == nil {
		r = &record.Record{ID: id}
	}
	return rs.Describe(ctx, []*record.Record{r})[0], nil
}

func (rs records) summaries(cursor string, visit func(*record.Summary) bool) error {
	return rs.Handle.Records.Summaries(cursor, visit)
}

func (rs records) barred(id string) bool { return rs.Handle.Revoked.Status(id) != revocation.Active }

// attachLicense adds the license as it is now to an event that is about one. The event's own fields stay.
func (n *Notifier) attachLicense(ctx context.Context, p *Payload) error {
	id := p.LicenseID()
	if id == "" {
		return nil
	}
	lic, err := n.licenses.describe(ctx, id)
	if err != nil {
		return err
	}
	if hasRecord := lic.CreatedAt != nil; p.Type == Expiring && hasRecord && !bytes.Equal(p.Data["expires_at"], toJSON(lic.ExpiresAt)) {
		return ErrObsolete
	}
	for field, value := range map[string]json.RawMessage{
		"email": toJSON(lic.Email), "name": toJSON(lic.Name), "labels": toJSON(lic.Labels),
		"state": toJSON(lic.State), "product": toJSON(lic.Product), "plan": toJSON(lic.Plan),
		"entitlements": toJSON(append([]string{}, lic.Entitlements...)), "expires_at": toJSON(lic.ExpiresAt),
	} {
		if p.Data[field] == nil {
			p.Data[field] = value
		}
	}
	return nil
}
