package cli

import (
	"errors"
	"regexp"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

const keyColumn = "license_key"

// issueColumns are those that `issue --csv` reads or fills. A bare "id" or "key" is
// not among them: in a customer list those belong to something else. The product
// has no lookalike, since a list that gives none is refused.
var issueColumns = &columnSet{
	columns: []column{
		productColumn, entitlementsColumn, expiresColumn,
		{"trial", []string{"trial", "istrial"}},
		{"fingerprint", []string{"fingerprint"}},
		seatsColumn, licenseIDColumn,
		{keyColumn, []string{"licensekey", "licencekey"}},
	},
	lookalikes: []lookalike{
		likeExpires, likeEntitlements,
		{"trial", regexp.MustCompile(`\b(trial|trialing|evaluation)\b`)},
		{"fingerprint", regexp.MustCompile(`finger ?print|\b(hwid|machine|(machine|hardware|device|host) ?id)\b`)},
		likeLicenseID, likeSeats,
	},
	overwritten: keyColumn,
}

var issueSetters = map[string]setter{
	"product": setProduct, "entitlements": setEntitlements, "expires": setExpiry,
	"trial": setTrial, "fingerprint": setFingerprint, idColumn: setID,
}

func setEntitlements(t *keysat.Terms, text string) (err error) {
	t.Entitlements, err = splitEntitlements(text)
	return err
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
