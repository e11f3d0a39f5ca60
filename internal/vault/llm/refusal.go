package llm

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"
)

// The codes of the refusals that Prepare makes.
const (
	CodeRoute      = "ROUTE_NOT_ALLOWED"
	CodeInvalid    = "INVALID_REQUEST"
	CodeTooLarge   = "REQUEST_TOO_LARGE"
	CodeUnpriced   = "MODEL_NOT_PRICED"
	CodeNotAllowed = "MODEL_NOT_ALLOWED"
	CodeUnbounded  = "COST_UNBOUNDED"
)

// A Refusal is a denial to show to the customer.
type Refusal struct {
	Status        int
	Code, Message string
	RetryAfter    time.Duration
	// Final tells the official clients not to try again.
	Final bool
	// Items are what the request was refused for, if they have names.
	Items []Item
}

func (r *Refusal) Error() string { return r.Code + ": " + r.Message }

func refuse(status int, code, format string, args ...any) *Refusal {
	return &Refusal{Status: status, Code: code, Message: fmt.Sprintf(format, args...), Final: true}
}

func invalid(format string, args ...any) *Refusal {
	return refuse(http.StatusBadRequest, CodeInvalid, format, args...)
}

func unbounded(format string, args ...any) *Refusal {
	return refuse(http.StatusBadRequest, CodeUnbounded, "the cost of this request cannot be bounded: "+format, args...)
}

// errorKinds returns the providers' names for a status.
func errorKinds(status int) (openai, anthropic, google string) {
	switch status {
	case http.StatusUnauthorized:
		return "authentication_error", "authentication_error", "UNAUTHENTICATED"
	case http.StatusPaymentRequired:
		return "insufficient_quota", "billing_error", "RESOURCE_EXHAUSTED"
	case http.StatusForbidden:
		return "permission_error", "permission_error", "PERMISSION_DENIED"
	case http.StatusNotFound:
		return "invalid_request_error", "not_found_error", "NOT_FOUND"
	case http.StatusTooManyRequests:
		return "rate_limit_error", "rate_limit_error", "RESOURCE_EXHAUSTED"
	case http.StatusBadGateway, http.StatusServiceUnavailable:
		return "server_error", "api_error", "UNAVAILABLE"
	case http.StatusGatewayTimeout:
		return "server_error", "timeout_error", "DEADLINE_EXCEEDED"
	}
	if status >= 500 {
		return "server_error", "api_error", "INTERNAL"
	}
	return "invalid_request_error", "invalid_request_error", "INVALID_ARGUMENT"
}

// WriteError answers with r in the shape that the provider's clients parse.
// An unknown provider gets OpenAI's shape.
func (p Provider) WriteError(w http.ResponseWriter, r *Refusal) {
	h := w.Header()
	h.Set("Content-Type", "application/json")
	h.Set("Cache-Control", "no-store")
	if r.Final {
		h.Set("X-Should-Retry", "false")
	}
	if r.RetryAfter > 0 {
		h.Set("Retry-After", strconv.FormatInt(int64((r.RetryAfter-1)/time.Second)+1, 10))
	}
	w.WriteHeader(r.Status)
	_ = json.NewEncoder(w).Encode(p.errorBody(r)) // fails only if the client has disconnected
}

func (p Provider) errorBody(r *Refusal) map[string]any {
	openai, anthropic, google := errorKinds(r.Status)
	switch p {
	case Anthropic:
		e := map[string]any{"type": anthropic, "message": r.Error(), "code": r.Code}
		if slices.Contains(r.Items, Item{Field, "thread"}) { // the official tool runner then sends the whole history
			e["details"] = map[string]string{"error_code": "thread_unsupported_request"}
		}
		return map[string]any{"type": "error", "request_id": nil, "error": e}
	case Google:
		info := googleDetail{Type: "type.googleapis.com/google.rpc.ErrorInfo", Reason: r.Code, Domain: "tollgate"}
		return map[string]any{
			"error": map[string]any{"code": r.Status, "message": r.Error(), "status": google, "details": []googleDetail{info}}}
	}
	return map[string]any{"error": map[string]any{"message": r.Error(), "type": openai, "param": nil, "code": r.Code}}
}
