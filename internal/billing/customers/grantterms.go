package customers

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

// GrantTerms is what the vendor says of a new grant.
type GrantTerms struct {
	Units Count `json:"units"`
	// GrantRef identifies the grant within its license. Nil stands for a new one.
	GrantRef *string `json:"ref,omitempty"`
	// ExpiresAt is a time, a date, a span from now, or "never". Nil is never.
	ExpiresAt *string `json:"expires_at,omitempty"`
	// Meter may be "" where only one can be meant.
	Meter string `json:"meter,omitempty"`
}

// ErrNegativeUnits is matched by an error of [ParseUnits].
var ErrNegativeUnits = errors.New("a grant cannot be negative")

var unitsForm = regexp.MustCompile(`^\d+(_\d+)*$`)

// ParseUnits reads the size of a grant. Its errors do not quote text.
func ParseUnits(text string) (int64, error) {
	text = textenc.Trim(text)
	if strings.HasPrefix(text, "-") || strings.HasPrefix(text, "−") {
		return 0, ErrNegativeUnits
	}
	units, err := strconv.ParseInt(strings.ReplaceAll(text, "_", ""), 10, 64)
	if err != nil || !unitsForm.MatchString(text) || units < 1 || units > ledger.MaxGrantUnits {
		return 0, errors.New("want a whole number from 1 to 10^15, written as 1000 or 1_000")
	}
	return units, nil
}

func (t *GrantTerms) units() (int64, error) {
	units, err := ParseUnits(string(t.Units))
	if errors.Is(err, ErrNegativeUnits) {
		return 0, invalid("units: %w; to take credits back, withdraw a grant by its ref", err)
	} else if err != nil {
		return 0, invalid("units: %w", err)
	}
	return units, nil
}

// expiry returns the zero time for never.
func (t *GrantTerms) expiry(now time.Time) (time.Time, error) {
	if t.ExpiresAt == nil {
		return time.Time{}, nil
	}
	expires, err := when.Expiry(*t.ExpiresAt, now)
	if err != nil {
		return expires, invalid("expires_at: %w", err)
	}
	return expires, nil
}

// GrantRef returns the ref for a grant that was given none. That of the zero seed is random.
func (s Seed) GrantRef() string {
	s = s.orRandom()
	sum := sha256.Sum256(append(s[:], "grant"...))
	return "grant_" + hex.EncodeToString(sum[:10])
}

// ParseGrantRef returns a ref without the space around it. Its errors do not quote text.
func ParseGrantRef(text string) (string, error) {
	ref := textenc.Trim(text)
	breaksLine := func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp) }
	switch {
	case ref == "":
		return "", errors.New("it is empty; give the id of a payment, or other text")
	case keyInText.MatchString(ref) || capability.Looks(ref):
		return "", errRefIsKey
	case len(ref) > ledger.MaxRef:
		return "", fmt.Errorf("it has %d bytes, and at most %d fit", len(ref), ledger.MaxRef)
	case !utf8.ValidString(ref) || strings.ContainsFunc(ref, breaksLine):
		return "", errors.New("want one line of UTF-8 text, with no control characters")
	}
	return ref, nil
}

var (
	errRefIsKey = errors.New("that is a license key, and a ref is stored in the clear; give the id of a payment, or other text")
	// keyInText finds a registry key, a LIC1 key or a signed Keygen key. The ids of payments look as random as keys do, and must pass.
	keyInText = regexp.MustCompile(`(?i)tg_[a-z0-9]{30}|lic1-[a-z0-9]{30}|key/[\w=-]{30}`)
)

// grantRef also refuses the keys that have no form of their own, if the gateway knows them.
func (s Service) grantRef(ctx context.Context, in *NewGrant) (string, error) {
	if in.GrantRef == nil {
		return in.Seed.GrantRef(), nil
	}
	ref, err := ParseGrantRef(*in.GrantRef)
	if err != nil {
		return "", invalid("ref: %w", err)
	}
	for word := range strings.FieldsSeq(ref) {
		if r, _ := s.byPastedKey(ctx, word); r != nil {
			return "", invalid("ref: %w", errRefIsKey)
		}
	}
	return ref, nil
}

// Meters returns those of all blocks, sorted.
func (s Service) Meters() []string {
	meters := make([]string, len(s.Gates))
	for i, g := range s.Gates {
		meters[i] = g.Meter
	}
	slices.Sort(meters)
	return slices.Compact(meters)
}

// creditMeter returns the meter that was named, or else the only one that can be meant.
func (s Service) creditMeter(named string, terms *effective) (string, error) {
	all := s.Meters()
	if named != "" {
		if !slices.Contains(all, named) {
			return "", invalid("meter: no license block has that meter; choose %s", strings.Join(all, ", "))
		}
		return named, nil
	}
	var accepting, withQuota []string
	for _, m := range terms.meters {
		accepting = append(accepting, m.meter)
		if terms.hasQuota(m.meter) {
			withQuota = append(withQuota, m.meter)
		}
	}
	for _, meters := range [][]string{withQuota, accepting, all} {
		if len(meters) == 1 {
			return meters[0], nil
		}
		if len(meters) > 1 {
			return "", invalid("meter: name the one that the credits are for; choose %s", strings.Join(meters, ", "))
		}
	}
	return "", conflict("the configuration has no license block, so nothing would spend credits")
}
