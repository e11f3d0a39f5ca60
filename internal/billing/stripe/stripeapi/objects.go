package stripeapi

import (
	"encoding/json"
	"time"
)

// A Time is in Unix seconds, and 0 where Stripe has sent none.
type Time int64

// lastTime is the last that a record can hold.
const lastTime = 253402300799

// UnmarshalJSON implements [json.Unmarshaler]. It leaves out a time in text, which only a thin event has.
func (t *Time) UnmarshalJSON(text []byte) error {
	if text[0] == '"' {
		return nil
	}
	return json.Unmarshal(text, (*int64)(t))
}

// UTC returns the zero time for none.
func (t Time) UTC() time.Time {
	if t <= 0 {
		return time.Time{}
	}
	return time.Unix(int64(min(t, lastTime)), 0).UTC()
}

// A Ref is a field that has another object's id, or that whole object if it was expanded.
type Ref[T identified] struct {
	ID string
	// Object is nil unless it was expanded.
	Object *T
}

// UnmarshalJSON implements [json.Unmarshaler].
func (r *Ref[T]) UnmarshalJSON(text []byte) error {
	if text[0] != '{' {
		return json.Unmarshal(text, &r.ID)
	}
	r.Object = new(T)
	err := json.Unmarshal(text, r.Object)
	r.ID = (*r.Object).id()
	return err
}

// A Customer has only its id once it is deleted.
type Customer struct {
	Object
	Contact
}

// A Contact is what a buyer has typed.
type Contact struct {
	Email string `json:"email"`
	Name  string `json:"name"`
}

// A Price is what a subscription or a purchase is for.
type Price struct {
	Object
	LookupKey string            `json:"lookup_key"`
	Metadata  map[string]string `json:"metadata"`
	Recurring struct {
		// Meter is "" unless the price is usage-based.
		Meter string `json:"meter"`
	} `json:"recurring"`
}

// The statuses of a subscription.
const (
	Trialing          = "trialing"
	Active            = "active"
	PastDue           = "past_due"
	Incomplete        = "incomplete"
	Unpaid            = "unpaid"
	Paused            = "paused"
	Canceled          = "canceled"
	IncompleteExpired = "incomplete_expired"
)

// A Subscription comes with its customer and its latest invoice.
type Subscription struct {
	Object
	Livemode           bool                   `json:"livemode"`
	Created            Time                   `json:"created"`
	Status             string                 `json:"status"`
	Customer           Ref[Customer]          `json:"customer"`
	Items              List[SubscriptionItem] `json:"items"`
	LatestInvoice      Ref[Invoice]           `json:"latest_invoice"`
	BillingCycleAnchor Time                   `json:"billing_cycle_anchor"`
	TrialEnd           Time                   `json:"trial_end"`
	CancelAt           Time                   `json:"cancel_at"`
	CancelAtPeriodEnd  bool                   `json:"cancel_at_period_end"`
	EndedAt            Time                   `json:"ended_at"`
	// PauseCollection is nil unless the vendor has stopped collecting payments.
	PauseCollection *struct{} `json:"pause_collection"`
}

// A SubscriptionItem is one price of a subscription.
type SubscriptionItem struct {
	Object
	Created            Time  `json:"created"`
	Price              Price `json:"price"`
	CurrentPeriodStart Time  `json:"current_period_start"`
	CurrentPeriodEnd   Time  `json:"current_period_end"`
}

// The statuses of an invoice that mean something here.
const (
	InvoiceDraft         = "draft"
	InvoiceOpen          = "open"
	InvoicePaid          = "paid"
	InvoiceVoid          = "void"
	InvoiceUncollectible = "uncollectible"
)

// The billing reasons of a subscription's first invoice, and of one for the usage so far.
const (
	FirstInvoice     = "subscription_create"
	ThresholdInvoice = "subscription_threshold"
)

// An Invoice has only the first page of its lines.
type Invoice struct {
	Object
	Created       Time              `json:"created"`
	Status        string            `json:"status"`
	BillingReason string            `json:"billing_reason"`
	DueDate       Time              `json:"due_date"`
	Lines         List[InvoiceLine] `json:"lines"`
	AmountDue     int64             `json:"amount_due"`
	// These are the customer's. One that is negative is in their favor.
	StartingBalance int64 `json:"starting_balance"`
	EndingBalance   int64 `json:"ending_balance"`
	Parent          struct {
		SubscriptionDetails struct {
			Subscription Ref[Object] `json:"subscription"`
		} `json:"subscription_details"`
	} `json:"parent"`
	StatusTransitions struct {
		FinalizedAt Time `json:"finalized_at"`
	} `json:"status_transitions"`
}

