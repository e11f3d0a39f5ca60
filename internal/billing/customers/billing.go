package customers

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Billing is what Stripe last said of a license that it has sold.
type Billing struct {
	// These are Stripe's ids. A purchase has a Payment in place of a Subscription.
	Customer     string `json:"customer"`
	Subscription string `json:"subscription"`
	Payment      string `json:"payment"`
	Test         bool   `json:"test"`
	// Status is the subscription's, in Stripe's words.
	Status       string   `json:"status"`
	Entitlements []string `json:"entitlements"`
	// RenewsAt is nil for a subscription that ends first.
	RenewsAt    *time.Time `json:"renews_at"`
	TrialEndsAt *time.Time `json:"trial_ends_at"`
	EndsAt      *time.Time `json:"ends_at"`
	GraceEndsAt *time.Time `json:"grace_ends_at"`
	// Hold is why the license is suspended, or "".
	Hold record.HoldReason `json:"hold"`
	// Problem tells the customer what is wrong and what to do, or is "".
	Problem string `json:"problem"`
}

func describeBilling(r *record.Record, now time.Time) *Billing {
	b := r.Billing
	if b == nil {
		return nil
	}
	out := &Billing{
		Customer: b.Customer, Subscription: b.Subscription, Payment: b.Payment, Test: b.Test, Status: b.Status,
		Entitlements: append([]string{}, b.Entitlements...), Hold: b.Hold(),
		TrialEndsAt: timeOrNil(b.TrialEnds), EndsAt: timeOrNil(b.Ends), GraceEndsAt: timeOrNil(b.GraceEnds),
	}
	if b.Ends.IsZero() || b.Ends.After(b.RenewsAt) {
		out.RenewsAt = timeOrNil(b.RenewsAt)
	}
	switch {
	case out.Hold != "":
		what, advice := out.Hold.Explain()
		out.Problem = "Your license is suspended, since " + what + ". Please " + advice + "."
	case r.Expires == nil && !b.Ends.IsZero() && !now.Before(b.Ends):
		out.Problem = "Your subscription has ended. Subscribe again to go on."
	case !b.GraceEnds.IsZero():
		out.Problem = "A payment has failed. Please update your payment method before " + b.GraceEnds.Format("2 January 2006, 15:04 MST") + ", or your keys will stop working."
	}
	return out
}

// overruled names the terms that were set by hand, and hide what Stripe says.
func overruled(r *record.Record) (warnings []string) {
	b := cmp.Or(r.Billing, &record.Billing{})
	if b.Subscription == "" {
		return nil
	}
	if r.Entitlements != nil && !slices.Equal(sorted(verify.NewEntitlements(b.Entitlements...)), sorted(r.License().Entitlements)) {
		warnings = append(warnings, "the entitlements were set by hand, so a change of plan at Stripe has no effect; unset them to follow the subscription again")
	}
	if r.Expires != nil {
		warnings = append(warnings, "the expiry was set by hand, so it holds whether the subscription renews or ends; unset it to follow the subscription again")
	}
	return warnings
}
