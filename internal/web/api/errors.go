package api

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

// A code is what programs tell errors apart by, so none ever changes.
type code string

const (
	codeBadRequest       code = "BAD_REQUEST"
	codeUnauthorized     code = "UNAUTHORIZED"
	codeForbidden        code = "FORBIDDEN"
	codeNotFound         code = "NOT_FOUND"
	codeUnknownRoute     code = "UNKNOWN_ROUTE"
	codeMethodNotAllowed code = "METHOD_NOT_ALLOWED"
	codeRequestTimeout   code = "REQUEST_TIMEOUT"
	codeConflict         code = "CONFLICT"
	codeKeyRevoked       code = "KEY_REVOKED"
	codeInProgress       code = "REQUEST_IN_PROGRESS"
	codeBodyTooLarge     code = "BODY_TOO_LARGE"
	codeReused           code = "IDEMPOTENCY_KEY_REUSED"
	codeRateLimited      code = "RATE_LIMITED"
	codeUnavailable      code = "UNAVAILABLE"
)

var statuses = map[code]int{
	codeBadRequest:       http.StatusBadRequest,
	codeUnauthorized:     http.StatusUnauthorized,
	codeForbidden:        http.StatusForbidden,
	codeNotFound:         http.StatusNotFound,
	codeUnknownRoute:     http.StatusNotFound,
	codeMethodNotAllowed: http.StatusMethodNotAllowed,
	codeRequestTimeout:   http.StatusRequestTimeout,
	codeConflict:         http.StatusConflict,
	codeKeyRevoked:       http.StatusConflict,
	codeInProgress:       http.StatusConflict,
	codeBodyTooLarge:     http.StatusRequestEntityTooLarge,
	codeReused:           http.StatusUnprocessableEntity,
	codeRateLimited:      http.StatusTooManyRequests,
	codeUnavailable:      http.StatusServiceUnavailable,
}

// A failure is an error as the client gets it. Its message quotes no key and no personal data.
type failure struct {
	Code    code   `json:"code"`
	Message string `json:"message"`
}

func (f *failure) Error() string { return f.Message }

// body has the shape of a license block's denials.
func (f *failure) body() []byte {
	body, _ := encode(map[string]*failure{"error": f}, nil) // texts always encode
	return body
}

func badRequest(format string, args ...any) error {
	return &failure{codeBadRequest, fmt.Sprintf(format, args...)}
}

func failureOf(err error) *failure {
	if f, ok := errors.AsType[*failure](err); ok {
		return f
	}
	f := &failure{codeUnavailable, err.Error()}
	switch status := customers.StatusOf(err); {
	case errors.Is(err, customers.ErrKeyRevoked):
		f.Code = codeKeyRevoked
	case status == http.StatusBadRequest:
		f.Code = codeBadRequest
	case status == http.StatusNotFound:
		f.Code = codeNotFound
	case status == http.StatusConflict:
		f.Code = codeConflict
	}
	return f
}
