package cli

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// A column is one that `issue --csv` reads or fills. A bare "id" or "key" is
// not among them: in a customer list those belong to something else.
type column struct {
	name      string
	spellings []string // as [squash] leaves them
	set       setter
}

var columns = []column{
	{"product", []string{"product", "productid"}, setProduct},
	{"entitlements", []string{"entitlements", "entitlement"}, setEntitlements},
	{"expires", []string{"expires", "expiresat", "expireson", "expiry", "expirydate", "expiration", "expirationdate"}, setExpiry},
	{"trial", []string{"trial", "istrial"}, setTrial},
	{"fingerprint", []string{"fingerprint"}, setFingerprint},
	{idColumn, []string{"licenseid", "licenceid"}, setID},
	{keyColumn, []string{"licensekey", "licencekey"}, nil},
}

// noValue matches what exports and failed formulas leave in place of a value.
var noValue = regexp.MustCompile(`(?i)^(-+|–|—|n/?a|nan|null|none|\\N|#N/A|#[A-Z/0]+[!?])$`)

func (c column) apply(t *keysat.Terms, text string) error {
	var err error
	switch {
	case text == "":
		return nil
	case !utf8.ValidString(text):
		err = errors.New(`this is not UTF-8; save the file as "CSV UTF-8", or name its code page, as in --encoding windows-1252`)
	case noValue.MatchString(text):
		err = errors.New("this stands for no value; fill the cell in or leave it empty")
	default:
		err = c.set(t, text)
	}
	const maxQuoted = 40 // a UUID fits, and no signed key does
	switch {
	case err == nil:
		return nil
	case len(text) > maxQuoted || cmdline.LooksLikeKey(text):
		return fmt.Errorf("%s: %w", c.name, err)
	}
	return fmt.Errorf("%s %q: %w", c.name, text, err)
}

func setEntitlements(t *keysat.Terms, text string) error {
	t.Entitlements = nil
	for code := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(",;|\n", r) }) {
		code = textenc.Trim(code)
		if textenc.Squeeze(code) != code {
			return errors.New("a space could be part of a code or stand between two; separate codes with commas or semicolons")
		}
		if code != "" {
			t.Entitlements = append(t.Entitlements, code)
		}
	}
	return nil
}

func setTrial(t *keysat.Terms, text string) error {
	switch strings.ToLower(text) {
	case "true", "t", "yes", "y", "1":
		t.Trial = true
	case "false", "f", "no", "n", "0":
		t.Trial = false
	default:
		return errors.New("write true or false")
	}
	return nil
}
