package record

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/mail"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/policy"
)

// The bounds of a record. Those of texts are in bytes.
const (
	MaxEntitlements = 255
	MaxLabels       = 50
	MaxLabelName    = 64
	// MaxText bounds a label's value, a suspension's message and a limit.
	MaxText = 500
	// MaxName bounds a name, an email address, a product and an entitlement.
	MaxName = 255
	// MaxKeys counts revoked keys too.
	MaxKeys = 1000
)

// ErrInvalid is matched by the errors of [Record.Check].
var ErrInvalid = errors.New("the record is not valid")

type invalid struct{ error }

func (invalid) Is(target error) bool { return target == ErrInvalid }

// Check reports the first field that is out of bounds. It quotes no personal data.
func (r *Record) Check() error {
	err := cmp.Or(r.checkIdentity(), r.checkTerms(), r.checkCustomer(), r.checkKeys(), r.checkBilling())
	if err != nil {
		return invalid{err}
	}
	return nil
}

func (r *Record) checkIdentity() error {
	if id, err := revocation.ParseID(r.ID); err != nil || revocation.Canonical(id) != r.ID {
		return fmt.Errorf("license_id: %w", cmp.Or(err, revocation.ErrMalformed))
	}
	if IsKeyID(r.ID) {
		return errors.New("license_id: that has the form of a key's id; choose another")
	}
	if r.Created.Unix() <= 0 {
		return errors.New("created_at: want a time after 1970")
	}
	return checkText("product", r.Product, MaxName)
}

// CheckEntitlements reports why a record could not have codes.
func CheckEntitlements(codes []string) error {
	if len(codes) > MaxEntitlements {
		return fmt.Errorf("entitlements: a license has at most %d", MaxEntitlements)
	}
	for _, code := range codes {
		if code == "" {
			return errors.New("entitlements: one of them is empty")
		}
		if err := checkText("entitlements", code, MaxName); err != nil {
			return err
		}
	}
	return nil
}

func (r *Record) checkTerms() error {
	if err := CheckEntitlements(*cmp.Or(r.Entitlements, new([]string))); err != nil {
		return err
	}
	if t := r.Expires; t != nil && !t.IsZero() && (t.After(lastTime) || t.Before(time.Unix(1, 0))) {
		return errors.New("expires_at: want a time from 1970 to 9999")
	}
	if r.CycleDay < 0 || r.CycleDay > 31 {
		return errors.New("cycle_day: want a day from 1 to 31")
	}
	return cmp.Or(checkLimit(policy.Quota, r.Quota), checkLimit(policy.Rate, r.Rate),
		checkLimit(policy.Concurrency, r.Concurrency), checkLimit(policy.Budget, r.Budget), checkSeats(r.Seats))
}

func checkLimit(kind policy.Kind, text string) error {
	if err := checkText(string(kind), text, MaxText); err != nil || text == "" {
		return err
	}
	if _, err := policy.ParseLimits(kind, text); err != nil {
		return fmt.Errorf("%s: %w", kind, err)
	}
	return nil
}

func (r *Record) checkCustomer() error {
	message := cmp.Or(r.Suspension, &Suspension{}).Message
	if err := cmp.Or(checkText("email", r.Email, MaxName), checkText("name", r.Name, MaxName), checkText("message", message, MaxText)); err != nil {
		return err
	}
	if r.Email != "" {
		if parsed, err := mail.ParseAddress(r.Email); err != nil || parsed.Address != r.Email {
			return errors.New("email: want one address and nothing else, such as name@example.com")
		}
	}
	if len(r.Labels) > MaxLabels {
		return fmt.Errorf("labels: a license has at most %d", MaxLabels)
	}
	for name, value := range r.Labels {
		if name == "" || strings.Contains(name, "=") {
			return errors.New("labels: a label needs a name, with no = in it")
		}
		if err := cmp.Or(checkText("a label's name", name, MaxLabelName), checkText("a label's value", value, MaxText)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Record) checkKeys() error {
	if len(r.Keys) > MaxKeys {
		return fmt.Errorf("keys: a license has at most %d, revoked ones included", MaxKeys)
	}
	for i, k := range r.Keys {
		if !IsKeyID(k.ID) || i > 0 && r.Keys[i-1].ID >= k.ID {
			return errors.New("keys: want each key id once, in order")
		}
		if hash, err := hex.DecodeString(k.SHA256); k.SHA256 != "" && (err != nil || len(hash) != len(cache.Digest{}) || KeyID(cache.Digest(hash)) != k.ID) {
			return fmt.Errorf("keys: the hash of %s does not go with its id", k.ID)
		}
		if k.Ends.After(lastTime) {
			return errors.New("keys: a key must end before the year 10000")
		}
		if err := checkText("a key's name", k.Name, MaxName); err != nil {
			return err
		}
	}
	return nil
}

func checkText(what, text string, most int) error {
	switch {
	case len(text) > most:
		return fmt.Errorf("%s: it has %d bytes, and at most %d fit", what, len(text), most)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return fmt.Errorf("%s: want one line of UTF-8 text, with no control characters", what)
	}
	return nil
}
