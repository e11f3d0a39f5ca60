package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/policy"
)

// customerOptions are the flags of every command on licenses and their keys.
type customerOptions struct {
	server server
	format table.Format
}

func (o *customerOptions) addTo(cmd *cobra.Command) *cobra.Command {
	o.server.addTo(cmd)
	o.format.AddTo(cmd.Flags())
	return cmd
}

// parseLicenseID is [revocation.ParseID] for what a person has typed, which may be a key or a key's id.
func parseLicenseID(text string) (string, error) {
	switch text = textenc.Trim(text); {
	case isRegistryKey(text):
		return "", errors.New("that is a key, and not a license's id; give it on standard input to `license show -` to find its license, or to `license key revoke -` to end that key alone")
	case record.IsKeyID(strings.ToLower(text)):
		return "", errors.New("that is a key's id, and not a license's; `license list --find <key id>` finds its license, and `license key revoke <key id>` ends that key alone")
	}
	return revocation.ParseID(text)
}

// isRegistryKey holds for a mistyped key too, but not for a short name that starts like one.
func isRegistryKey(text string) bool {
	const shortestKey = 24
	return len(text) >= shortestKey && registry.Looks(text)
}

func licenseRef(text string) (customers.Ref, error) {
	id, err := parseLicenseID(text)
	return customers.Ref{LicenseID: id}, err
}

func showCommand() *cobra.Command {
	var o customerOptions
	return o.addTo(&cobra.Command{
		Use:   "show <license id> | -",
		Short: "Shows a license's state, terms, usage, keys and latest denial",
		Long: `Shows all that a running gateway knows of one license, of any source. The first 8
or more characters of an id will do. With -, it reads one of the license's keys
from standard input, which keeps the key out of the shell's history.`,
		Example: `  tollgate license show 6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41
  tollgate license show - --format json < customer.key`,
		Args: cmdline.RangeArgs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			details, err := o.lookUp(cmd, args[0])
			if err != nil {
				return err
			}
			return o.printDetails(cmd, details)
		},
	})
}

// lookUp takes a license's id, or "-" for a key on standard input.
func (o *customerOptions) lookUp(cmd *cobra.Command, arg string) (details customers.Details, err error) {
	var lookup customers.Lookup
	if arg == "-" {
		lookup.Key, err = inputToken(cmd, []string{arg})
	} else {
		lookup.Ref, err = licenseRef(arg)
	}
	if err != nil {
		return details, err
	}
	return ask(&o.server, customers.ShowCall, lookup)
}

func setCommand() *cobra.Command {
	var o customerOptions
	var flags termFlags
	cmd := &cobra.Command{
		Use:   "set <license id> [<terms>] [--unset <field>]...",
		Short: "Changes a license's terms, while its keys stay the same",
		Long: `Changes the terms that the flags name, and leaves the others. It works for a
license of any source: a term that is set here replaces the one in the key, until
--unset removes it. The change applies to the next request, and usage carries over.

--entitlement replaces all entitlements, so name each that the license is to have.
--label changes only the labels that it names. --cycle-day stretches the current
license month to the first such day on or after its old end.`,
		Example: `  tollgate license set 6b1f0c1e --entitlement pro --expires 1y
  tollgate license set 6b1f0c1e --quota "50000 month" --label crm=4711
  tollgate license set 6b1f0c1e --quota "1000 license_month overage 500" --cycle-day 15
  tollgate license set 6b1f0c1e --unset quota --unset label.crm`,
		Args: cmdline.RangeArgs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := licenseRef(args[0])
			if err != nil {
				return err
			}
			terms, err := flags.terms(cmd)
			if err != nil {
				return err
			}
			if terms == (customers.Terms{}) {
				return fmt.Errorf("there is nothing to change; see `%s --help` for the terms", cmd.CommandPath())
			}
			details, err := ask(&o.server, customers.SetCall, customers.Change{Ref: ref, Terms: terms})
			if err != nil {
				return err
			}
			if terms.CycleDay.Given {
				defer noteCycle(cmd, details)
			}
			return o.printDetails(cmd, details)
		},
	}
	flags.addTo(cmd)
	flags.addUnsetTo(cmd)
	return o.addTo(cmd)
}

