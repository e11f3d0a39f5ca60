package vault

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const (
	// callTimeout bounds a call to a provider, which outlives a client that hangs up.
	callTimeout = 30 * time.Minute
	// clientTimeout bounds the wait for a request's body, and for each part of the response to be read.
	clientTimeout = time.Minute
	// unbilledWithin is how soon a connection must break for the call to count as unbilled.
	unbilledWithin = 2 * time.Second
	// maxKeyAttempts is how many keys one call tries, if the provider refuses them.
	maxKeyAttempts = 3
)

func (v *Vault) serveCall(w http.ResponseWriter, r *http.Request) {
	v.calls.Add(1)
	defer v.calls.Done()
	if refusal := v.call(w, r); refusal != nil {
		provider, _ := llm.Guess(r)
		provider.WriteError(w, refusal)
	}
}

// call authenticates, prices, reserves, sends, relays and settles, in that order.
func (v *Vault) call(w http.ResponseWriter, r *http.Request) *llm.Refusal {
	buyer, err := readBuyer(r.Header)
	if err != nil {
		v.auditLog.alert(audit.Entry{Kind: audit.AuthFailure, License: buyer.License, Detail: err.Error()})
		return &llm.Refusal{Status: http.StatusForbidden, Code: "FEATURE_DISABLED", Message: err.Error(), Final: true}
	}
	if r.Header.Get("X-License-Query") == "budget" {
		return v.serveBudgets(w, r, buyer)
	}
	body := &reservedBody{from: r.Body, limiter: v.limiter, license: buyer.License, reserved: min(max(r.ContentLength, 0), llm.MaxBody)}
	if wait := v.limiter.admit(buyer.License, body.reserved, time.Now()); wait > 0 {
		return licenseThrottled(wait)
	}
	defer body.release()
	call, refusal := v.prepare(w, r, body)
	if refusal != nil {
		return refusal
	}
	if call.Model == "" { // a list of models is free, whatever the response
		v.limiter.recordUnbilled(buyer.License, time.Now())
	}
	hold, err := v.books.Reserve(r.Context(), buyer, call.MaxCost)
	if err != nil {
		return v.spendRefusal(buyer, call.MaxCost, err)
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
	s.relay(w, resp)
	return nil
}

func licenseThrottled(wait time.Duration) *llm.Refusal {
	return &llm.Refusal{
		Status: http.StatusTooManyRequests, Code: "RATE_LIMITED", RetryAfter: wait,
		Message: "this license has made too many failed or free calls, or has too many large ones under way; try again later",
	}
}

func (v *Vault) prepare(w http.ResponseWriter, r *http.Request, from io.Reader) (*llm.Call, *llm.Refusal) {
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(clientTimeout)) // never fails on a socket
	body, err := io.ReadAll(io.LimitReader(from, llm.MaxBody+1))
	if errors.Is(err, errBufferFull) {
		return nil, licenseThrottled(time.Second)
	} else if err != nil {
		return nil, &llm.Refusal{Status: http.StatusBadRequest, Code: "BAD_REQUEST", Final: true, Message: "send the whole body within a minute"}
	}
	_ = control.SetReadDeadline(time.Time{})
	call, err := llm.Prepare(r, body, *v.prices.Load())
	if refusal, ok := errors.AsType[*llm.Refusal](err); ok {
		return nil, refusal
	} else if err != nil {
		return nil, unavailable("the call cannot be priced")
	}
	return call, nil
}

func unavailable(what string) *llm.Refusal {
	return &llm.Refusal{Status: http.StatusServiceUnavailable, Code: "VALIDATION_ERROR", Message: what + "; this is no fault of your key", RetryAfter: 5 * time.Second}
}

func (v *Vault) spendRefusal(buyer books.Buyer, maxCost usd.Amount, err error) *llm.Refusal {
	entry := audit.Entry{Kind: audit.Anomaly, Sponsor: buyer.Sponsor, License: buyer.License}
	e, spent := errors.AsType[*books.Exhausted](err)
	switch {
	case spent:
		entry.Detail = "a request after exhaustion was rejected"
		if !e.BlockedByHolds && v.config.Rules.AfterExhaustion {
			v.auditLog.alert(entry)
		}
		return exhaustedRefusal(e, maxCost)
	case errors.Is(err, books.ErrUnknownSponsor):
		entry.Kind, entry.Detail = audit.AuthFailure, "the gateway named an unknown sponsor"
		v.auditLog.alert(entry)
		return unavailable("the vendor has not set this service up")
	case errors.Is(err, books.ErrPaused):
		refusal := unavailable("the vendor has paused this service")
		refusal.Final = true
		refusal.RetryAfter = 0
		return refusal
	case !errors.Is(err, context.Canceled):
		v.auditLog.alert(audit.Entry{Kind: audit.Anomaly, Detail: "spend cannot be counted: " + err.Error()})
	}
	return unavailable("the call cannot be counted at the moment")
}

// A reservedCall is a call whose maximum cost has been reserved.
type reservedCall struct {
	*Vault
	buyer books.Buyer
	call  *llm.Call
	key   string
	// tried are the keys that cannot serve this call.
	tried []string
	// cost is nil until the provider may have billed the call.
	cost     *llm.CostReader
	complete bool
}

