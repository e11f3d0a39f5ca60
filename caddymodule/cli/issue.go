package cli

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

var errNoIssuerKey = errors.New("--key is required: the issuer.key that `license keygen` makes")

type issueOptions struct {
	sheetOptions
	key                               string
	product, expires, fingerprint, id string
	seats                             string
	format                            table.Format
	entitlements                      []string
	trial                             bool
}

func issueCommand() *cobra.Command {
	var o issueOptions
	cmd := &cobra.Command{
		Use:   "issue --key <file> --product <p> [--entitlement <e>]... [--expires <when>] [--seats <n>] [--csv <file> [--out <file>]]",
		Short: "Signs a license key, or one for each row of a CSV file",
		Long: `Prints a new LIC1 license key. Nothing is stored: keep the license id, which
names the license in logs and reaches the upstream as X-License-Id.

With --csv it prints the file again with license_id and license_key columns.
The columns product, entitlements, expires, seats, trial, fingerprint and
license_id override the flags where a cell is filled, unless --ignore-column names
them; others are carried through. If any row is wrong, no key is written. Run it on
its own output to renew or upgrade the licenses under the same ids.`,
		Example: `  tollgate license issue --key keys/issuer.key --product acme --entitlement pro --expires 1y
  tollgate license issue --key keys/issuer.key --product acme --seats 25 --expires 1y --format json
  tollgate license issue --key keys/issuer.key --product acme --expires 1y --csv customers.csv --out keys.csv`,
		Args: cmdline.MaxArgs(0),
		RunE: cmdline.NonEmpty(o.run, "product", "expires", "seats", "fingerprint", "id", "csv", "out", "encoding"),
	}
	f := cmd.Flags()
	f.StringVar(&o.key, "key", "", "the issuer's private key `file`, issuer.key")
	f.StringVar(&o.product, "product", "", "the product's `name` or UUID")
	f.StringArrayVar(&o.entitlements, "entitlement", nil, "the `code` of a feature to grant; repeat for more")
	f.StringVar(&o.expires, "expires", "", "`when` it ends: a date (2030-12-31), a time or a span (30d); default never")
	f.StringVar(&o.seats, "seats", "", "the `number` of users that it admits, or unlimited, which is the default")
	f.BoolVar(&o.trial, "trial", false, "mark the license as a trial")
	f.StringVar(&o.fingerprint, "fingerprint", "", "bind the license to the machine that sends this `text`")
	f.StringVar(&o.id, "id", "", "the license's `UUID`, to renew or upgrade one; default a new one")
	o.format.AddTo(f)
	o.addTo(cmd, "issue a key for each row of this `file`", "write the list to this `file`, a new one or the --csv file")
	return cmd
}

func (o *issueOptions) run(cmd *cobra.Command, _ []string) error {
	switch {
	case o.key == "":
		return errNoIssuerKey
	case o.product == "" && o.csv == "":
		return errors.New("--product is required: a name or UUID, as in the gateway's `product` line")
	case o.id != "" && o.csv != "":
		return errors.New("--id would give every row the same license; use a license_id column with --csv")
	}
	if err := o.check(); err != nil {
		return err
	}
	terms, err := o.terms(cmd)
	if err != nil {
		return err
	}
	issuer, err := keyfile.Issuer(o.key)
	if err != nil {
		return fmt.Errorf("--key: %w", err)
	}
	if o.csv != "" {
		return o.issueSheet(cmd, issuer, terms)
	}
	return o.issueOne(cmd, issuer, terms)
}

func (o *issueOptions) terms(cmd *cobra.Command) (keysat.Terms, error) {
	t := keysat.Terms{IssuedAt: time.Now(), Trial: o.trial}
	for _, flag := range []struct {
		name, value string
		set         setter
	}{
		{"product", o.product, setProduct},
		{"expires", o.expires, setExpiry},
		{"fingerprint", o.fingerprint, setFingerprint},
		{"id", o.id, setID},
	} {
		if flag.value == "" {
			continue
		}
		if err := flag.set(&t, textenc.Trim(flag.value)); err != nil {
			return t, fmt.Errorf("--%s: %w", flag.name, err)
		}
	}
	t.Entitlements = entitlementCodes(cmd, o.entitlements)
	// The number joins the entitlements only in the key, since a row may replace either.
	if _, err := withSeats(t.Entitlements, o.seats); err != nil {
		return t, fmt.Errorf("--seats: %w", err)
	}
	return t, nil
}

