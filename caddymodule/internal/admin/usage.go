package admin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
)

// UsagePath takes [UsageForm]'s fields in the query or as a posted form, which
// keeps them out of the log. It gives one [UsageItem] on each line.
const UsagePath = "/license/usage"

// A UsageItem is a line of a report, or its end. A report is whole only if its
// last item is Done.
type UsageItem struct {
	*usage.Line
	Done     bool     `json:"done,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	Error    string   `json:"error,omitempty"`
	// OnlyDamage says that the report lacks nothing but the rows that Error names.
	OnlyDamage bool `json:"only_damage,omitempty"`
}

func usageFields(o *usage.Options) map[string]*string {
	return map[string]*string{"license_id": &o.License, "meter": &o.Meter, "by": &o.By, "month": &o.Month, "from": &o.From, "to": &o.To}
}

// UsageForm returns the form that asks for a report.
func UsageForm(o usage.Options) url.Values {
	form := url.Values{}
	for name, value := range usageFields(&o) {
		if *value != "" {
			form.Set(name, *value)
		}
	}
	return form
}

func usageQuery(r *http.Request) (usage.Query, error) {
	malformed := errors.New("the parameters are license_id, meter, by, month, from and to, in the query or a posted form; give each at most once, with a value")
	if r.ParseForm() != nil || r.ContentLength != 0 && len(r.PostForm) == 0 {
		return usage.Query{}, malformed
	}
	var o usage.Options
	fields := usageFields(&o)
	for name, values := range r.Form {
		if fields[name] == nil || len(values) != 1 || values[0] == "" {
			return usage.Query{}, malformed
		}
		*fields[name] = values[0]
	}
	return o.Parse()
}

func (g Gateway) usage(w http.ResponseWriter, r *http.Request) error {
	query, err := usageQuery(r)
	if err != nil {
		return refuse(http.StatusBadRequest, err)
	}
	source, err := g.handle.Usage(query.Licenses()...)
	if err != nil {
		return refuse(http.StatusServiceUnavailable, fmt.Errorf("the latest usage cannot be stored, so a report would lack it: %w", err))
	}
	query, err = query.Resolve(r.Context(), source.Ledger)
	if err != nil {
		return refuse(http.StatusServiceUnavailable, fmt.Errorf("usage cannot be read: %w", err))
	}
	return writeLines(w, func(emit func(UsageItem) error) UsageItem {
		bill := g.service(r).NewBill(r.Context(), func(line *usage.Line) error { return emit(UsageItem{Line: line}) })
		warnings, err := source.Report(r.Context(), query, func(line usage.Line) error { return bill.Add(r.Context(), line) })
		err = cmp.Or(bill.Flush(r.Context()), err)
		warnings = append(warnings, bill.Warnings()...)
		last := UsageItem{Done: err == nil, Warnings: warnings}
		if err != nil {
			last.Error = err.Error()
			_, last.OnlyDamage = errors.AsType[*usage.DamageError](err)
		}
		return last
	})
}
