package cli

import (
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

type createOptions struct {
	customerOptions
	termFlags        termFlags
	product, keyName string
}

func createCommand() *cobra.Command {
	var o createOptions
	cmd := &cobra.Command{
		Use:   "create [--product <p>] [<terms>]",
		Short: "Makes a license with its first key on a running gateway",
		Long: `Makes a license in the gateway's registry, and prints its key. The gateway keeps
only the key's hash, so the key is shown only this once. The terms can be changed
later with set.`,
		Example: `  tollgate license create --email ada@example.com --entitlement pro --expires 1y`,
		Args:    cmdline.MaxArgs(0),
		RunE:    cmdline.NonEmpty(o.run, "product"),
	}
	flags := cmd.Flags()
	flags.StringVar(&o.product, "product", "", "the product's `name`; default: the registry's, if it has only one")
	flags.StringVar(&o.keyName, "key-name", "", "a `text` that tells the first key from later ones")
	o.termFlags.addTo(cmd)
	return o.addTo(cmd)
}

func (o *createOptions) run(cmd *cobra.Command, _ []string) error {
	terms, err := o.termFlags.terms(cmd)
	if err != nil {
		return err
	}
	license := customers.NewLicense{Product: textenc.Trim(o.product), Terms: terms, KeyName: o.keyName}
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
