package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/verify"
)

// The exit statuses of inspect. A command that could not run ends with 1.
const (
	exitMalformed    = 2
	exitBadSignature = 3
	exitExpired      = 4
	exitRefused      = 5
	exitBroken       = 6
)

// A report is what inspect prints about one kind of key. It embeds a verdict.
type report interface {
	getVerdict() *verdict
	// fields returns what follows the verdict in text and CSV.
	fields(table.Format) (names, values []string)
}

type verdict struct {
	// Status is valid, unverified, bad_signature, expired, suspended, refused or encrypted.
	Status   string `json:"status"`
	Verified bool   `json:"verified"`
}

func (v *verdict) getVerdict() *verdict { return v }

// checkExpiry returns an error once at has come. Nil is never.
func checkExpiry(at *time.Time) error {
	if at != nil && !time.Now().Before(*at) {
		return verify.ErrExpired
	}
	return nil
}

// printVerdict prints the report. signatureErr counts only if the signature was checked.
func (o *inspectOptions) printVerdict(cmd *cobra.Command, r report, signatureErr, refusal error) error {
	checked := len(o.issuers) > 0
	v := r.getVerdict()
	v.Verified = checked && signatureErr == nil
	status := 0
	switch {
	case checked && signatureErr != nil:
		v.Status, status = "bad_signature", exitBadSignature
		refusal = fmt.Errorf("%w: it was altered, or another issuer key or scheme signed it", signatureErr)
	case errors.Is(refusal, errEncrypted):
		v.Status = "encrypted"
	case errors.Is(refusal, verify.ErrExpired):
		v.Status, status = "expired", exitExpired
	case errors.Is(refusal, verify.ErrSuspended):
		v.Status, status = "suspended", exitRefused
	case refusal != nil:
		v.Status, status = "refused", exitRefused
	case checked:
		v.Status = "valid"
	default:
		v.Status = "unverified"
	}
	if err := writeReport(cmd.OutOrStdout(), o.format, r); err != nil {
		return err
	}
	if !checked {
		cmdline.Note(cmd, "The signature was not checked, so anyone could have made this key. Give --public-key to check it.")
	}
	if status != 0 {
		return exit(cmd, status, refusal)
	}
	return refusal
}

func writeReport(w io.Writer, f table.Format, r report) error {
	if f == table.JSON {
		return table.WriteJSON(w, r)
	}
	names, values := r.fields(f)
	names = slices.Insert(names, 0, "status", "verified")
	values = slices.Insert(values, 0, r.getVerdict().Status, strconv.FormatBool(r.getVerdict().Verified))
	if f == table.CSV {
		return sheet.WriteRows(w, ',', [][]string{names, values})
	}
	for i, name := range names {
		if _, err := fmt.Fprintf(w, "%-18s%s\n", name, values[i]); err != nil {
			return err
		}
	}
	return nil
}

func timeOrNil(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC())
}

func expiryText(at *time.Time) string {
	if at == nil {
		return "never"
	}
	return at.Format(time.RFC3339)
}

func listOrNone(items []string) string {
	shown := make([]string, len(items))
	for i, item := range items {
		shown[i] = table.Printable(item)
	}
	return cmp.Or(strings.Join(shown, ", "), "none")
}