func (s *reservedCall) entry(kind, detail string) audit.Entry {
	return audit.Entry{Kind: kind, Sponsor: s.buyer.Sponsor, License: s.buyer.License, Key: s.key, Detail: detail}
}

func (s *reservedCall) send(ctx context.Context) (*http.Response, *llm.Refusal) {
	for range maxKeyAttempts {
		if refusal := s.pickKey(); refusal != nil {
			return nil, refusal
		}
		start := time.Now()
		resp, err := s.ring.Do(ctx, s.key, s.call)
		mayBeBilled := !errors.Is(err, keyring.ErrNotSent) && !errors.Is(err, keyring.ErrRedirect)
		switch {
		case err == nil:
			s.cost = s.call.NewCostReader(resp.StatusCode)
			switch {
			case s.call.Model == "" || !s.cost.Free():
			case resp.StatusCode >= http.StatusInternalServerError:
				s.limiter.recordProviderError(s.buyer.License, time.Now())
			default:
				s.limiter.recordUnbilled(s.buyer.License, time.Now())
			}
			return resp, nil
		case errors.Is(err, keyring.ErrKeyRefused):
			s.limiter.recordUnbilled(s.buyer.License, time.Now())
			s.tried = append(s.tried, s.key)
			continue
		case errors.Is(err, keyring.ErrUnreadable), mayBeBilled && (time.Since(start) > unbilledWithin || ctx.Err() != nil):
			s.cost = s.call.NewCostReader(http.StatusOK)
		}
		s.config.Log.Warn("a call to the provider failed", zap.String("key", s.key), zap.Error(err))
		refusal := unavailable("the provider gave no answer")
		refusal.Status, refusal.RetryAfter = http.StatusBadGateway, 0
		return nil, refusal
	}
	return nil, unavailable("the provider refused the vendor's keys")
}

func (s *reservedCall) pickKey() *llm.Refusal {
	busy := &llm.Refusal{Status: http.StatusTooManyRequests, Code: "RATE_LIMITED", Message: "the service is busy; try again shortly"}
	for {
		var err error
		s.key, err = s.ring.Pick(s.buyer.Sponsor, s.call.Provider, s.call.Model, s.tried...)
		switch cooling, ok := errors.AsType[*keyring.CooldownError](err); {
		case ok:
			busy.RetryAfter = cooling.RetryAfter
			return busy
		case err != nil && busy.RetryAfter > 0:
			return busy
		case err != nil:
			s.auditLog.alert(audit.Entry{Kind: audit.Anomaly, Sponsor: s.buyer.Sponsor, Detail: "the sponsor has no usable key for " + string(s.call.Provider)})
			return unavailable("the vendor has no working key for " + string(s.call.Provider))
		}
		wait, first := s.detector.Request(s.key, time.Now())
		if first {
			s.auditLog.alert(s.entry(audit.Anomaly, "a key is throttled: too many requests in a minute"))
		}
		if wait <= 0 {
			return nil
		}
		busy.RetryAfter, s.tried = wait, append(s.tried, s.key)
	}
}

// forwardedHeaders leaves out all that describes the sponsor's account.
var forwardedHeaders = []string{"Content-Type", "Retry-After", "Retry-After-Ms", "X-Should-Retry", "Request-Id", "X-Request-Id"}

// relay reads the response to its end even if the client has disconnected, since the usage comes last.
func (s *reservedCall) relay(w http.ResponseWriter, resp *http.Response) {
	for _, name := range forwardedHeaders {
		if values := resp.Header[name]; values != nil {
			w.Header()[name] = values
		}
	}
	w.WriteHeader(resp.StatusCode)
	streamed := strings.Contains(resp.Header.Get("Content-Type"), "event-stream") || strings.Contains(s.call.Target, ":stream")
	control := http.NewResponseController(w)
	buffer := make([]byte, 8<<10)
	var writeErr error
	for {
		n, err := resp.Body.Read(buffer)
		_, _ = s.cost.Write(buffer[:n]) // never fails
		if writeErr == nil && n > 0 {
			_ = control.SetWriteDeadline(time.Now().Add(clientTimeout)) // never fails on a socket
			_, writeErr = w.Write(buffer[:n])
			if writeErr == nil && streamed {
				writeErr = control.Flush()
			}
		}
		if errors.Is(err, io.EOF) {
			s.complete = true
			return
		}
		if err != nil {
			panic(http.ErrAbortHandler) // or the client would take a truncated response for a complete one
		}
	}
}

func (s *reservedCall) settle(hold *books.Hold) {
	if s.cost == nil {
		hold.Settle(0)
		return
	}
	cost, estimated := s.cost.Cost(s.complete)
	hold.Settle(cost)
	used := s.entry(audit.KeyUsed, "")
	used.Model, used.Cost = s.call.Model, cost
	if estimated {
		used.Detail = "estimated"
	}
	s.auditLog.record(used)
	if cost > s.call.MaxCost {
		s.auditLog.alert(s.entry(audit.Anomaly, "a call cost more than was reserved for it; check the price file's max_output"))
	}
	if estimated || !s.detector.Cost(s.key, cost, time.Now()) {
		return
	}
	if paused, _ := s.ring.SetPaused(s.key, true); paused { // a revoked key needs no pause
		s.auditLog.alert(s.entry(audit.Anomaly, "a key is paused: a minute's cost is far above its average; `key resume` ends the pause"))
	}
}
