package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

type revokeOptions struct {
	server server
	format table.Format
	path   string
	list   bool
	exact  bool
}

func revokeCommand() *cobra.Command {
	o := revokeOptions{path: admin.RevokePath}
	cmd := o.command(&cobra.Command{
		Use:   "revoke <license id>... | - | --list",
		Short: "Revokes licenses on a running gateway",
		Long: `Revokes licenses by id. Once the command returns, the change is stored and the
next request with any of their keys is denied. With -, the ids come from
standard input: one on each line, or a CSV file with a license_id column. The
first 8 or more characters of an id will do if one known license fits them. If
one id is malformed, none is revoked.

To end one key and keep its license, see "license key revoke".`,
		Example: `  tollgate license revoke 6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41
  tollgate license revoke - < refunded.txt
  tollgate license revoke --list --format csv`,
	})
	cmd.Flags().BoolVar(&o.list, "list", false, "list the revoked licenses")
	return cmd
}

func restoreCommand() *cobra.Command {
	o := revokeOptions{path: admin.RestorePath}
	return o.command(&cobra.Command{
		Use:   "restore <license id>... | -",
		Short: "Undoes revoke",
		Long: `Lets revoked licenses in again, with the usage that they had. With -, the ids
come from standard input, as for revoke. It also lifts a suspension that a Keysat
webhook made, but an issuer that is asked still has its say. To restore a backup,
see the help of backup.`,
		Example: `  tollgate license restore 6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41`,
	})
}

func (o *revokeOptions) command(cmd *cobra.Command) *cobra.Command {
	cmd.RunE = o.run
	cmd.Flags().BoolVar(&o.exact, "exact", false, "take each id as whole, even one that looks like part of a UUID")
	o.server.addTo(cmd)
	o.format.AddTo(cmd.Flags())
	return cmd
}

func (o *revokeOptions) run(cmd *cobra.Command, args []string) error {
	if o.list {
		return o.printList(cmd, args)
	}
	if slices.Equal(args, []string{"list"}) && o.path == admin.RevokePath {
		return errors.New("to list the revoked licenses, give --list; nothing was changed")
	}
	ids, err := licenseIDs(cmd, args)
	if err != nil {
		return err
	}
	change := admin.Change{IDs: ids, Exact: o.exact, User: userName()}
	outcomes, err := postJSON[[]admin.Outcome](&o.server, o.path, change)
	if err != nil {
		return err
	}
	defer warnUnused(cmd, outcomes)
	if o.format != table.Text {
		return table.Print(cmd.OutOrStdout(), o.format, outcomeLayout, outcomes)
	}
	var text strings.Builder
	for _, outcome := range outcomes {
		fmt.Fprintln(&text, table.Printable(outcome.ID), outcomeText(outcome))
	}
	_, err = fmt.Fprint(cmd.OutOrStdout(), text.String())
	return err
}

func outcomeText(o admin.Outcome) string {
	switch {
	case o.Revoked && o.Changed:
		return "revoked"
	case o.Revoked:
		return "was already revoked"
	case o.Changed:
		return "restored"
	}
	return "was not revoked"
}

// warnUnused names the ids that may be mistyped. One that has just been
// restored matched a revocation, so it is not among them.
func warnUnused(cmd *cobra.Command, outcomes []admin.Outcome) {
	const maxWarnings = 10
	unused := 0
	for _, o := range outcomes {
		if o.Unused && (o.Revoked || !o.Changed) {
			unused++
			if unused <= maxWarnings {
				cmdline.Note(cmd, "Warning: %s has no recorded usage on this gateway; %s.", table.Printable(o.ID), typoAdvice(o.ID))
			}
		}
	}
	if unused > maxWarnings {
		cmdline.Note(cmd, "Warning: the same goes for %d more; --format csv marks them all.", unused-maxWarnings)
	}
}

// typoAdvice points out a UUID that lacks its hyphens, and so is another id.
func typoAdvice(id string) string {
	if parsed, err := uuid.Parse(id); err == nil && parsed.String() != id {
		return "if you mean " + parsed.String() + ", give it with its hyphens"
	}
	return "check the id for a typo"
}

func (o *revokeOptions) printList(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return errors.New("--list takes no license id")
	}
	list, err := getJSON[[]admin.Revoked](&o.server, admin.RevokedPath)
	if err != nil {
		return err
	}
	return table.Print(cmd.OutOrStdout(), o.format, revokedLayout, list)
}

var outcomeLayout = table.Layout[admin.Outcome]{
	Header: []string{"license_id", "revoked", "changed", "unused"},
	Cells: func(o admin.Outcome) []string {
		return []string{o.ID, strconv.FormatBool(o.Revoked), strconv.FormatBool(o.Changed), strconv.FormatBool(o.Unused)}
	},
}

var revokedLayout = table.Layout[admin.Revoked]{
	Header: []string{"license_id", "revoked_at", "origin"},
	Cells:  func(r admin.Revoked) []string { return []string{r.ID, r.At.Format(time.RFC3339), r.Origin} },
}
