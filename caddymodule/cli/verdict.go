package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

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
)

const uncheckedNote = "The signature was not checked, so anyone could have made this key. Give --public-key to check it."

// A report is what inspect prints about one kind of key. It embeds a verdict.
type report interface {
	judged() *verdict
	write(io.Writer, table.Format) error
}

type verdict struct {
	// Status is valid, unverified, bad_signature, expired, suspended, refused or encrypted.
	Status   string `json:"status"`
	Verified bool   `json:"verified"`
}

func (v *verdict) judged() *verdict { return v }

// expiry returns an error once at has come. Nil is never.
func expiry(at *time.Time) error {
	if at != nil && !time.Now().Before(*at) {
		return verify.ErrExpired
	}
	return nil
}

// conclude prints the report. forged counts only if the signature was checked.
func (o *inspectOptions) conclude(cmd *cobra.Command, r report, checked bool, forged, fault error) error {
	v := r.judged()
	v.Verified = checked && forged == nil
	status := 0
	switch {
	case checked && forged != nil:
		v.Status, status, fault = "bad_signature", exitBadSignature, fmt.Errorf("%w: it was altered, or another issuer key or scheme signed it", forged)
	case errors.Is(fault, errEncrypted):
		v.Status = "encrypted"
	case errors.Is(fault, verify.ErrExpired):
		v.Status, status = "expired", exitExpired
	case errors.Is(fault, verify.ErrSuspended):
		v.Status, status = "suspended", exitRefused
	case fault != nil:
		v.Status, status = "refused", exitRefused
	case checked:
		v.Status = "valid"
	default:
		v.Status = "unverified"
	}
	if err := r.write(cmd.OutOrStdout(), o.format); err != nil {
		return err
	}
	if !checked {
		note(cmd, uncheckedNote)
	}
	if status != 0 {
		return exit(cmd, status, fault)
	}
	return fault
}

func writeFields(w io.Writer, f table.Format, names, values []string) error {
	if f == table.CSV {
		return (&sheet.Sheet{Header: names, Rows: []sheet.Row{{Cells: values}}}).Write(w)
	}
	for i, name := range names {
		if _, err := fmt.Fprintf(w, "%-18s%s\n", name, values[i]); err != nil {
			return err
		}
	}
	return nil
}

func listOrNone(items []string) string {
	shown := make([]string, len(items))
	for i, item := range items {
		shown[i] = table.Printable(item)
	}
	return cmp.Or(strings.Join(shown, ", "), "none")
}
