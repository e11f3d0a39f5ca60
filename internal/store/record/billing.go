package record

import (
	"cmp"
	"errors"
	"slices"
	"time"
)

// Billing is what Stripe last said of a registry license. A term that the vendor
// sets by hand goes over it, and so outlasts every event.
type Billing struct {
	// These are Stripe's ids. Subscription is "" for a purchase, and Customer for a guest's.
	Customer     string `json:"customer,omitempty"`
	Subscription string `json:"subscription,omitempty"`
	// Payment is the payment intent of a purchase.
	Payment string `json:"payment,omitempty"`
	// Test is set for what was bought in test mode.
	Test bool `json:"test,omitempty"`

	// Status is the subscription's, in Stripe's words.
	Status string `json:"status,omitempty"`
	// Prices are those that gave the entitlements.
	Prices       []Price  `json:"prices,omitempty"`
	Entitlements []string `json:"entitlements,omitempty"`
	CycleDay     int      `json:"cycle_day,omitempty"`
	// MeteredToAdd names the plans whose usage-based prices the subscription has yet to be given.
	MeteredToAdd []string `json:"metered_to_add,omitempty"`
	// RenewsAt is the end of the subscription's present period.
	RenewsAt  time.Time `json:"renews_at,omitzero"`
	TrialEnds time.Time `json:"trial_ends_at,omitzero"`
	// Ends is the license's expiry. It is zero until a subscription is canceled, so no outage can end one.
	Ends  time.Time `json:"ends_at,omitzero"`
	Owing Debt      `json:"owing,omitzero"`
	// GraceEnds is set while a payment has failed, and the license is still served.
	GraceEnds time.Time `json:"grace_ends_at,omitzero"`
	Holds     []Hold    `json:"holds,omitempty"`

	// Checkout is the SHA-256, in hex, of the id of the Checkout that has made a purchase's license.
	Checkout string `json:"checkout_sha256,omitempty"`
	// Claimed is set once the buyer has come back from Checkout.
	Claimed bool `json:"claimed,omitempty"`
}

// A Price is one of Stripe's, with the name under which the configuration had it. That
// is kept since Stripe can move a lookup key away from a price that subscribers still pay.
type Price struct {
	ID           string   `json:"id"`
	Name         string   `json:"name"`
	Entitlements []string `json:"entitlements,omitempty"`
}

// A Debt is the unpaid invoices in a row: the id of the latest, and when the first was due.
type Debt struct {
	Invoice string    `json:"invoice,omitempty"`
	Since   time.Time `json:"since,omitzero"`
}

// A Hold suspends a license for a reason that lies with its payment.
type Hold struct {
	Reason HoldReason `json:"reason"`
	// Ref tells it from another with the same reason.
	Ref string `json:"ref,omitempty"`
	// Period is the start of the subscription's period that a refund was for.
	Period time.Time `json:"period,omitzero"`
	// Waived is set once the vendor has resumed the license in spite of it.
	Waived bool `json:"waived,omitempty"`
}

// A HoldReason is why a license is on hold.
type HoldReason string

// The reasons.
const (
	Unpaid     HoldReason = "unpaid"
	Paused     HoldReason = "paused"
	Refunded   HoldReason = "refunded"
	Disputed   HoldReason = "disputed"
	OtherPrice HoldReason = "other_price"
	TestMode   HoldReason = "test_mode"
)

// Explain returns, for the customer, what has happened and what to do about it.
func (r HoldReason) Explain() (what, advice string) {
	switch r {
	case Unpaid:
		return "a payment has failed", "update your payment method"
	case Paused:
		return "the subscription is paused", "add a payment method or ask the vendor to resume it"
	case Refunded:
		return "the payment was refunded", "buy again or ask the vendor"
	case Disputed:
		return "a payment is disputed", "withdraw the dispute with your bank or ask the vendor"
	case OtherPrice:
		return "the subscription's plan does not include this service", "change your plan"
	case TestMode:
		return "it was bought with a test payment", "buy it with a real one"
	}
	return "its payment is not in order", "ask the vendor"
}

// Hold returns the first reason that has not been waived, or "". b may be nil.
func (b *Billing) Hold() HoldReason {
	if b == nil {
		return ""
	}
	for _, hold := range b.Holds {
		if !hold.Waived {
			return hold.Reason
		}
	}
	return ""
}

// Suspended reports whether the vendor has suspended the license, or it is on hold.
func (r *Record) Suspended() bool { return r.Suspension != nil || r.Billing.Hold() != "" }

// WaiveHolds has the license served in spite of its present holds.
func (r *Record) WaiveHolds() {
	if r.Billing.Hold() == "" {
		return
	}
	waived := *r.Billing
	waived.Holds = slices.Clone(waived.Holds)
	for i := range waived.Holds {
		waived.Holds[i].Waived = true
	}
	r.Billing = &waived
}

// These start the line that a [Summary]'s text has for a license that Stripe has sold.
// No name or label can forge it, since those hold no control characters.
const (
	BilledLine     = "\n\tstripe "
	BilledTestLine = BilledLine + "test "
)

func (b *Billing) summaryLine() string {
	if b == nil {
		return ""
	}
	line := BilledLine
	if b.Test {
		line = BilledTestLine
	}
	return line + b.Customer + " " + b.Subscription + " " + b.Payment
}

// MaxHolds bounds the holds of a license, and its prices.
const MaxHolds = 100

func (r *Record) checkBilling() error {
	b := r.Billing
	switch {
	case b == nil:
		return nil
	case r.Product == "":
		return errors.New("billing: only a registry license has it")
	case len(b.Holds) > MaxHolds || len(b.Prices) > MaxHolds:
		return errors.New("billing: it has too many holds or prices")
	case b.CycleDay < 0 || b.CycleDay > 31:
		return errors.New("billing: want a cycle_day from 1 to 31")
	}
	return cmp.Or(CheckEntitlements(b.Entitlements), checkText("billing", b.Customer+b.Subscription+b.Payment+b.Status+b.Checkout, 4*MaxName))
}
