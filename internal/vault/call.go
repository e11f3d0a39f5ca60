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
	// callLimit bounds a call to a provider, which outlives a client that hangs up.
	callLimit = 30 * time.Minute
	// clientWait bounds the wait for a request's body, and for each part of the answer to be taken.
	clientWait = time.Minute
	// unbilledWithin is how soon a connection must break for the provider not to have worked.
	unbilledWithin = 2 * time.Second
	// mostKeys is how many keys one call tries, if the provider refuses them.
	mostKeys = 3
)

func (v *Vault) serveCall(w http.ResponseWriter, r *http.Request) {
	v.calls.Add(1)
	defer v.calls.Done()
	if refusal := v.call(w, r); refusal != nil {
		provider, _ := llm.Guess(r)
		provider.WriteError(w, refusal)
	}
}

// call goes one way: identify, bound, reserve, send, relay, settle.
func (v *Vault) call(w http.ResponseWriter, r *http.Request) *llm.Refusal {
	buyer, err := readBuyer(r.Header)
	if err != nil {
		v.trail.alert(audit.Entry{Kind: audit.AuthFailure, License: buyer.License, Detail: err.Error()})
		return &llm.Refusal{Status: http.StatusForbidden, Code: "FEATURE_DISABLED", Message: err.Error(), Final: true}
	}
	if r.Header.Get("X-License-Query") == "budget" {
		return v.serveBudgets(w, r, buyer)
	}
	body := &bookedBody{from: r.Body, fair: v.fair, license: buyer.License, booked: min(max(r.ContentLength, 0), llm.MaxBody)}
	if wait := v.fair.enter(buyer.License, body.booked, time.Now()); wait > 0 {
		return overShare(wait)
	}
	defer body.leave()
	call, refusal := v.prepare(w, r, body)
	if refusal != nil {
		return refusal
	}
	if call.Model == "" { // a list of models is free, whatever the answer
		v.fair.unbilled(buyer.License, time.Now())
	}
	hold, err := v.books.Reserve(r.Context(), buyer, call.Worst)
	if err != nil {
		return v.refuseMoney(buyer, call.Worst, err)
	}
	s := &sale{Vault: v, buyer: buyer, call: call}
	defer s.settle(hold)

	ctx, cancel := context.WithTimeout(v.life, callLimit)
	defer cancel()
	resp, refusal := s.send(ctx)
	if refusal != nil {
		return refusal
	}
	defer resp.Body.Close()
	s.relay(w, resp)
	return nil
}

func overShare(wait time.Duration) *llm.Refusal {
	return &llm.Refusal{
		Status: http.StatusTooManyRequests, Code: "RATE_LIMITED", RetryAfter: wait,
		Message: "this license has made too many failed or free calls, or has too many large ones under way; try again later",
	}
}

