package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

func keyCommand() *cobra.Command {
	return cmdline.Group(&cobra.Command{
		Use:   "key <command>",
		Short: "Adds, lists, revokes and rotates a license's keys",
		Long:  `A license has any number of keys, which share its terms and its usage.`,
		Example: `  tollgate license key list 6b1f0c1e
  tollgate license key rotate key_3f9a0c5d1e7b2a4c6d8e --after 7d`,
	}, keyAddCommand(), keyListCommand(), keyRevokeCommand(), keyRotateCommand())
}

func keyAddCommand() *cobra.Command {
	var o customerOptions
	var name string
	cmd := &cobra.Command{
		Use:   "add <license id> [--name <text>]",
		Short: "Gives a license one more key",
		Long: `Prints a new registry key for a license. The gateway keeps only its hash, so
the key is shown only this once.`,
		Example: `  tollgate license key add 6b1f0c1e --name staging`,
		Args:    cmdline.RangeArgs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := licenseRef(args[0])
			if err != nil {
				return err
			}
			_, err = makeKey(cmd, &o, customers.AddKeyCall, customers.KeyOrder{Ref: ref, Name: name})
			return err
		},
	}
	cmd.Flags().StringVar(&name, "name", "", "a `text` that tells the key from the license's others")
	return o.addTo(cmd)
}

func keyListCommand() *cobra.Command {
	var o customerOptions
	return o.addTo(&cobra.Command{
		Use:   "list <license id> | -",
		Short: "Lists a license's keys, with the last use of each",
		Long: `Lists a license's keys by their ids, oldest first. Another issuer's key is listed
once it has made a request. With -, it reads one of the keys from standard input.`,
		Example: `  tollgate license key list 6b1f0c1e`,
		Args:    cmdline.RangeArgs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			details, err := o.lookUp(cmd, args[0])
			if err != nil {
				return err
			}
			defer warn(cmd, details.Warnings)
			layout := keyLayout
			if o.format == table.Text {
				layout = keyTextLayout(details.ActivityUnknown)
			}
			return table.Print(cmd.OutOrStdout(), o.format, layout, details.Keys)
		},
	})
}

type keyEndOptions struct {
	customerOptions
	after string
}

func (o *keyEndOptions) command(cmd *cobra.Command, run func(*cobra.Command, customers.KeyEnd) error) *cobra.Command {
	cmd.Args = cmdline.RangeArgs(1, 1)
	cmd.RunE = cmdline.NonEmpty(func(cmd *cobra.Command, args []string) (err error) {
		end := customers.KeyEnd{After: o.after}
		switch id := strings.ToLower(textenc.Trim(args[0])); {
		case id == "-":
			end.Key, err = inputToken(cmd, []string{id})
		case record.IsKeyID(id):
			end.KeyID = id
		default:
			err = errors.New("that is not a key's id, which is key_ and 20 hex digits; `license key list <license id>` shows them. To name a key by its text, give - and send the key on standard input")
		}
		if err != nil {
			return err
		}
		return run(cmd, end)
	}, "after")
	cmd.Flags().StringVar(&o.after, "after", "", "let the key work for this `span` (7d), or until a time; default: end it at once")
	return o.addTo(cmd)
}

func keyRevokeCommand() *cobra.Command {
	var o keyEndOptions
	return o.command(&cobra.Command{
		Use:   "revoke <key id> | - [--after <span>]",
		Short: "Ends one key, and leaves the license and its other keys",
		Long: `Ends one key of any source, in all its spellings. With -, it reads the key from
standard input. A revoked key cannot be restored, and a later --after can bring
its end forward but not put it off.`,
		Example: `  tollgate license key revoke key_3f9a0c5d1e7b2a4c6d8e
  tollgate license key revoke - < leaked.key`,
	}, func(cmd *cobra.Command, end customers.KeyEnd) error {
		key, err := ask(&o.server, customers.RevokeKeyCall, end)
		if err != nil {
			return err
		}
		if o.format != table.Text {
			return table.PrintOne(cmd.OutOrStdout(), o.format, endedKeyLayout, key)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), table.Printable(fmt.Sprintf("%s of license %s: %s", key.ID, key.LicenseID, keyState(key.Key))))
		return err
	})
}

