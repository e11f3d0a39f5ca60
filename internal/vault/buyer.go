package vault

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/policy"
)

// readBuyer reads the headers that only the gateway can set.
func readBuyer(h http.Header) (b books.Buyer, err error) {
	if b.License, err = revocation.ParseID(cmp.Or(h.Get("X-License-Payer"), h.Get("X-License-Id"))); err != nil {
		return b, errors.New("the call names no license; the route to the vault must pass a license block")
	}
	sponsor, err := uuid.Parse(h.Get("X-License-Sponsor"))
	if err != nil {
		return b, errors.New("the license has no sponsor; the vendor must give its block or plan a sponsor's id")
	}
	b.Sponsor = sponsor.String()
	b.Meter = cmp.Or(h.Get("X-License-Meter"), "default")
	if len(b.Meter) > 64 || strings.Contains(b.Meter, " ") {
		return b, errors.New("the meter's name cannot be read")
	}
	for text := range strings.FieldsFuncSeq(h.Get("X-License-Budget"), func(r rune) bool { return r == ',' }) {
		dollars, name, _ := strings.Cut(strings.TrimSpace(text), " ")
		amount, amountErr := usd.Parse(dollars)
		period, periodErr := policy.ParsePeriod(name)
		if amountErr != nil || periodErr != nil {
			return b, errors.New("the license's budget cannot be read")
		}
		b.Budgets = b.Budgets.And(policy.Limits{{Kind: policy.Quota, Max: int64(amount), Period: period}})
	}
	return b, nil
}

type budgetUsage struct {
	Kind      string     `json:"kind"`
	Period    string     `json:"period"`
	Limit     usd.Amount `json:"limit"`
	Used      usd.Amount `json:"used"`
	Held      usd.Amount `json:"held"`
	Remaining usd.Amount `json:"remaining"`
	ResetsAt  *time.Time `json:"resets_at"`
}

// serveBudgets answers for the gateway's usage endpoint.
func (v *Vault) serveBudgets(w http.ResponseWriter, r *http.Request, buyer books.Buyer) *llm.Refusal {
	statuses, err := v.books.BudgetStatus(r.Context(), buyer)
	if err != nil {
		return v.spendRefusal(buyer, 0, err)
	}
	limits := make([]budgetUsage, len(statuses))
	for i, s := range statuses {
		limits[i] = budgetUsage{"budget", s.Period.String(), usd.Amount(s.Max), usd.Amount(s.Used), usd.Amount(s.Held), usd.Amount(s.Remaining), nil}
		if !s.Reset.IsZero() {
			limits[i].ResetsAt = &s.Reset
		}
	}
	w.Header().Set("X-License-Answer", "budget")
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(map[string][]budgetUsage{"limits": limits}) // fails only if the gateway has disconnected
	return nil
}

func exhaustedRefusal(e *books.Exhausted, maxCost usd.Amount) *llm.Refusal {
	r := &llm.Refusal{Status: http.StatusPaymentRequired, Code: "BUDGET_EXHAUSTED", Final: true}
	switch {
	case e.OfSponsor: // the sponsor's amounts are not shown to the customer
		r.Message = "the vendor's funds for this service do not cover this call"
	case e.Period == policy.Total:
		r.Message = fmt.Sprintf("the budget of $%s in total has $%s left, and this call can cost $%s", e.Limit, e.Remaining, maxCost)
	default:
		r.Message = fmt.Sprintf("the budget of $%s per %s has $%s left, and this call can cost $%s", e.Limit, e.Period, e.Remaining, maxCost)
	}
	switch {
	case e.BlockedByHolds:
		r.Message += "; try again when the calls under way have ended"
		r.RetryAfter = time.Second
	case !e.Reset.IsZero():
		r.Message += "; allow fewer output tokens, or wait until it resets at " + e.Reset.UTC().Format(time.RFC3339)
		r.RetryAfter = time.Until(e.Reset)
	default:
		r.Message += "; allow fewer output tokens, or ask the vendor for more"
	}
	return r
}
