package revocation

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// ErrPartial is matched by the refusals of [Set.Complete].
var ErrPartial = errors.New("it is only part of an id")

const (
	uuidShape = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"
	// With fewer digits, a vendor's own short id could fit a UUID by chance.
	minHeadDigits = 8
	minTailDigits = 12
)

var hexDigit = regexp.MustCompile(`[0-9a-f]`)

// A UsedIDs visits the ids that have usage: the given one, or all for "".
type UsedIDs func(id string, visit func(id string)) error

// Complete replaces, in place, each of ids that is the start or the end of one
// known id with that id. Known are the ids that used visits, and those that the
// set has entries for. It refuses an id that fits several, and one that fits
// none but is plainly part of a UUID. Any other id stays, since a license can be
// revoked before its first request.
//
// Unless revoking, an id that is revoked as it is spelled stays too, so that it
// can be restored.
func (s *Set) Complete(ids []string, revoking bool, used UsedIDs) error {
	search := partialSearch{matches: map[string][]string{}}
	var indexes []int
	var usedErr error
	for i, id := range ids {
		if !mayBePartial(id) || !revoking && s.Has(id) {
			continue
		}
		whole := false
		if usedErr == nil {
			usedErr = used(id, func(string) { whole = true })
		}
		if !whole {
			indexes = append(indexes, i)
			search.add(id)
		}
	}
	if indexes == nil {
		return nil
	}
	if usedErr == nil {
		usedErr = used("", search.offer)
	}
	for _, e := range s.Entries() {
		search.offer(e.ID)
	}
	for _, i := range indexes {
		matches := search.matches[digitsOf(ids[i])]
		switch {
		case usedErr != nil && isClearlyPartial(ids[i]):
			return fmt.Errorf("id %d: %w, and the known ids cannot be read (%w); give it in full", i+1, ErrPartial, usedErr)
		case usedErr != nil: // a store that fails must not keep a whole id from being revoked
		case len(matches) > 1:
			return fmt.Errorf("id %d: %w, and fits both %s and %s; give it in full", i+1, ErrPartial, matches[0], matches[1])
		case len(matches) == 1:
			ids[i] = matches[0]
		case isClearlyPartial(ids[i]):
			return fmt.Errorf(`id %d: %w, and fits no license that is known here; give it in full or, if it is whole, add --exact ("exact":true in JSON)`, i+1, ErrPartial)
		}
	}
	return nil
}

func digitsOf(id string) string { return strings.ReplaceAll(id, "-", "") }

func isHex(id string) bool { return strings.Trim(id, "0123456789abcdef-") == "" }

// isWhole holds for a UUID and for a token's id.
func isWhole(id string) bool {
	isUUID := len(id) == len(uuidShape) && strings.Count(id, "-") == 4
	return (isUUID || len(id) == 2*sha256.Size) && isHex(id)
}

func mayBePartial(id string) bool {
	return len(id) < 2*sha256.Size && isHex(id) && !isWhole(id) && len(digitsOf(id)) >= minHeadDigits
}

// isClearlyPartial wants a letter, since order numbers and dates serve as ids too.
func isClearlyPartial(id string) bool {
	shape := hexDigit.ReplaceAllString(id, "x")
	isTail := strings.Contains(id, "-") && strings.HasSuffix(uuidShape, shape)
	return (strings.HasPrefix(uuidShape, shape) || isTail) && strings.ContainsAny(id, "abcdef")
}

// A partialSearch finds the whole ids for many parts in one pass.
type partialSearch struct {
	matches map[string][]string // up to two, by a part's digits
	lengths []int               // of those digits
}

func (p *partialSearch) add(part string) {
	digits := digitsOf(part)
	p.matches[digits] = nil
	if !slices.Contains(p.lengths, len(digits)) {
		p.lengths = append(p.lengths, len(digits))
	}
}

func (p *partialSearch) offer(id string) {
	if !isWhole(id) {
		return
	}
	digits := digitsOf(id)
	for _, n := range p.lengths {
		if n > len(digits) {
			continue
		}
		p.addMatch(digits[:n], id)
		if n >= minTailDigits {
			p.addMatch(digits[len(digits)-n:], id)
		}
	}
}

func (p *partialSearch) addMatch(digits, id string) {
	if matches, wanted := p.matches[digits]; wanted && len(matches) < 2 && !slices.Contains(matches, id) {
		p.matches[digits] = append(matches, id)
	}
}
