package keygen

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

// MaxKeySize is the length of the longest key that Keygen issues, in bytes.
const MaxKeySize = 16 << 10

// A Scope is what a validation asks besides whether the key is good.
type Scope struct {
	Product     string `json:"product,omitempty"`
	Policy      string `json:"policy,omitempty"`
	Environment string `json:"environment,omitempty"`
	// Fingerprint must be that of one of the license's machines.
	Fingerprint string `json:"fingerprint,omitempty"`
	// Entitlements must all be held.
	Entitlements []string `json:"entitlements,omitempty"`
}

func (s Scope) equal(other Scope) bool {
	return s.Product == other.Product && s.Policy == other.Policy && s.Environment == other.Environment &&
		s.Fingerprint == other.Fingerprint && slices.Equal(s.Entitlements, other.Entitlements)
}

// A Validation is Keygen's verdict on a key.
type Validation struct {
	// Valid is the verdict. When true, all of Scope was satisfied.
	Valid bool
	// Code is the reason, such as "VALID" or "SUSPENDED". It does not decide.
	Code  string
	Scope Scope
	// License is nil if Keygen does not know the key. Its entitlements are
	// those that this validation proves.
	License *verify.License
	// At is when Keygen gave the verdict, by its own signed word.
	At     time.Time
	Signed Signed
}

// Err returns nil for a valid license, and otherwise an error that matches
// [verify.ErrRefused].
func (v *Validation) Err() error {
	switch {
	case v.Valid:
		return nil
	case v.Code == "NOT_FOUND":
		return verify.ErrUnknown
	case v.Code == "EXPIRED":
		return verify.ErrExpired
	case v.Code == "SUSPENDED", v.Code == "BANNED":
		return verify.ErrSuspended
	case v.Code == "PRODUCT_SCOPE_MISMATCH":
		return verify.ErrProduct
	case v.Scope.Fingerprint != "" && slices.Contains([]string{"FINGERPRINT_SCOPE_MISMATCH", "NO_MACHINE", "NO_MACHINES"}, v.Code):
		return fmt.Errorf("%w (Keygen says %s)", verify.ErrMachine, v.Code)
	}
	return fmt.Errorf("%w (Keygen says %s)", verify.ErrRefused, v.Code)
}

type validateRequest struct {
	Meta struct {
		Key   string `json:"key"`
		Nonce int64  `json:"nonce"`
		Scope Scope  `json:"scope,omitzero"`
	} `json:"meta"`
}

type validateResponse struct {
	Data *licenseResource
	Meta struct {
		TS    time.Time
		Valid *bool
		Code  string
		Nonce int64
		Scope Scope
	}
}

type licenseResource struct {
	ID         string
	Type       string
	Attributes struct {
		Key      string
		Expiry   time.Time
		Created  time.Time
		Metadata metadata
		Uses     int64
		MaxUses  *int64
	}
	Relationships struct{ Product, Policy, Owner relationship }
}

type relationship struct{ Data struct{ ID string } }

func (c *Client) validateTarget() string { return c.prefix + "/licenses/actions/validate-key" }

// Validate asks about key. The answer counts only if it is signed, recent, and
// names this key, this scope and this call's nonce.
func (c *Client) Validate(ctx context.Context, key string, scope Scope) (*Validation, error) {
	if len(scope.Entitlements) == 0 {
		scope.Entitlements = nil // Keygen refuses an empty list
	}
	var req validateRequest
	req.Meta.Key, req.Meta.Scope, req.Meta.Nonce = key, scope, newNonce()
	body, err := json.Marshal(req)
	if err != nil {
		return nil, err
	}
	signed, date, err := c.call(ctx, http.MethodPost, c.validateTarget(), "", body)
	if err != nil {
		return nil, err
	}
	v, nonce, err := readValidation(key, signed, date)
	switch {
	case err != nil:
		return nil, untrusted(err)
	case nonce != req.Meta.Nonce:
		return nil, untrusted(errors.New("the answer lacks our nonce, so it may be a replay"))
	case !v.Scope.equal(scope):
		return nil, untrusted(errors.New("the answer is about another scope"))
	}
	return v, nil
}

// ReadValidation verifies a stored answer about key again. The caller must
// judge its age and its scope.
func (c *Client) ReadValidation(key string, signed Signed) (*Validation, error) {
	date, err := c.authenticate(http.MethodPost, c.validateTarget(), signed)
	if err != nil {
		return nil, untrusted(err)
	}
	v, _, err := readValidation(key, signed, date)
	if err != nil {
		return nil, untrusted(err)
	}
	return v, nil
}

func readValidation(key string, signed Signed, date time.Time) (v *Validation, nonce int64, err error) {
	var doc validateResponse
	// The decoder's error is dropped because it can quote the body.
	if json.Unmarshal(signed.Body, &doc) != nil || doc.Meta.Valid == nil || !codeShape.MatchString(doc.Meta.Code) {
		return nil, 0, errors.New("the answer is not a validation of API version " + apiVersion)
	}
	v = &Validation{Valid: *doc.Meta.Valid, Code: doc.Meta.Code, Scope: doc.Meta.Scope, At: date, Signed: signed}
	if doc.Meta.TS.Truncate(time.Second).Equal(date) {
		v.At = doc.Meta.TS // the same moment, more finely
	}
	switch data := doc.Data; {
	case data == nil && !v.Valid:
		return v, doc.Meta.Nonce, nil
	case data == nil || data.Type != "licenses" || !identifier.MatchString(data.ID):
		return nil, 0, errors.New("the answer names no license")
	case data.Attributes.Key != key:
		return nil, 0, errors.New("the answer is about another key")
	}
	v.License = doc.Data.license()
	v.License.Keygen.Code, v.License.Keygen.At = v.Code, v.At
	if v.Valid {
		v.License.Entitlements = verify.NewEntitlements(v.Scope.Entitlements...)
		judged := doc.Meta.TS
		if judged.IsZero() {
			judged = date
		}
		// An overage code hides EXPIRED, so the dates count as well as the code.
		v.License.ValidPastExpiry = v.Code == "EXPIRED" || v.Code != "VALID" && v.License.Expired(judged)
	}
	return v, doc.Meta.Nonce, nil
}

func (r *licenseResource) license() *verify.License {
	return &verify.License{
		ID:        strings.ToLower(r.ID),
		Source:    "keygen",
		Product:   strings.ToLower(r.Relationships.Product.Data.ID),
		IssuedAt:  r.Attributes.Created,
		ExpiresAt: r.Attributes.Expiry,
		Limits:    r.Attributes.Metadata.limits(),
		Keygen: &verify.KeygenDetails{
			Policy: strings.ToLower(r.Relationships.Policy.Data.ID), Owner: strings.ToLower(r.Relationships.Owner.Data.ID),
			Uses: r.Attributes.Uses, MaxUses: r.Attributes.MaxUses,
		},
	}
}

// newNonce is never 0, and stays below 2^53 so that any JSON reader keeps it whole.
func newNonce() int64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // never fails
	return int64(binary.BigEndian.Uint64(b[:])>>12) + 1
}
