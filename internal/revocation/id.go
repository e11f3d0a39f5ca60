package revocation

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/google/uuid"
)

// MaxIDs is the most ids in one change.
const MaxIDs = 1_000_000

// ErrTooMany means that a list has more than [MaxIDs] ids.
var ErrTooMany = fmt.Errorf("one change takes at most %d ids; split the list", MaxIDs)

// ErrMalformed is the error of [ParseID] for text that is neither an id nor a key.
var ErrMalformed = errors.New("that is not a license id; an id has up to 255 letters, digits, hyphens and underscores")

var (
	idShape  = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,254}$`)
	keyShape = regexp.MustCompile(`^lic1-|^tg_[0-9a-z]{36,40}$|^key/|^([0-9a-f]{6}-){5}v3$`)
)

// isToken tells a Biscuit token, or a key without its prefix, from an id. The
// only ids of that length are those of a token's blocks, which are hexadecimal.
func isToken(text string) bool {
	return len(text) > 128 && strings.Trim(text, "0123456789abcdef") != "" && !strings.ContainsAny(text, " \t,;")
}

// ParseID returns the one spelling of a license id. Its error does not quote
// text, which may be a key.
func ParseID(text string) (string, error) {
	id := strings.ToLower(strings.TrimSpace(text))
	if parsed, err := uuid.Parse(id); err == nil && len(id) > 32 {
		return parsed.String(), nil
	}
	switch {
	case keyShape.MatchString(id):
		return "", errors.New("that is a license key; give the license's id, which `license inspect` and the access log show")
	case isToken(id):
		return "", errors.New("that is a license key or a token; give its id, which `license inspect`, `license token inspect` and the access log show")
	case !idShape.MatchString(id):
		return "", ErrMalformed
	}
	return id, nil
}

// ParseIDs is [ParseID] for a list. Its error gives the place of the faulty id.
func ParseIDs(texts []string) ([]string, error) {
	if len(texts) > MaxIDs {
		return nil, ErrTooMany
	}
	ids := make([]string, len(texts))
	for i, text := range texts {
		id, err := ParseID(text)
		if err != nil {
			return nil, fmt.Errorf("id %d: %w", i+1, err)
		}
		ids[i] = id
	}
	return ids, nil
}

// Distinct returns the [Canonical] form of each id once, in the order given.
func Distinct(ids []string) []string {
	seen := make(map[string]bool, len(ids))
	distinct := make([]string, 0, len(ids))
	for _, id := range ids {
		id = Canonical(id)
		if !seen[id] {
			seen[id] = true
			distinct = append(distinct, id)
		}
	}
	return distinct
}
