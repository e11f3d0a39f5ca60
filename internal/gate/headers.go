package gate

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// headerValues backs the headers that the gate sets, which spares each an allocation.
type headerValues struct {
	identity [len(identityHeaders)]string
	limit    [3]string
	caching  [1]string
	vary     [1]string
	exposed  [1]string
}

var identityHeaders = [...]string{"X-License-Id", "X-License-Entitlements", "X-License-Plan", "X-License-Expires", "X-License-Trial", "X-License-Key-Id"}

// UpstreamHeaders are all that a gate may tell an application, in canonical form.
var UpstreamHeaders = slices.Concat(identityHeaders[:], []string{noticeHeader, graceHeader})

// setUpstreamHeaders tells the upstream whose request this is, and the vault what
// it may spend. An observing block does not change what an enforcing one has set.
func (s *RequestState) setUpstreamHeaders(h http.Header, d *Decision) {
	if d.gate.Observe && s.charges.enforced != nil {
		s.restoreEnforcedLicense()
	} else {
		s.setIdentityHeaders(h)
		setNoticeHeaders(h, d.notice())
	}
	if d.gate.Vault {
		s.setVaultHeaders(h, d)
	}
}

func (s *RequestState) setIdentityHeaders(h http.Header) {
	lic, trial := s.License, ""
	if lic.Trial {
		trial = "true"
	}
	values := &s.values.identity
	again := values[0] != ""
	*values = [...]string{lic.ID, lic.Entitlements.String(), s.Plan, expiry(lic), trial, s.KeyID}
	for i, name := range &identityHeaders {
		if values[i] != "" {
			h[name] = values[i : i+1 : i+1]
		} else if again {
			delete(h, name)
		}
	}
}

// upstreamPlan returns the plan that the upstream has been told.
func (s *RequestState) upstreamPlan() string { return s.values.identity[2] }

// clearUpstreamHeaders undoes [RequestState.setUpstreamHeaders] for all earlier blocks.
func (s *RequestState) clearUpstreamHeaders(h http.Header) {
	s.vault = nil
	for name := range h {
		if s.values.identity[0] != "" && strings.HasPrefix(name, "X-License-") {
			delete(h, name)
		}
	}
}

var limitHeaders = [...]string{"X-Ratelimit-Limit", "X-Ratelimit-Remaining", "X-Ratelimit-Reset"}

// yieldLimitHeaders is setLimitHeaders for the upstream's own 429. A client times its
// retry by these headers, so the upstream's stay, and ours name no time.
func (s *RequestState) yieldLimitHeaders(h http.Header) {
	for i, name := range &limitHeaders { // another block, or a failed attempt, may have set ours
		if values := h[name]; len(values) > 0 && values[0] == s.values.limit[i] {
			h[name] = slices.Clone(values[1:])
		}
		if len(h[name]) == 0 {
			delete(h, name)
		}
	}
	clear(s.values.limit[:])
	for name := range h {
		if strings.HasPrefix(name, "X-Ratelimit-") {
			return
		}
	}
	s.setLimitHeaders(h)
	delete(h, "X-Ratelimit-Reset")
}

// setLimitHeaders tells the client of the limit nearest its end, in place of
// anything that the upstream says about its own.
func (s *RequestState) setLimitHeaders(h http.Header) {
	limit := s.charges.nearest
	if limit == nil {
		return
	}
	wait := max(limit.Reset.Sub(s.firstDecision.now()), 1)
	// One text holds all three numbers, so that they cost one allocation.
	var buffer [64]byte
	text := strconv.AppendInt(buffer[:0], limit.Max, 10)
	first := len(text)
	text = strconv.AppendInt(text, limit.Remaining, 10)
	second := len(text)
	all := string(strconv.AppendInt(text, int64((wait+time.Second-1)/time.Second), 10))
	values := &s.values.limit
	*values = [...]string{all[:first], all[first:second], all[second:]}
	h["X-Ratelimit-Limit"] = values[0:1:1]
	h["X-Ratelimit-Remaining"] = values[1:2:2]
	if limit.Reset.IsZero() {
		delete(h, "X-Ratelimit-Reset")
	} else {
		h["X-Ratelimit-Reset"] = values[2:3:3]
	}
}