func keyRotateCommand() *cobra.Command {
	var o keyEndOptions
	return o.command(&cobra.Command{
		Use:   "rotate <key id> | - [--after <span>]",
		Short: "Replaces a key with a new one",
		Long: `Prints a new registry key for the same license, under the old key's name, and ends
the old key in the same step. --after gives the customer time to deploy the new
one. With -, it reads the old key from standard input.`,
		Example: `  tollgate license key rotate key_3f9a0c5d1e7b2a4c6d8e --after 7d`,
	}, func(cmd *cobra.Command, end customers.KeyEnd) error {
		if _, err := makeKey(cmd, &o.customerOptions, customers.RotateKeyCall, end); err != nil {
			return err
		}
		// The key may have had an earlier end already.
		if end.After == "" {
			cmdline.Note(cmd, "The old key is revoked.")
		} else {
			cmdline.Note(cmd, "The old key works until the overlap ends; `license key list` shows when.")
		}
		return nil
	})
}

// makeKey makes a call whose answer is the only copy of a key, and prints that.
func makeKey[In any](cmd *cobra.Command, o *customerOptions, call customers.Call[In, customers.NewKey], in In) (key customers.NewKey, err error) {
	out := cmd.OutOrStdout()
	if err := checkWritable(out); err != nil {
		return key, fmt.Errorf("no key was made, since it could not be shown: %w", err)
	}
	if key, err = ask(&o.server, call, in); hadNoEffect(err) {
		return key, err
	} else if err != nil {
		return key, fmt.Errorf("%w; the change may have been made all the same, so look with `license list` or `license key list` before you try again", err)
	}
	if o.format == table.Text {
		_, err = fmt.Fprintln(out, table.Printable(key.Key))
	} else {
		err = table.PrintOne(out, o.format, newKeyLayout, key)
	}
	if err != nil {
		return key, fmt.Errorf("license %s has the new key, but it could not be shown (%w); replace it with `license key rotate %s`", key.LicenseID, err, key.KeyID)
	}
	cmdline.Note(cmd, "This is %s of license %s. It is shown only this once.", table.Printable(key.KeyID), table.Printable(key.LicenseID))
	return key, nil
}

// checkWritable finds the faults that show before any byte is written. It also
// turns a closed pipe into an error, which would else end the process in silence.
func checkWritable(out io.Writer) error {
	signal.Ignore(syscall.SIGPIPE)
	_, err := out.Write(nil)
	return err
}

var newKeyLayout = table.Layout[customers.NewKey]{
	Header: []string{"license_id", "key_id", "key"},
	Cells:  func(k customers.NewKey) []string { return []string{k.LicenseID, k.KeyID, k.Key} },
}

var keyLayout = table.Layout[customers.Key]{
	Header: []string{"key_id", "name", "state", "source", "created_at", "ends_at", "last_used_at"},
	Cells: func(k customers.Key) []string {
		return []string{k.ID, k.Name, string(k.State), k.Source, optionalTime(k.CreatedAt), optionalTime(k.EndsAt), optionalTime(k.LastUsedAt)}
	},
}

func keyTextLayout(useUnknown bool) table.Layout[customers.Key] {
	unused := unlessUnknown("never", useUnknown)
	return table.Layout[customers.Key]{
		Header: []string{"key_id", "state", "source", "created", "last_used", "name"},
		Cells: func(k customers.Key) []string {
			return []string{k.ID, keyState(k), cmp.Or(k.Source, "-"), cmp.Or(optionalTime(k.CreatedAt), "-"), cmp.Or(optionalTime(k.LastUsedAt), unused), k.Name}
		},
	}
}

var endedKeyLayout = table.Layout[customers.EndedKey]{
	Header: append([]string{"license_id"}, keyLayout.Header...),
	Cells:  func(k customers.EndedKey) []string { return append([]string{k.LicenseID}, keyLayout.Cells(k.Key)...) },
}
