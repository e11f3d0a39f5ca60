package console

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// days is how much of a license's usage is shown, today included.
const days = 30

type license struct {
	ID        string `json:"license_id"`
	Revoked   bool   `json:"revoked"`
	Suspended bool   `json:"suspended"`
	// Unused is set if no usage was ever recorded, as for a mistyped id.
	Unused   bool     `json:"unused"`
	Days     []day    `json:"days"`
	Warnings []string `json:"warnings,omitempty"`
}

type day struct {
	Date string `json:"date"`
	// Used is by meter.
	Used map[string]int64 `json:"used"`
}

func serveLicense(w http.ResponseWriter, r *http.Request, hub *state.Handle, in call) {
	id, err := wholeID(r.Context(), hub, in)
	if err != nil {
		refuse(w, http.StatusBadRequest, err.Error())
		return
	}
	out := license{ID: id}
	if in.Action != "license" {
		// The change holds after an error, which says what is left undone.
		if _, err := hub.RevokeAll(r.Context(), []string{id}, in.Action == "revoke", "console"); err != nil {
			out.Warnings = append(out.Warnings, err.Error())
		}
	}
	status := hub.Revoked.Status(id)
	out.Revoked, out.Suspended = status == revocation.Revoked, status == revocation.Suspended
	// A store that fails must not keep the operator from revoking.
	if err := readUsage(r.Context(), hub, &out); err != nil {
		out.Days = nil
		out.Warnings = append(out.Warnings, "usage cannot be read: "+err.Error())
	}
	answer(w, http.StatusOK, out)
}

func wholeID(ctx context.Context, hub *state.Handle, in call) (string, error) {
	id, err := revocation.ParseID(in.License)
	if err != nil {
		return "", err
	}
	ids := []string{id}
	if err := hub.CompleteIDs(ctx, ids, in.Action == "revoke"); err != nil {
		return "", err
	}
	return revocation.Canonical(ids[0]), nil
}

func readUsage(ctx context.Context, hub *state.Handle, out *license) error {
	now := time.Now().UTC()
	byDate := map[string]map[string]int64{}
	for i := range days {
		d := day{now.AddDate(0, 0, i+1-days).Format(time.DateOnly), map[string]int64{}}
		out.Days = append(out.Days, d)
		byDate[d.Date] = d.Used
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
		if used := byDate[line.Start.UTC().Format(time.DateOnly)]; used != nil {
			used[line.Meter] += line.Used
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
