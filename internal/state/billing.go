package state

import (
	"context"
	"time"
)

// A Biller keeps licenses in step with a payment provider. Each configuration has its own.
type Biller interface {
	// Run works until ctx ends. It is called once the last configuration's billers have returned.
	Run(ctx context.Context, h *Handle)
	// Status calls no server.
	Status() BillingStatus
}

// BillingStatus is how one `stripe` block has fared on this node, since its last reload.
type BillingStatus struct {
	Product string `json:"product"`
	// Mode is "live" or "test".
	Mode string `json:"mode"`
	// Reconciled is when all subscriptions were last compared, and LastEvent when a webhook was last taken.
	Reconciled time.Time `json:"reconciled_at,omitzero"`
	LastEvent  time.Time `json:"last_event_at,omitzero"`
	// Failing counts the subscriptions and payments that wait for another try.
	Failing int `json:"failing"`
	// LastError is "" once a comparison has succeeded and nothing is failing.
	LastError string `json:"last_error,omitempty"`
	// Reports has one entry for each `report`.
	Reports []ReportStatus `json:"reports,omitempty"`
}

func (h *Handle) billingStatus() (all []BillingStatus) {
	for _, biller := range h.Billers() {
		all = append(all, biller.Status())
	}
	return all
}
