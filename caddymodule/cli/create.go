package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

type createOptions struct {
	customerOptions
	termFlags        termFlags
	sheet            sheetOptions
	dryRun           bool
	product, keyName string
}

func createCommand() *cobra.Command {
	var o createOptions
	cmd := &cobra.Command{
		Use:   "create [--product <p>] [<terms>] [--csv <file> [--out <file>] [--dry-run]]",
		Short: "Makes a license and its key, or makes or imports those of a CSV file",
		Long: `Makes a license in the gateway's registry, and prints its key. The gateway keeps
only the key's hash, so the key is shown only this once. The terms can be changed
later with set.

With --csv it makes a license for each row, and prints the file again with
license_id, key_id and key columns. A row that has a key, or its hash in
key_sha256, imports that key, and is left alone if the gateway has it already.
The columns product, entitlements, expires, quota, rate, concurrency, budget,
seats, cycle_day, email, name, key_name, labels and label.<name> override the flags
where a cell is filled; others are carried through. If any row is wrong, nothing
is made. If it breaks off, run it on its own output to make the rest.`,
		Example: `  tollgate license create --email ada@example.com --entitlement pro --expires 1y
  tollgate license create --csv customers.csv --out keys.csv`,
		Args: cmdline.MaxArgs(0),
		RunE: cmdline.NonEmpty(o.run, "product", "csv", "out", "encoding"),
	}
	flags := cmd.Flags()
	flags.StringVar(&o.product, "product", "", "the product's `name`; default: the registry's, if it has only one")
	flags.StringVar(&o.keyName, "key-name", "", "a `text` that tells the first key from later ones")
	flags.BoolVar(&o.dryRun, "dry-run", false, "check the --csv file and say what is read of it, but make nothing")
	o.termFlags.addTo(cmd)
	o.sheet.addTo(cmd, "make or import a license for each row of this `file`", "write the list with its keys to this new `file`")
	return o.addTo(cmd)
}

func (o *createOptions) run(cmd *cobra.Command, _ []string) error {
	if err := o.sheet.check(); err != nil {
		return err
	}
	if o.dryRun && o.sheet.csv == "" {
		return errors.New("--dry-run needs --csv")
	}
	terms, err := o.termFlags.terms(cmd)
	if err != nil {
		return err
	}
	license := customers.NewLicense{Product: textenc.Trim(o.product), Terms: terms, KeyName: o.keyName}
	if o.sheet.csv != "" {
		return o.createAll(cmd, license)
	}
	key, err := makeKey(cmd, &o.customerOptions, customers.CreateCall, license)
	if err != nil {
		return err
	}
	// The license is made, so a failure here costs only the warnings.
	if details, err := o.lookUp(cmd, key.LicenseID); err == nil {
		warn(cmd, details.Warnings)
		if details.State == record.Expired {
			cmdline.Note(cmd, "Warning: the license has already expired, at %s.", expiryText(details.ExpiresAt))
		}
	}
	return nil
}
