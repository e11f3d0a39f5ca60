package console

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
)

// days is how much of a license's usage is shown, today included.
const days = 30

// maxSeats is how many of a license's seats are shown.
const maxSeats = 200

type license struct {
	ID        string `json:"license_id"`
	Revoked   bool   `json:"revoked"`
	Suspended bool   `json:"suspended"`
	// Unused is set if no usage was ever recorded, as for a mistyped id.
	Unused   bool     `json:"unused"`
	Days     []day    `json:"days"`
	Warnings []string `json:"warnings,omitempty"`
	// Details is nil if nothing is known of the id, or if Unreadable is set.
	Details    *customers.Details    `json:"details"`
	Unreadable bool                  `json:"unreadable,omitempty"`
	Origins    map[string]termOrigin `json:"origins,omitempty"`
	// AccountPage is set if a block that accepts the license has one.
	AccountPage bool `json:"account_page,omitempty"`
	// Statement is nil if Details is, or if the credits cannot be read.
	Statement *customers.Statement `json:"statement,omitempty"`
	// Seats has the oldest of those in use.
	Seats []seats.Seat `json:"seats,omitempty"`
}

type day struct {
	Date string `json:"date"`
	// These are by meter. FromCredit and Overage are parts of Used.
	Used       map[string]int64 `json:"used"`
	FromCredit map[string]int64 `json:"from_credit,omitempty"`
	Overage    map[string]int64 `json:"overage,omitempty"`
}

func (d day) add(line usage.Line) {
	d.Used[line.Meter] += line.Used
	if line.FromCredit > 0 {
		d.FromCredit[line.Meter] += line.FromCredit
	}
	if line.Overage > 0 {
		d.Overage[line.Meter] += line.Overage
	}
}

// license serves the actions license, revoke and restore. They take any id, also
// one that has never been seen, since a key can leak before its first request.
func (*Console) license(in *call) error {
	q, err := customers.Decode[question](in.fields)
	if err != nil {
		return err
	}
	ctx, hub := in.r.Context(), in.service.Handle
	id, err := wholeID(ctx, hub, q.License, in.action == "revoke")
	if err != nil {
		return badRequest(err)
	}
	out := license{ID: id}
	if in.action != "license" {
		// The change holds after an error, which says what is left undone.
		if _, err := hub.RevokeAll(ctx, []string{id}, in.action == "revoke", origin); err != nil {
			out.Warnings = append(out.Warnings, err.Error())
		}
	}
	status := hub.Revoked.Status(id)
	out.Revoked, out.Suspended = status == revocation.Revoked, status == revocation.Suspended
	// A store that fails must not keep the operator from revoking.
	if err := readDetails(ctx, in.service, &out); err != nil {
		out.Unreadable = true
		out.Warnings = append(out.Warnings, "the license's record cannot be read: "+err.Error())
	}
	if out.Details != nil {
		readStatement(ctx, in.service, &out)
		readSeats(ctx, hub, &out)
	}
	if err := readUsage(ctx, hub, &out); err != nil {
		out.Days = nil
		out.Warnings = append(out.Warnings, "usage cannot be read: "+err.Error())
	}
	return answer(in.w, out)
}

func wholeID(ctx context.Context, hub *state.Handle, text string, revoking bool) (string, error) {
	id, err := revocation.ParseID(text)
	if err != nil {
		return "", err
	}
	ids := []string{id}
	if err := hub.CompleteIDs(ctx, ids, revoking); err != nil {
		return "", err
	}
	return revocation.Canonical(ids[0]), nil
}

func readDetails(ctx context.Context, s customers.Service, out *license) error {
	details, err := s.Show(ctx, customers.Lookup{Ref: customers.Ref{LicenseID: out.ID}})
	if _, unknown := errors.AsType[*customers.Error](err); unknown {
		return nil
	} else if err != nil {
		return err
	}
	var issued *record.Issued
	if r, _ := s.Handle.Records.Get(ctx, out.ID); r != nil { // Show has just read it
		issued, out.AccountPage = r.Issued, s.HasAccountPage(r)
	}
	out.Details, out.Origins = &details, origins(details.License, issued, s.Gates)
	addStripeOrigins(out.Origins, details.Billing)
	return nil
}

func readStatement(ctx context.Context, s customers.Service, out *license) {
	statement, err := s.Statement(ctx, customers.Ref{LicenseID: out.ID})
	if err != nil {
		out.Warnings = append(out.Warnings, err.Error())
		return
	}
	out.Statement = &statement
}

func readSeats(ctx context.Context, hub *state.Handle, out *license) {
	if use := out.Details.Seats; use == nil || use.Used == nil || *use.Used == 0 {
		return
	}
	held, err := hub.Seats(ctx, out.ID)
	if err != nil {
		out.Warnings = append(out.Warnings, "the seats in use cannot be read: "+err.Error())
	}
	out.Seats = held[:min(len(held), maxSeats)]
}

func readUsage(ctx context.Context, hub *state.Handle, out *license) error {
	now := time.Now().UTC()
	byDate := map[string]day{}
	for i := range days {
		d := day{now.AddDate(0, 0, i+1-days).Format(time.DateOnly), map[string]int64{}, map[string]int64{}, map[string]int64{}}
		out.Days = append(out.Days, d)
		byDate[d.Date] = d
	}
	query, err := usage.Options{License: out.ID, By: "day", From: out.Days[0].Date}.Parse()
	if err != nil {
		return err
	}
	source, err := hub.Usage(out.ID)
	if err != nil {
		out.Warnings = append(out.Warnings, "the latest usage cannot be stored, and may be missing here: "+err.Error())
	}
	warnings, err := source.Report(ctx, query, func(line usage.Line) error {
		if d, ok := byDate[line.Start.UTC().Format(time.DateOnly)]; ok {
			d.add(line)
		}
		return nil
	})
	if err != nil {
		return err
	}
	out.Warnings = append(out.Warnings, warnings...)
	known, err := usage.Known(ctx, source.Ledger, out.ID)
	out.Unused = err == nil && !known
	return err
}
