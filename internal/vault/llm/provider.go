// Package llm knows the OpenAI, Anthropic and Gemini APIs well enough to put a
// price on a call. It does no I/O. Prepare bounds the cost of a request or
// refuses it, and a CostReader reads the real cost from the response.
package llm

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Provider is one API dialect.
type Provider string

// The providers.
const (
	OpenAI    Provider = "openai"
	Anthropic Provider = "anthropic"
	Google    Provider = "google"
)

const (
	maxRateLimits = 32
	maxRetryAfter = 24 * time.Hour
)

// ParseProvider reads a provider's name. Its error does not repeat the text,
// which may be a misplaced key.
func ParseProvider(name string) (Provider, error) {
	if p := Provider(strings.ToLower(strings.TrimSpace(name))); baseURLs[p] != "" {
		return p, nil
	}
	return "", errors.New("unknown provider: want openai, anthropic or google")
}

var baseURLs = map[Provider]string{
	OpenAI:    "https://api.openai.com",
	Anthropic: "https://api.anthropic.com",
	Google:    "https://generativelanguage.googleapis.com",
}

// DefaultBaseURL returns the origin of the provider's own service.
func (p Provider) DefaultBaseURL() string { return baseURLs[p] }

// SetKey puts key where the provider looks for it.
func (p Provider) SetKey(h http.Header, key string) {
	switch p {
	case OpenAI:
		h.Set("Authorization", "Bearer "+key)
	case Anthropic:
		h.Set("X-Api-Key", key)
		if h.Get("Anthropic-Version") == "" {
			h.Set("Anthropic-Version", "2023-06-01")
		}
	case Google:
		h.Set("X-Goog-Api-Key", key)
	}
}

// RateLimits returns the rate-limit headers in h, named in lower case without
// the provider's prefix, or nil.
func (p Provider) RateLimits(h http.Header) map[string]string {
	prefix := "x-ratelimit-"
	if p == Anthropic {
		prefix = "anthropic-ratelimit-"
	}
	var limits map[string]string
	for name, values := range h {
		name, ok := strings.CutPrefix(strings.ToLower(name), prefix)
		if !ok || len(values) == 0 || len(name) > 64 || len(values[0]) > 64 || len(limits) == maxRateLimits {
			continue
		}
		if limits == nil {
			limits = map[string]string{}
		}
		limits[name] = values[0]
	}
	return limits
}

// googleDetail is an entry of error.details.
type googleDetail struct {
	Type       string `json:"@type"`
	Reason     string `json:"reason,omitempty"`
	Domain     string `json:"domain,omitempty"`
	RetryDelay string `json:"retryDelay,omitempty"`
}

func googleDetails(body []byte) []googleDetail {
	type failure struct {
		Error struct{ Details []googleDetail }
	}
	var one failure
	if json.Unmarshal(body, &one) == nil {
		return one.Error.Details
	}
	var many []failure // a stream without alt=sse is an array
	if json.Unmarshal(body, &many) == nil && len(many) > 0 {
		return many[0].Error.Details
	}
	return nil
}

// RefusesKey reports whether a response says that the key itself is bad. A plain
// 403 does not: a customer can cause one by naming a model that the key may not
// use, and must not take the key out of service that way.
func (p Provider) RefusesKey(status int, body []byte) bool {
	if status == http.StatusUnauthorized {
		return true
	}
	if p != Google || status != http.StatusBadRequest && status != http.StatusForbidden {
		return false
	}
	return slices.ContainsFunc(googleDetails(body), func(d googleDetail) bool {
		return strings.HasPrefix(d.Reason, "API_KEY_") || d.Reason == "CONSUMER_SUSPENDED" || d.Reason == "SERVICE_DISABLED"
	})
}

// noFundsCode is OpenAI's code for an account that is out of funds.
const noFundsCode = "insufficient_quota"

// OutOfFunds reports whether an error response says that the key's account cannot pay.
// It reads no text that a request could have put there.
func (p Provider) OutOfFunds(status int, body []byte) bool {
	var answer struct {
		Error struct {
			Type, Message string
			Code          json.RawMessage
		}
	}
	if json.Unmarshal(body, &answer) != nil {
		return false
	}
	e := answer.Error
	switch p {
	case Anthropic:
		return e.Type == "billing_error" ||
			strings.HasPrefix(e.Message, "Your credit balance is too low") || strings.HasPrefix(e.Message, "You have reached your specified")
	case Google:
		return status == http.StatusTooManyRequests && strings.HasPrefix(e.Message, "Your prepayment credits are depleted")
	}
	return slices.Contains([]string{noFundsCode, "billing_hard_limit_reached", "billing_not_active"}, value(e.Code).text())
}

// RetryAfter returns how long a response asks us to wait, at most a day, or 0.
func (p Provider) RetryAfter(h http.Header, body []byte) time.Duration {
	if d := parseDuration(h.Get("Retry-After-Ms"), time.Millisecond); d > 0 {
		return d
	}
	if d := parseDuration(h.Get("Retry-After"), time.Second); d > 0 {
		return d
	}
	var wait time.Duration
	if at, err := http.ParseTime(h.Get("Retry-After")); err == nil {
		now, err := http.ParseTime(h.Get("Date"))
		if err != nil {
			now = time.Now()
		}
		wait = at.Sub(now)
	} else if p == Google {
		for _, detail := range googleDetails(body) {
			if d, err := time.ParseDuration(detail.RetryDelay); err == nil {
				wait = d
			}
		}
	}
	return min(max(wait, 0), maxRetryAfter)
}

// parseDuration reads a positive number of units, or returns 0.
func parseDuration(text string, unit time.Duration) time.Duration {
	if n, err := strconv.ParseFloat(text, 64); err == nil && n > 0 {
		return time.Duration(min(n*float64(unit), float64(maxRetryAfter)))
	}
	return 0
}
