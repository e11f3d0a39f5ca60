package console

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

// maxExport bounds an export, which the gateway and the browser each hold in memory.
const maxExport = 100_000

func (*Console) list(in *call) error {
	query, err := customers.Decode[customers.Query](in.fields)
	if err != nil {
		return err
	}
	page, err := search(in.r.Context(), in.service, query)
	if err != nil {
		return err
	}
	return answer(in.w, page)
}

// search also finds, by its id alone, a license that has usage or a revocation but no record.
func search(ctx context.Context, s customers.Service, q customers.Query) (customers.Page, error) {
	page, err := s.List(ctx, q)
	byTextAlone := q.Find != "" && q == customers.Query{Find: q.Find, Limit: q.Limit, Count: q.Count}
	if err != nil || len(page.Licenses) > 0 || !byTextAlone {
		return page, err
	}
	if found, err := s.Show(ctx, customers.Lookup{Ref: customers.Ref{LicenseID: customers.Unwrap(q.Find)}}); err == nil { // most texts are no id
		page.Licenses = []customers.License{found.License}
		if q.Count {
			page.Totals[found.State] = 1
		}
	}
	return page, nil
}

// export sends nothing until it has all, so that a failure leaves no short file.
func (*Console) export(in *call) error {
	query, err := customers.Decode[customers.Query](in.fields)
	if err != nil {
		return err
	}
	file := bytes.NewBufferString("\uFEFF") // without it, Excel does not take the file for UTF-8
	err = table.Stream(file, table.CSV, exportLayout, func(yield func(customers.License) error) error {
		return eachLicense(in.r.Context(), in.service, query, yield)
	})
	if err != nil {
		return err
	}
	in.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	_, _ = file.WriteTo(in.w) // fails only if the client has left
	return nil
}

func eachLicense(ctx context.Context, s customers.Service, q customers.Query, yield func(customers.License) error) error {
	q.Cursor, q.Limit, q.Count = "", customers.MaxPage, true
	for {
		page, err := search(ctx, s, q)
		if err != nil {
			return err
		}
		if err := checkExportSize(page.Totals, q.State); err != nil {
			return err
		}
		for _, l := range page.Licenses {
			if err := yield(l); err != nil {
				return err
			}
		}
		if page.NextCursor == nil {
			return nil
		}
		q.Cursor, q.Count = *page.NextCursor, false
	}
}

func checkExportSize(totals map[record.State]int, only record.State) error {
	total := 0
	for state, n := range totals {
		if only == "" || state == only {
			total += n
		}
	}
	if total > maxExport {
		return badRequest(fmt.Errorf("an export has at most %d licenses, and this list has %d; narrow it, or use `license list --format csv`", maxExport, total))
	}
	return nil
}

var exportLayout = table.Layout[customers.License]{
	Header: []string{
		"license_id", "name", "email", "state", "plan", "entitlements", "expires_at", "used", "quota", "period",
		"labels", "source", "product", "created_at", "last_used_at", "warnings", "credits", "seats",
	},
	Cells: func(l customers.License) []string {
		quota, _ := l.FullestQuota()
		return []string{
			l.ID, l.Name, l.Email, string(l.State), l.Plan, strings.Join(l.Entitlements, ","), timeCell(l.ExpiresAt),
			quota.Used.String(), quota.Limit.String(), quota.Period,
			strings.Join(l.LabelTexts(), "; "), l.Source, l.Product, timeCell(l.CreatedAt), timeCell(l.LastUsedAt), strings.Join(l.Warnings, "; "),
			l.CreditsText(), l.SeatLimitText(),
		}
	},
}

func timeCell(t *time.Time) string {
	if t == nil {
		return ""
	}
	return table.Time(*t)
}
