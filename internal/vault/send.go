package vault

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/vault/anomaly"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const (
	// unbilledWithin is how soon a connection must break for the call to count as unbilled.
	unbilledWithin = 2 * time.Second
	// maxKeyAttempts is how many keys one call tries, if the provider refuses them.
	maxKeyAttempts = 3
)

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

func (s *reservedCall) alert(detail string) {
	s.auditLog.alert(audit.Entry{Kind: audit.Anomaly, Sponsor: s.buyer.Sponsor, License: s.buyer.License, Key: s.key, Detail: detail})
}

func (s *reservedCall) send(ctx context.Context) (*http.Response, *llm.Refusal) {
	rejected := false
	defer func() {
		if rejected && s.cost == nil { // it is not held against a call that another key has served
			s.limiter.recordProviderError(s.buyer.License, time.Now())
		}
	}()
	for range maxKeyAttempts {
		if refusal := s.pickKey(); refusal != nil {
			return nil, refusal
		}
		start := time.Now()
		resp, err := s.ring.Do(ctx, s.key, s.buyer.License, s.call)
		mayBeBilled := !errors.Is(err, keyring.ErrNotSent) && !errors.Is(err, keyring.ErrRedirect)
		switch {
		case err == nil:
			s.cost = s.call.NewCostReader(resp.StatusCode)
			switch {
			case s.call.Free || !s.cost.Free():
			case resp.StatusCode >= http.StatusInternalServerError:
				s.limiter.recordProviderError(s.buyer.License, time.Now())
			default:
				s.limiter.recordUnbilled(s.buyer.License, time.Now())
			}
			return resp, nil
		case errors.Is(err, keyring.ErrOutOfFunds):
			s.alertOutOfFunds()
			s.tried = append(s.tried, s.key)
			continue
		case errors.Is(err, keyring.ErrNotCovered):
			s.alert("the provider answered 402: the key's account there is low on funds, or out of them")
			fallthrough
		case errors.Is(err, keyring.ErrKeyRefused):
			rejected = true
			s.tried = append(s.tried, s.key)
			continue
		case errors.Is(err, keyring.ErrUnreadable), mayBeBilled && (time.Since(start) > unbilledWithin || ctx.Err() != nil):
			s.cost = s.call.NewCostReader(http.StatusOK)
		}
		return nil, s.noAnswer(err)
	}
	return nil, unavailable("the provider refused the vendor's keys")
}

func (s *reservedCall) noAnswer(cause error) *llm.Refusal {
	s.config.Log.Warn("a call to the provider failed", zap.String("key", s.key), zap.Error(cause))
	refusal := unavailable("the provider gave no answer")
	refusal.Status, refusal.RetryAfter = http.StatusBadGateway, 0
	return refusal
}

func (s *reservedCall) alertOutOfFunds() {
	s.auditLog.alert(audit.Entry{Kind: audit.Anomaly, Sponsor: s.buyer.Sponsor, Key: s.key,
		Detail: "a key's account at " + string(s.call.Provider) + " is out of funds; pay there, and the key is used again within a minute"})
}

func (s *reservedCall) pickKey() *llm.Refusal {
	busy := &llm.Refusal{Status: http.StatusTooManyRequests, Code: "RATE_LIMITED", Message: "the service is busy; try again shortly"}
	for {
		var err error
		s.key, err = s.ring.Pick(s.buyer.Sponsor, s.buyer.License, s.call, s.tried...)
		switch cooling, ok := errors.AsType[*keyring.CooldownError](err); {
		case ok:
			busy.RetryAfter = cooling.RetryAfter
			return busy
		case err != nil && busy.RetryAfter > 0:
			return busy
		case errors.Is(err, keyring.ErrLicensePaused):
			return paused("this license's calls are paused after a sudden rise in their cost, until the vendor resumes them")
		case err != nil:
			s.auditLog.alert(audit.Entry{Kind: audit.Anomaly, Sponsor: s.buyer.Sponsor, Detail: "the sponsor has no usable key for " + string(s.call.Provider)})
			return unavailable("the vendor has no working key for " + string(s.call.Provider))
		case s.call.Free: // each license has its own limit on these
			return nil
		}
		wait := s.detector.Request(s.key, s.buyer.License, time.Now())
		if wait <= 0 {
			return nil
		}
		s.alert(fmt.Sprintf("a license is throttled: it has had its share of the key's %d calls a minute; --max-requests-per-minute sets that", s.config.Rules.RequestsPerMinute))
		busy.RetryAfter, s.tried = wait, append(s.tried, s.key)
	}
}

