package keysat

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/verify"
)

// evidenceFormat is the version of [evidence].
const evidenceFormat = 1

// evidence is what is stored of an answer. Keysat neither signs nor dates its
// answers, so At is by our clock, and only the record's seal authenticates it.
type evidence struct {
	Format  int       `json:"format"`
	At      time.Time `json:"at"`
	Verdict verdict   `json:"verdict"`
}

// verdict is the part of a reply from /v1/validate that matters here.
type verdict struct {
	OK           *bool      `json:"ok"`
	Reason       string     `json:"reason,omitempty"`
	LicenseID    string     `json:"license_id,omitempty"`
	ProductID    string     `json:"product_id,omitempty"`
	Status       string     `json:"status,omitempty"`
	ExpiresAt    *time.Time `json:"expires_at,omitempty"`
	InGrace      bool       `json:"in_grace_period,omitempty"`
	GraceUntil   *time.Time `json:"grace_until,omitempty"`
	Entitlements []string   `json:"entitlements,omitempty"`
	Trial        bool       `json:"is_trial,omitempty"`
	MaxMachines  int64      `json:"max_machines,omitempty"`
}

var (
	errNoVerdict    = errors.New("the answer is not a Keysat verdict; check that url is the server's base")
	errOtherLicense = errors.New("the answer does not name the key's license and product")
	errNotActive    = fmt.Errorf("%w: the license server does not hold it as active", verify.ErrRefused)
	errOtherIssuer  = fmt.Errorf("%w: the license server did not issue it", verify.ErrUnknown)
)

var refusals = map[string]error{
	"bad_format":           errOtherIssuer,
	"bad_signature":        errOtherIssuer,
	"not_found":            verify.ErrUnknown,
	"revoked":              verify.ErrRevoked,
	"suspended":            verify.ErrSuspended,
	"product_mismatch":     verify.ErrProduct,
	"expired":              verify.ErrExpired,
	"fingerprint_mismatch": fmt.Errorf("%w: another machine holds its seat", verify.ErrMachine),
	"too_many_machines":    fmt.Errorf("%w: all of its seats are taken", verify.ErrMachine),
}

// answer reads the verdict on the key whose signed terms are given.
func (e *evidence) answer(signed *verify.License) (*online.Answer, error) {
	v := &e.Verdict
	if v.OK == nil || *v.OK != (v.Reason == "") || v.Reason == "rate_limited" {
		return nil, errNoVerdict
	}
	// Most refusals carry no ids.
	matches := func(got, want string) bool { return strings.EqualFold(got, want) || got == "" && !*v.OK }
	if !matches(v.LicenseID, signed.ID) || !matches(v.ProductID, signed.Product) {
		return nil, errOtherLicense
	}
	if !*v.OK {
		return &online.Answer{Refusal: v.refusal(), At: e.At}, nil
	}
	end := v.ExpiresAt
	if v.InGrace {
		end = v.GraceUntil
	}
	// The zero time would read as "never".
	if v.Status != "active" || v.InGrace && end == nil || end != nil && end.IsZero() {
		return nil, errNoVerdict
	}
	lic := *signed
	lic.Entitlements = verify.NewEntitlements(v.Entitlements...)
	lic.Trial = v.Trial
	lic.ExpiresAt = time.Time{}
	if end != nil {
		lic.ExpiresAt = end.UTC()
	}
	return &online.Answer{License: &lic, At: e.At}, nil
}

// refusal denies for a reason that it does not know, too.
func (v *verdict) refusal() error {
	err, known := refusals[v.Reason]
	switch {
	case !known:
		return errNotActive
	case v.Reason == "expired" && v.ExpiresAt != nil:
		return fmt.Errorf("%w (at %s)", err, v.ExpiresAt.UTC().Format(time.RFC3339))
	}
	return err
}
