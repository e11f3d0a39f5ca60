package admin

import (
	"errors"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/report"
)

// StripeCheckPath takes a [StripeCheck], and gives a list of [report.Line].
const StripeCheckPath = "/license/stripe/check"

// A StripeCheck asks to compare what was sent to Stripe with what it has counted.
type StripeCheck struct {
	report.Query
	// LicenseID, if set, selects that license's customer.
	LicenseID string `json:"license_id,omitempty"`
}

func (g Gateway) checkStripe(w http.ResponseWriter, r *http.Request) error {
	in, err := readJSON[StripeCheck](w, r, `{"from":"2026-11-01T00:00:00Z"}`)
	if err != nil {
		return err
	}
	if len(g.Reporters) == 0 {
		return refuse(http.StatusConflict, errors.New("no usage is reported; add `report` to the `stripe` block"))
	}
	if in.LicenseID != "" {
		details, err := g.service(r).Show(r.Context(), customers.Lookup{Ref: customers.Ref{LicenseID: in.LicenseID}})
		if err != nil {
			return refuse(customers.StatusOf(err), err)
		}
		if details.Billing == nil || details.Billing.Customer == "" {
			return refuse(http.StatusConflict, errors.New("that license has no customer in Stripe"))
		}
		in.Customer = details.Billing.Customer
	}
	lines, err := report.Check(r.Context(), g.handle, g.Reporters, in.Query)
	if errors.Is(err, report.ErrRange) {
		return refuse(http.StatusBadRequest, err)
	}
	if err != nil {
		return refuse(http.StatusServiceUnavailable, err)
	}
	return writeJSON(w, lines)
}