// forwardedHeaders leaves out all that describes the sponsor's account.
var forwardedHeaders = []string{"Content-Type", "Retry-After", "Retry-After-Ms", "X-Should-Retry", "Request-Id", "X-Request-Id"}

// writeHeader also says what the vault has changed in the request.
func (s *reservedCall) writeHeader(w http.ResponseWriter, resp *http.Response) {
	h := w.Header()
	for _, name := range forwardedHeaders {
		if values := resp.Header[name]; values != nil {
			h[name] = values
		}
	}
	if limit := s.call.LoweredCap; limit > 0 {
		h.Set("X-License-Max-Output-Tokens", strconv.FormatInt(limit, 10))
	}
	for _, item := range s.call.Dropped {
		h.Add("X-License-Dropped", item.String())
	}
	w.WriteHeader(resp.StatusCode)
}

// relay reads the response to its end even if the client has disconnected, since the usage comes last.
func (s *reservedCall) relay(w http.ResponseWriter, resp *http.Response) *llm.Refusal {
	if s.call.ListsModels() && resp.StatusCode < http.StatusMultipleChoices {
		return s.relayModels(w, resp)
	}
	s.writeHeader(w, resp)
	streamed := strings.Contains(resp.Header.Get("Content-Type"), "event-stream") || strings.Contains(s.call.Target, ":stream")
	filter := s.call.NewUsageFilter()
	control := http.NewResponseController(w)
	buffer := make([]byte, 8<<10)
	var writeErr error
	for {
		n, err := resp.Body.Read(buffer)
		_, _ = s.cost.Write(buffer[:n]) // never fails
		if piece := filter.Filter(buffer[:n], err != nil); writeErr == nil && len(piece) > 0 {
			_ = control.SetWriteDeadline(time.Now().Add(clientTimeout)) // never fails on a socket
			_, writeErr = w.Write(piece)
			if writeErr == nil && streamed {
				writeErr = control.Flush()
			}
		}
		if errors.Is(err, io.EOF) {
			s.complete = true
			return nil
		}
		if err != nil {
			panic(http.ErrAbortHandler) // or the client would take a truncated response for a complete one
		}
	}
}

func (s *reservedCall) relayModels(w http.ResponseWriter, resp *http.Response) *llm.Refusal {
	list, err := io.ReadAll(io.LimitReader(resp.Body, llm.MaxModelList))
	if err == nil {
		list, err = s.call.FilterModels(list)
	}
	if err != nil {
		return s.noAnswer(err)
	}
	s.writeHeader(w, resp)
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(clientTimeout)) // never fails on a socket
	_, _ = w.Write(list)                                                              // fails only if the client has disconnected
	return nil
}

func (s *reservedCall) settle(hold *books.Hold) {
	if s.cost == nil {
		hold.Settle(books.Use{})
		return
	}
	bill := s.cost.Bill(s.complete)
	hold.Settle(books.Use{Key: s.key, Cost: bill.Cost, Estimated: bill.Estimated, Counts: audit.Counts{
		Input: bill.Input, CacheRead: bill.CacheRead, CacheWrite: bill.CacheWrite, Output: bill.Output, ToolCalls: bill.ToolCalls,
	}})
	if s.cost.OutOfFunds() {
		s.ring.SetOutOfFunds(s.key)
		s.alertOutOfFunds()
	}
	if bill.Cost > s.call.MaxCost {
		s.alert("a call cost more than was reserved for it; check the limits in the price file, and the account's default service tier")
	}
	if !bill.Estimated {
		s.pauseFor(s.detector.Cost(s.key, s.buyer.License, bill.Cost, time.Now()))
	}
}

// pauseFor pauses the license that has caused a spike, or the key if no one license has.
func (s *reservedCall) pauseFor(spike *anomaly.Spike) {
	if spike == nil {
		return
	}
	const cause = ": a minute's cost is far above its average (--spike-factor, --spike-floor); `key resume` ends the pause"
	entry := audit.Entry{Kind: audit.Anomaly, Sponsor: s.buyer.Sponsor, License: spike.License, Key: s.key, Detail: "a license is paused on a key" + cause}
	if spike.License == "" {
		entry.Detail = "a key is paused" + cause
	}
	if s.ring.Pause(s.key, spike.License) {
		s.auditLog.alert(entry)
	}
}
