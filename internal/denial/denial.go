// Package denial is the one place where a reason to refuse becomes a code, a
// status and a reply. Start from [New] or [ForKey], then [Denial.Write].
package denial

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A Code is the part of a denial that clients script against.
type Code string

// The codes.
const (
	MissingLicense      Code = "MISSING_LICENSE"
	InvalidLicense      Code = "INVALID_LICENSE"
	LicenseExpired      Code = "LICENSE_EXPIRED"
	LicenseSuspended    Code = "LICENSE_SUSPENDED"
	LicenseRevoked      Code = "LICENSE_REVOKED"
	FeatureDisabled     Code = "FEATURE_DISABLED"
	PolicyViolation     Code = "POLICY_VIOLATION"
	ReceiptExpired      Code = "RECEIPT_EXPIRED"
	CorrelationMismatch Code = "CORRELATION_MISMATCH"
	UsageLimitExceeded  Code = "USAGE_LIMIT_EXCEEDED"
	BudgetExhausted     Code = "BUDGET_EXHAUSTED"
	RateLimited         Code = "RATE_LIMITED"
	ConcurrencyLimited  Code = "CONCURRENCY_LIMITED"
	SeatLimitExceeded   Code = "SEAT_LIMIT_EXCEEDED"
	SeatRequired        Code = "SEAT_REQUIRED"
	BadRequest          Code = "BAD_REQUEST"
	ValidationError     Code = "VALIDATION_ERROR"
	Lockdown            Code = "LOCKDOWN"
)

const (
	grpcInvalidArgument    = 3
	grpcPermissionDenied   = 7
	grpcResourceExhausted  = 8
	grpcFailedPrecondition = 9
	grpcUnavailable        = 14
	grpcUnauthenticated    = 16
)

var statuses = map[Code]struct{ http, grpc int }{
	MissingLicense:      {http.StatusUnauthorized, grpcUnauthenticated},
	InvalidLicense:      {http.StatusForbidden, grpcUnauthenticated},
	LicenseExpired:      {http.StatusForbidden, grpcUnauthenticated},
	LicenseSuspended:    {http.StatusForbidden, grpcUnauthenticated},
	LicenseRevoked:      {http.StatusForbidden, grpcUnauthenticated},
	FeatureDisabled:     {http.StatusForbidden, grpcPermissionDenied},
	PolicyViolation:     {http.StatusForbidden, grpcPermissionDenied},
	ReceiptExpired:      {http.StatusForbidden, grpcPermissionDenied},
	CorrelationMismatch: {http.StatusConflict, grpcFailedPrecondition},
	UsageLimitExceeded:  {http.StatusPaymentRequired, grpcResourceExhausted},
	BudgetExhausted:     {http.StatusPaymentRequired, grpcResourceExhausted},
	RateLimited:         {http.StatusTooManyRequests, grpcResourceExhausted},
	ConcurrencyLimited:  {http.StatusTooManyRequests, grpcResourceExhausted},
	SeatLimitExceeded:   {http.StatusForbidden, grpcResourceExhausted},
	SeatRequired:        {http.StatusForbidden, grpcPermissionDenied},
	BadRequest:          {http.StatusBadRequest, grpcInvalidArgument},
	ValidationError:     {http.StatusServiceUnavailable, grpcUnavailable},
	Lockdown:            {http.StatusServiceUnavailable, grpcUnavailable},
}

// Codes returns every code, sorted.
func Codes() []Code { return slices.Sorted(maps.Keys(statuses)) }

// CheckStatus reports whether an operator may answer code with status.
func CheckStatus(code Code, status int) error {
	if _, ok := statuses[code]; !ok {
		var names []string
		for _, c := range Codes() {
			names = append(names, string(c))
		}
		return fmt.Errorf("unknown code %q; use one of %s", code, strings.Join(names, ", "))
	}
	if status < 400 || status > 599 {
		return fmt.Errorf("%d would not tell the client that it was denied; use a status from 400 to 599", status)
	}
	return nil
}

// A Denial is a refusal as the client sees it.
type Denial struct {
	Code Code
	// Message says what to do. It never quotes the request.
	Message string
	// Private is the end of Message, if the vendor wrote that for one customer.
	Private string
	Status  int
	// RetryAfter is zero where waiting does not help.
	RetryAfter time.Duration
	// Challenge is the WWW-Authenticate value that goes with a 401.
	Challenge string
	// Cause is for the log only.
	Cause error
}

// New returns a denial with the code's usual status.
func New(code Code, message string) *Denial {
	return &Denial{Code: code, Message: message, Status: statuses[code].http}
}

// Error is the message as a log may have it, which cannot forget a customer.
func (d *Denial) Error() string { return strings.TrimSuffix(d.Message, d.Private) }

// Unavailable is the denial for when no trustworthy answer could be had.
func Unavailable(what string, cause error) *Denial {
	d := New(ValidationError, what+"; this is no fault of your key, so try again shortly")
	d.Cause, d.RetryAfter = cause, 5*time.Second
	return d
}

// ForKey returns the denial for an error from resolving or checking a key.
func ForKey(err error) *Denial {
	if d, ok := errors.AsType[*Denial](err); ok {
		return d
	}
	code, advice := InvalidLicense, "check that you sent the whole key, and the one for this service"
	switch {
	case !errors.Is(err, verify.ErrRefused):
		return Unavailable("the license cannot be checked at the moment", err)
	case errors.Is(err, verify.ErrExpired):
		code, advice = LicenseExpired, "renew it to go on"
	case errors.Is(err, verify.ErrSuspended):
		code, advice = LicenseSuspended, "ask the vendor to reinstate it"
	case errors.Is(err, verify.ErrRevoked):
		code, advice = LicenseRevoked, "ask the vendor for a new one"
	case errors.Is(err, verify.ErrMachine):
		advice = "send the licensed machine's fingerprint in X-License-Fingerprint"
	}
	return New(code, err.Error()+"; "+advice)
}