func (v *Vault) prepare(w http.ResponseWriter, r *http.Request, from io.Reader) (*llm.Call, *llm.Refusal) {
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(clientWait)) // a socket always takes one
	body, err := io.ReadAll(io.LimitReader(from, llm.MaxBody+1))
	if errors.Is(err, errNoRoom) {
		return nil, overShare(time.Second)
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

func (v *Vault) refuseMoney(buyer books.Buyer, worst usd.Amount, err error) *llm.Refusal {
	entry := audit.Entry{Kind: audit.Anomaly, Sponsor: buyer.Sponsor, License: buyer.License}
	e, spent := errors.AsType[*books.Exhausted](err)
	switch {
	case spent:
		entry.Detail = "a request after exhaustion was rejected"
		if !e.Busy && v.config.Rules.AfterExhaustion {
			v.trail.alert(entry)
		}
		return exhausted(e, worst)
	case errors.Is(err, books.ErrUnknownSponsor):
		entry.Kind, entry.Detail = audit.AuthFailure, "the gateway named an unknown sponsor"
		v.trail.alert(entry)
		return unavailable("the vendor has not set this service up")
	case errors.Is(err, books.ErrPaused):
		refusal := unavailable("the vendor has paused this service")
		refusal.Final = true
		refusal.RetryAfter = 0
		return refusal
	case !errors.Is(err, context.Canceled):
		v.trail.alert(audit.Entry{Kind: audit.Anomaly, Detail: "spend cannot be counted: " + err.Error()})
	}
	return unavailable("the call cannot be counted at the moment")
}

// A sale is a call whose worst case has been reserved.
type sale struct {
	*Vault
	buyer books.Buyer
	call  *llm.Call
	key   string
	// tried are the keys that cannot serve this call.
	tried []string
	// tally is nil until the provider may have worked.
	tally *llm.Tally
	whole bool
}

func (s *sale) entry(kind, detail string) audit.Entry {
	return audit.Entry{Kind: kind, Sponsor: s.buyer.Sponsor, License: s.buyer.License, Key: s.key, Detail: detail}
}

func (s *sale) send(ctx context.Context) (*http.Response, *llm.Refusal) {
	for range mostKeys {
		if refusal := s.pickKey(); refusal != nil {
			return nil, refusal
		}
		began := time.Now()
		resp, err := s.ring.Do(ctx, s.key, s.call)
		mayBeBilled := !errors.Is(err, keyring.ErrNotSent) && !errors.Is(err, keyring.ErrRedirect)
		switch {
		case err == nil:
			s.tally = s.call.NewTally(resp.StatusCode)
			switch {
			case s.call.Model == "" || !s.tally.Free():
			case resp.StatusCode >= http.StatusInternalServerError:
				s.fair.failed(s.buyer.License, time.Now())
			default:
				s.fair.unbilled(s.buyer.License, time.Now())
			}
			return resp, nil
		case errors.Is(err, keyring.ErrKeyRefused):
			s.fair.unbilled(s.buyer.License, time.Now())
			s.tried = append(s.tried, s.key)
			continue
		case errors.Is(err, keyring.ErrUnreadable), mayBeBilled && (time.Since(began) > unbilledWithin || ctx.Err() != nil):
			s.tally = s.call.NewTally(http.StatusOK)
		}
		s.config.Log.Warn("a call to the provider failed", zap.String("key", s.key), zap.Error(err))
		refusal := unavailable("the provider gave no answer")
		refusal.Status, refusal.RetryAfter = http.StatusBadGateway, 0
		return nil, refusal
	}
	return nil, unavailable("the provider refused the vendor's keys")
}

func (s *sale) pickKey() *llm.Refusal {
	busy := &llm.Refusal{Status: http.StatusTooManyRequests, Code: "RATE_LIMITED", Message: "the service is busy; try again shortly"}
	for {
		var err error
		s.key, err = s.ring.Pick(s.buyer.Sponsor, s.call.Provider, s.call.Model, s.tried...)
		switch cooling, ok := errors.AsType[*keyring.Cooling](err); {
		case ok:
			busy.RetryAfter = cooling.RetryAfter
			return busy
		case err != nil && busy.RetryAfter > 0:
			return busy
		case err != nil:
			s.trail.alert(audit.Entry{Kind: audit.Anomaly, Sponsor: s.buyer.Sponsor, Detail: "the sponsor has no usable key for " + string(s.call.Provider)})
			return unavailable("the vendor has no working key for " + string(s.call.Provider))
		}
		wait, first := s.watch.Request(s.key, time.Now())
		if first {
			s.trail.alert(s.entry(audit.Anomaly, "a key is throttled: too many requests in a minute"))
		}
		if wait <= 0 {
			return nil
		}
		busy.RetryAfter, s.tried = wait, append(s.tried, s.key)
	}
}

// passedHeaders leaves out all that describes the sponsor's account.
var passedHeaders = []string{"Content-Type", "Retry-After", "Retry-After-Ms", "X-Should-Retry", "Request-Id", "X-Request-Id"}

// relay reads the answer to its end even if the client has gone, since the usage comes last.
func (s *sale) relay(w http.ResponseWriter, resp *http.Response) {
	for _, name := range passedHeaders {
		if values := resp.Header[name]; values != nil {
			w.Header()[name] = values
		}
	}
	w.WriteHeader(resp.StatusCode)
	streamed := strings.Contains(resp.Header.Get("Content-Type"), "event-stream") || strings.Contains(s.call.Target, ":stream")
	control := http.NewResponseController(w)
	buffer := make([]byte, 8<<10)
	var gone error
	for {
		n, err := resp.Body.Read(buffer)
		_, _ = s.tally.Write(buffer[:n]) // never fails
		if gone == nil && n > 0 {
			_ = control.SetWriteDeadline(time.Now().Add(clientWait)) // a socket always takes one
			_, gone = w.Write(buffer[:n])
			if gone == nil && streamed {
				gone = control.Flush()
			}
		}
		if errors.Is(err, io.EOF) {
			s.whole = true
			return
		}
		if err != nil {
			panic(http.ErrAbortHandler) // or the client would take a part for the whole
		}
	}
}

func (s *sale) settle(hold *books.Hold) {
	if s.tally == nil {
		hold.Settle(0)
		return
	}
	cost, estimated := s.tally.Cost(s.whole)
	hold.Settle(cost)
	used := s.entry(audit.KeyUsed, "")
	used.Model, used.Cost = s.call.Model, cost
	if estimated {
		used.Detail = "estimated"
	}
	s.trail.record(used)
	if cost > s.call.Worst {
		s.trail.alert(s.entry(audit.Anomaly, "a call cost more than was reserved for it; check the price file's max_output"))
	}
	if estimated || !s.watch.Cost(s.key, cost, time.Now()) {
		return
	}
	if paused, _ := s.ring.SetPaused(s.key, true); paused { // a revoked key needs no pause
		s.trail.alert(s.entry(audit.Anomaly, "a key is paused: a minute's cost is far above its average; `key resume` ends the pause"))
	}
}
