package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
)

var usageParams = []string{"meter", "by", "month", "from", "to"}

type usageReport struct {
	LicenseID string       `json:"license_id"`
	Usage     []usage.Line `json:"usage"`
	Warnings  []string     `json:"warnings,omitempty"`
}

// reportUsage gives all of a license's lines or an error, since they may become an invoice.
func reportUsage(ctx context.Context, c *call) ([]byte, error) {
	d, err := c.service.Show(ctx, customers.Lookup{Ref: c.license()})
	if err != nil {
		return nil, err
	}
	query, err := usage.Options{
		License: d.ID, Meter: c.query.Get("meter"), By: c.query.Get("by"),
		Month: c.query.Get("month"), From: c.query.Get("from"), To: c.query.Get("to"),
	}.Parse()
	if err != nil {
		return nil, badRequest("%v", err)
	}
	source, err := c.service.Handle.Usage(d.ID)
	if err != nil {
		return nil, fmt.Errorf("the latest usage cannot be stored, so a report would lack it: %w", err)
	}
	report := usageReport{LicenseID: d.ID, Usage: []usage.Line{}}
	bill := c.service.NewBill(ctx, func(line *usage.Line) error {
		report.Usage = append(report.Usage, *line)
		return nil
	})
	warnings, err := source.Report(ctx, query, func(line usage.Line) error { return bill.Add(ctx, line) })
	err = cmp.Or(err, bill.Flush(ctx))
	report.Warnings = slices.Concat(warnings, bill.Warnings())
	return encode(report, err)
}

type releaseReport struct {
	Released []customers.ReleasedUnits `json:"released"`
}

func release(ctx context.Context, c *call) ([]byte, error) {
	result, err := c.service.Release(ctx, customers.Selection{LicenseIDs: []string{c.license().LicenseID}})
	if result.Error != "" {
		err = errors.New(result.Error)
	}
	return encode(releaseReport{result.Released}, err)
}

// releaseNothing answers a repeat, which must not free what has been lost since.
func releaseNothing(context.Context, *call) ([]byte, error) {
	return encode(releaseReport{[]customers.ReleasedUnits{}}, nil)
}