// Subscription returns the id of the subscription that the invoice is for, or "".
func (i *Invoice) Subscription() string { return i.Parent.SubscriptionDetails.Subscription.ID }

// FromBalance returns what has been paid with the customer's balance, besides AmountDue.
func (i *Invoice) FromBalance() int64 { return max(min(i.EndingBalance, 0)-i.StartingBalance, 0) }

// An InvoiceLine is one price of an invoice, for one period.
type InvoiceLine struct {
	Object
	Amount   int64 `json:"amount"`
	Quantity int64 `json:"quantity"`
	Period   struct {
		Start Time `json:"start"`
	} `json:"period"`
	Pricing struct {
		PriceDetails struct {
			Price Ref[Price] `json:"price"`
		} `json:"price_details"`
	} `json:"pricing"`
	Parent struct {
		InvoiceItem      lineOrigin  `json:"invoice_item_details"`
		SubscriptionItem *lineOrigin `json:"subscription_item_details"`
	} `json:"parent"`
}

type lineOrigin struct {
	Proration bool `json:"proration"`
}

// Prorated reports whether the line is for part of a period, after a change of plan.
func (l *InvoiceLine) Prorated() bool {
	return l.Parent.InvoiceItem.Proration || l.Parent.SubscriptionItem != nil && l.Parent.SubscriptionItem.Proration
}

// ForPeriod reports whether the line is for a whole period of a subscription.
func (l *InvoiceLine) ForPeriod() bool { return l.Parent.SubscriptionItem != nil && !l.Prorated() }

// An InvoicePayment ties a payment intent to its invoice.
type InvoicePayment struct {
	Object
	Invoice Ref[Object] `json:"invoice"`
}

// The modes of a Checkout that sell something.
const (
	PaymentMode      = "payment"
	SubscriptionMode = "subscription"
)

// A Checkout is a Checkout Session. Its id is a credential.
type Checkout struct {
	Object
	Livemode bool   `json:"livemode"`
	Created  Time   `json:"created"`
	Mode     string `json:"mode"`
	// Status is open, complete or expired.
	Status string `json:"status"`
	// PaymentStatus is paid, unpaid or no_payment_required.
	PaymentStatus     string      `json:"payment_status"`
	ClientReferenceID string      `json:"client_reference_id"`
	Customer          Ref[Object] `json:"customer"`
	CustomerDetails   Contact     `json:"customer_details"`
	Subscription      Ref[Object] `json:"subscription"`
	PaymentIntent     Ref[Object] `json:"payment_intent"`
}

// Complete reports whether the buyer has finished. The payment may still be under way.
func (c *Checkout) Complete() bool { return c.Status == "complete" }

// Expired reports whether the buyer can no longer finish.
func (c *Checkout) Expired() bool { return c.Status == "expired" }

// Paid reports whether the buyer has finished, and owes nothing.
func (c *Checkout) Paid() bool {
	return c.Complete() && (c.PaymentStatus == "paid" || c.PaymentStatus == "no_payment_required")
}

// A LineItem is one price of a Checkout.
type LineItem struct {
	Object
	Price    Price `json:"price"`
	Quantity int64 `json:"quantity"`
}

// A PaymentIntent is one payment, with all its attempts.
type PaymentIntent struct {
	Object
	Status string `json:"status"`
}

// Failed reports whether a payment that was under way has come to nothing.
func (p *PaymentIntent) Failed() bool {
	return p.Status == "requires_payment_method" || p.Status == "canceled"
}

// A Charge is one attempt at a payment.
type Charge struct {
	Object
	Created        Time  `json:"created"`
	Amount         int64 `json:"amount"`
	AmountRefunded int64 `json:"amount_refunded"`
	// Refunded is set only after a refund in full.
	Refunded      bool        `json:"refunded"`
	PaymentIntent Ref[Object] `json:"payment_intent"`
}

// A Dispute is a buyer's objection to a charge, made to their bank.
type Dispute struct {
	Object
	Status        string      `json:"status"`
	PaymentIntent Ref[Object] `json:"payment_intent"`
}

// Dismissed reports whether the dispute is over, and the vendor has kept the money.
func (d *Dispute) Dismissed() bool {
	return d.Status == "won" || d.Status == "warning_closed" || d.Status == "prevented"
}
