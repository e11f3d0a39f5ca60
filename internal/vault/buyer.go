package vault

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/policy"
)

// readTerms reads the headers that only the gateway can set.
func readTerms(h http.Header) (vaultapi.Terms, error) {
	t, termsErr := vaultapi.ReadTerms(h)
	var err error
	if t.License, err = revocation.ParseID(cmp.Or(t.License, h.Get("X-License-Id"))); err != nil {
		return t, errors.New("the call names no license; the route to the vault must pass a license block")
	}
	t.Meter = cmp.Or(t.Meter, "default")
	switch {
	case termsErr != nil:
		return t, termsErr
	case t.Sponsor == "":
		return t, errors.New("the license has no sponsor; the vendor must give its block or plan one")
	case len(t.Meter) > 64 || strings.Contains(t.Meter, " "):
		return t, errors.New("the meter's name cannot be read")
	}
	return t, nil
}

// buyer leaves a sponsor that it does not know as it is named, for the books to refuse.
func (v *Vault) buyer(t *vaultapi.Terms) books.Buyer {
	id, _ := v.books.Resolve(t.Sponsor)
	b := books.Buyer{Sponsor: cmp.Or(id, t.Sponsor), License: t.License, Meter: t.Meter, Markup: t.Markup}
	for _, budget := range t.Budgets {
		budget.Kind = policy.Quota
		b.Budgets = append(b.Budgets, budget)
	}
	return b
}

// serveSpend answers for the gateway's usage endpoint, its pages and its commands.
func (v *Vault) serveSpend(w http.ResponseWriter, r *http.Request, buyer books.Buyer) *llm.Refusal {
	statuses, month, err := v.books.BudgetStatus(r.Context(), buyer)
	if err != nil {
		return v.spendRefusal(buyer, err)
	}
	spend := vaultapi.Spend{Limits: make([]vaultapi.Budget, len(statuses)), Month: &month}
	sponsor, err := v.books.Show(r.Context(), buyer.Sponsor)
	spend.Unavailable = err != nil || v.sponsorHealth(sponsor).State != books.StateActive
	spend.Paused = v.ring.IsPaused(buyer.Sponsor, buyer.License)
	for i, s := range statuses {
		spend.Limits[i] = vaultapi.Budget{
			Kind: "budget", Period: s.Period.String(),
			Limit: usd.Amount(s.Max), Used: usd.Amount(s.Used), Held: usd.Amount(s.Held), Remaining: usd.Amount(s.Remaining),
		}
		if !s.Reset.IsZero() {
			spend.Limits[i].ResetsAt = &s.Reset
		}
	}
	answerQuery(w, vaultapi.BudgetQuery, spend)
	return nil
}

func answerQuery[Answer vaultapi.Spend | vaultapi.Health](w http.ResponseWriter, query string, answer Answer) {
	w.Header().Set(vaultapi.AnswerHeader, query)
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(answer) // fails only if the gateway has disconnected
}

// spendRefusal explains an error of the books to the customer, and to the operator.
func (v *Vault) spendRefusal(buyer books.Buyer, err error) *llm.Refusal {
	entry := audit.Entry{Kind: audit.Anomaly, Sponsor: buyer.Sponsor, License: buyer.License}
	e, spent := errors.AsType[*books.Exhausted](err)
	switch {
	case spent:
		entry.Detail = "a request after exhaustion was rejected"
		if !e.BlockedByHolds && v.config.Rules.AfterExhaustion {
			v.auditLog.alert(entry)
		}
		return exhaustedRefusal(e)
	case errors.Is(err, books.ErrUnknownSponsor):
		entry.Kind, entry.Detail = audit.AuthFailure, "the gateway named an unknown sponsor"
		v.auditLog.alert(entry)
		return unavailable("the vendor has not set this service up")
	case errors.Is(err, books.ErrPaused):
		return paused("the vendor has paused this service")
	case !errors.Is(err, context.Canceled):
		v.auditLog.alert(audit.Entry{Kind: audit.Anomaly, Detail: "spend cannot be counted: " + err.Error()})
	}
	return unavailable("the call cannot be counted at the moment")
}

func exhaustedRefusal(e *books.Exhausted) *llm.Refusal {
	r := &llm.Refusal{Status: http.StatusPaymentRequired, Code: "BUDGET_EXHAUSTED", Final: true}
	switch {
	case e.OfSponsor: // the sponsor's amounts are not shown to the customer
		r.Message = "the vendor's funds for this service do not cover this call"
	case e.Period == policy.Total:
		r.Message = fmt.Sprintf("the budget of $%s in total has $%s left, and this call can cost $%s", e.Limit, e.Remaining, e.Needed)
	default:
		r.Message = fmt.Sprintf("the budget of $%s per %s has $%s left, and this call can cost $%s", e.Limit, e.Period, e.Remaining, e.Needed)
	}
	const smaller = "; send less or allow fewer output tokens, or "
	switch {
	case e.BlockedByHolds:
		r.Message += "; try again when the calls under way have ended"
		r.RetryAfter = time.Second
	case !e.Reset.IsZero():
		r.Message += smaller + "wait until it resets at " + e.Reset.UTC().Format(time.RFC3339)
		r.RetryAfter = time.Until(e.Reset)
	default:
		r.Message += smaller + "ask the vendor for more"
	}
	return r
}
