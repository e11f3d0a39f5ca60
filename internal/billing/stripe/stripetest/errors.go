package stripetest

import (
	"fmt"
	"net/http"
)

type apiError struct {
	status  int
	Type    string `json:"type"`
	Code    string `json:"code,omitempty"`
	Param   string `json:"param,omitempty"`
	Message string `json:"message"`
}

var (
	errRateLimited = &apiError{status: http.StatusTooManyRequests, Type: "invalid_request_error", Code: "rate_limit",
		Message: "Request rate limit exceeded."}
	errUnavailable = &apiError{status: http.StatusServiceUnavailable, Type: "api_error",
		Message: "The service is unavailable."}
	errInternal = &apiError{status: http.StatusInternalServerError, Type: "api_error",
		Message: "An unknown error occurred"}
	errKeyReused = &apiError{status: http.StatusBadRequest, Type: "idempotency_error",
		Message: "Keys for idempotent requests can only be used with the same parameters they were first used with."}
)

func invalid(param, format string, args ...any) *apiError {
	return &apiError{status: http.StatusBadRequest, Type: "invalid_request_error", Param: param, Message: fmt.Sprintf(format, args...)}
}

func missing(param string) *apiError {
	err := invalid(param, "Missing required param: %s.", param)
	err.Code = "parameter_missing"
	return err
}

// noSuchParameter quotes the id, as Stripe does, even that of a Checkout.
func noSuchParameter(param, kind, id string) *apiError {
	err := invalid(param, "No such %s: '%s'", kind, id)
	err.Code = "resource_missing"
	return err
}

func notFound(kind, id string) *apiError {
	err := noSuchParameter("id", kind, id)
	err.status = http.StatusNotFound
	return err
}

// badKey quotes the key's ends, as Stripe does.
func badKey(key string) *apiError {
	err := invalid("", "You did not provide an API key.")
	if len(key) > 12 {
		err.Message = "Invalid API Key provided: " + key[:8] + "********" + key[len(key)-4:]
	} else if key != "" {
		err.Message = "Invalid API Key provided: " + key
	}
	err.status = http.StatusUnauthorized
	return err
}