// entitlementCodes reads the values of --entitlement.
func entitlementCodes(cmd *cobra.Command, values []string) (codes []string) {
	for _, code := range values {
		if strings.Contains(code, ",") {
			cmdline.Note(cmd, "Warning: %q is one entitlement; repeat --entitlement to grant several.", code)
		}
		codes = append(codes, textenc.Trim(code))
	}
	return codes
}

// An issuedKey is what --format json prints of a new key.
type issuedKey struct {
	// Line is that of its row, for a key of a list.
	Line int `json:"line,omitempty"`
	customers.NewKey
	ProductID    string   `json:"product_id"`
	Entitlements []string `json:"entitlements"`
	keySeats
	ExpiresAt *time.Time `json:"expires_at"`
}

func describeIssued(key string, t keysat.Terms) issuedKey {
	return issuedKey{
		NewKey:    customers.NewKey{LicenseID: t.ID.String(), KeyID: record.KeyID(keysat.KeyHash(key)), Key: key},
		ProductID: t.Product.String(), Entitlements: append([]string{}, t.Entitlements...), keySeats: seatsAmong(t.Entitlements),
		ExpiresAt: timeOrNil(t.ExpiresAt.Truncate(time.Second)),
	}
}

var issuedKeyLayout = table.Layout[issuedKey]{
	Header: newKeyLayout.Header,
	Cells:  func(k issuedKey) []string { return newKeyLayout.Cells(k.NewKey) },
}

func (o *issueOptions) issueOne(cmd *cobra.Command, issuer ed25519.PrivateKey, t keysat.Terms) (err error) {
	if t.Entitlements, err = withSeats(t.Entitlements, o.seats); err != nil {
		return err
	}
	if t.ID == uuid.Nil {
		t.ID = uuid.New()
	}
	key, err := keysat.Issue(issuer, t)
	if err != nil {
		return err
	}
	if o.format == table.Text {
		_, err = fmt.Fprintln(cmd.OutOrStdout(), key)
	} else {
		err = table.PrintOne(cmd.OutOrStdout(), o.format, issuedKeyLayout, describeIssued(key, t))
	}
	if err != nil {
		return err
	}
	switch expiry := t.ExpiresAt.Format(time.RFC3339); {
	case t.ExpiresAt.IsZero():
		cmdline.Note(cmd, "License %s never expires.", t.ID)
	case expiredAtIssue(t):
		cmdline.Note(cmd, "Warning: license %s has already expired, at %s.", t.ID, expiry)
	default:
		cmdline.Note(cmd, "License %s expires at %s.", t.ID, expiry)
	}
	if o.id != "" && record.SeatsAmong(t.Entitlements) == "" {
		cmdline.Note(cmd, "This key has no limit on seats. If the license's earlier key had one, repeat --seats.")
	}
	return nil
}

func expiredAtIssue(t keysat.Terms) bool {
	return !t.ExpiresAt.IsZero() && !t.ExpiresAt.After(t.IssuedAt)
}

// A setter reads one term of a license from a flag or a cell.
type setter func(t *keysat.Terms, text string) error

func setProduct(t *keysat.Terms, text string) (err error) {
	t.Product, err = keysat.ProductID(text)
	return err
}

func setExpiry(t *keysat.Terms, text string) (err error) {
	t.ExpiresAt, err = when.Expiry(text, t.IssuedAt)
	return err
}

func setFingerprint(t *keysat.Terms, text string) error {
	if text == "" || table.Printable(text) != text {
		return errors.New("it must be printable text on one line, since clients send it in a header")
	}
	t.Fingerprint = text
	return nil
}

func setID(t *keysat.Terms, text string) error {
	id, err := uuid.Parse(text)
	if err != nil || id == uuid.Nil {
		return errors.New("a license id is a UUID other than all zeros; leave it out to get a new one")
	}
	t.ID = id
	return nil
}
