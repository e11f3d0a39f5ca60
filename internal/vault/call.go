package vault

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const (
	// callTimeout bounds a call to a provider, which outlives a client that hangs up.
	callTimeout = 30 * time.Minute
	// clientTimeout bounds the wait for a request's body, and for each part of the response to be read.
	clientTimeout = time.Minute
)

func (v *Vault) serveCall(w http.ResponseWriter, r *http.Request) {
	v.calls.Add(1)
	defer v.calls.Done()
	if r.Header.Get(vaultapi.QueryHeader) == vaultapi.HealthQuery {
		answerQuery(w, vaultapi.HealthQuery, v.health(r.Context(), vaultapi.ReadNamed(r.Header)))
	} else if refusal := v.call(w, r); refusal != nil {
		provider, _ := llm.Guess(r)
		provider.WriteError(w, refusal)
	}
}

// call authenticates, prices, reserves, sends, relays and settles, in that order.
func (v *Vault) call(w http.ResponseWriter, r *http.Request) *llm.Refusal {
	terms, err := readTerms(r.Header)
	if err != nil {
		v.auditLog.alert(audit.Entry{Kind: audit.AuthFailure, License: terms.License, Detail: err.Error()})
		return &llm.Refusal{Status: http.StatusForbidden, Code: "FEATURE_DISABLED", Message: err.Error(), Final: true}
	}
	buyer := v.buyer(&terms)
	if r.Header.Get(vaultapi.QueryHeader) == vaultapi.BudgetQuery {
		return v.serveSpend(w, r, buyer)
	}
	body := &reservedBody{from: r.Body, limiter: v.limiter, license: buyer.License, reserved: min(max(r.ContentLength, 0), llm.MaxBody)}
	if wait := v.limiter.admit(buyer.License, body.reserved, time.Now()); wait > 0 {
		return licenseThrottled(wait)
	}
	defer body.release()
	call, refusal := v.prepare(w, r, body, &terms)
	if refusal != nil {
		return refusal
	}
	if call.Free {
		if wait := v.limiter.admitFree(buyer.License, time.Now()); wait > 0 {
			return licenseThrottled(wait)
		}
	}
	hold, err := v.books.Reserve(r.Context(), buyer, books.Quote{Model: call.Model, MaxCost: call.MaxCost, Lower: call.Lower})
	if err != nil {
		return v.spendRefusal(buyer, err)
	}
	s := &reservedCall{Vault: v, buyer: buyer, call: call}
	defer s.settle(hold)

	ctx, cancel := context.WithTimeout(v.ctx, callTimeout)
	defer cancel()
	resp, refusal := s.send(ctx)
	if refusal != nil {
		return refusal
	}
	defer resp.Body.Close()
	return s.relay(w, resp)
}

func (v *Vault) prepare(w http.ResponseWriter, r *http.Request, from io.Reader, terms *vaultapi.Terms) (*llm.Call, *llm.Refusal) {
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(clientTimeout)) // never fails on a socket
	body, err := io.ReadAll(io.LimitReader(from, llm.MaxBody+1))
	if errors.Is(err, errBufferFull) {
		return nil, licenseThrottled(time.Second)
	} else if err != nil {
		return nil, &llm.Refusal{Status: http.StatusBadRequest, Code: "BAD_REQUEST", Final: true, Message: "send the whole body within a minute"}
	}
	_ = control.SetReadDeadline(time.Time{})
	call, err := llm.Prepare(r, body, llm.Offer{Prices: *v.prices.Load(), Rules: v.rules.current(), Allows: terms.Allows})
	if refusal, ok := errors.AsType[*llm.Refusal](err); ok {
		v.refusals.count(refusal, terms.License, time.Now())
		return nil, refusal
	} else if err != nil {
		return nil, unavailable("the call cannot be priced")
	}
	return call, nil
}

func licenseThrottled(wait time.Duration) *llm.Refusal {
	return &llm.Refusal{
		Status: http.StatusTooManyRequests, Code: "RATE_LIMITED", RetryAfter: wait,
		Message: "this license has made too many failed or free calls, or has too many large ones under way; try again later",
	}
}

func unavailable(what string) *llm.Refusal {
	return &llm.Refusal{Status: http.StatusServiceUnavailable, Code: "VALIDATION_ERROR", Message: what + "; this is no fault of your key", RetryAfter: 5 * time.Second}
}

// paused is for what only the vendor can end.
func paused(what string) *llm.Refusal {
	refusal := unavailable(what)
	refusal.Final = true
	refusal.RetryAfter = 0
	return refusal
}