// noteCycle says when the license month ends, which after a move is later than a month from its start.
func noteCycle(cmd *cobra.Command, d customers.Details) {
	at := slices.IndexFunc(d.Limits, func(l customers.Limit) bool { return l.Period == policy.LicenseMonth.String() })
	if at >= 0 {
		cmdline.Note(cmd, "The current license month runs until %s, and the quota next resets then. A month that has usage never ends sooner than it was first due to.",
			optionalTime(d.Limits[at].ResetsAt))
	}
}

func suspendCommand() *cobra.Command {
	var o customerOptions
	var message string
	cmd := &cobra.Command{
		Use:   "suspend <license id> [--message <text>]",
		Short: "Stops a license until it is resumed",
		Long: `Denies every key of a license with LICENSE_SUSPENDED, from the next request on,
and ends its open streams. Whoever sends one of its keys is shown the message.`,
		Example: `  tollgate license suspend 6b1f0c1e --message "The March invoice is unpaid."`,
		Args:    cmdline.RangeArgs(1, 1),
		RunE: o.change("suspended", func(ref customers.Ref) (customers.Details, error) {
			return ask(&o.server, customers.SuspendCall, customers.Suspension{Ref: ref, Message: message})
		}),
	}
	cmd.Flags().StringVar(&message, "message", "", "the `text` that the license's holder is shown")
	return o.addTo(cmd)
}

func resumeCommand() *cobra.Command {
	var o customerOptions
	return o.addTo(&cobra.Command{
		Use:     "resume <license id>",
		Short:   "Undoes suspend",
		Long:    `Lifts the suspension that suspend made. It lifts neither a revocation nor an issuer's suspension.`,
		Example: `  tollgate license resume 6b1f0c1e`,
		Args:    cmdline.RangeArgs(1, 1),
		RunE: o.change("resumed", func(ref customers.Ref) (customers.Details, error) {
			return ask(&o.server, customers.ResumeCall, ref)
		}),
	})
}

func forgetCommand() *cobra.Command {
	var o customerOptions
	return o.addTo(&cobra.Command{
		Use:   "forget <license id>",
		Short: "Erases a license's email address, name and labels",
		Long: `Erases a license's email address, name and labels, the names of its keys, and the
message of its suspension, and frees its seats, which name their users. That cannot
be undone. Its keys go on working, and its terms and usage stay. Earlier backups
and exports still have what is erased.`,
		Example: `  tollgate license forget 6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41`,
		Args:    cmdline.RangeArgs(1, 1),
		RunE: o.change("forgotten: its email address, name and labels are erased", func(ref customers.Ref) (customers.Details, error) {
			return ask(&o.server, customers.ForgetCall, ref)
		}),
	})
}

// change returns what runs a command whose text is the license's id and then done.
func (o *customerOptions) change(done string, call func(customers.Ref) (customers.Details, error)) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		ref, err := licenseRef(args[0])
		if err != nil {
			return err
		}
		details, err := call(ref)
		if err != nil {
			return err
		}
		if o.format != table.Text {
			return o.printDetails(cmd, details)
		}
		defer warn(cmd, details.Warnings)
		_, err = fmt.Fprintln(cmd.OutOrStdout(), table.Printable(details.ID), done)
		return err
	}
}

func (o *customerOptions) printDetails(cmd *cobra.Command, details customers.Details) error {
	defer warn(cmd, details.Warnings)
	if o.format == table.CSV {
		return table.PrintOne(cmd.OutOrStdout(), o.format, licenseLayout, details.License)
	}
	return printReport(cmd, textOrJSON{o.format}, details, writeDetails)
}

// warn shows the gateway's warnings.
func warn(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmdline.Note(cmd, "Warning: %s.", table.Printable(warning))
	}
}
