package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

func linkCommand() *cobra.Command {
	var o customerOptions
	var expires string
	cmd := &cobra.Command{
		Use:   "link <license id> [--expires <when>]",
		Short: "Makes a one-time link to a license's account page",
		Long: `Prints a link that signs one browser in to the account page as the license's
owner. Whoever uses it can make and revoke keys and reach the billing portal, so
send it only to an address that you know to be the customer's.`,
		Example: `  tollgate license link 6b1f0c1e
  tollgate license link 6b1f0c1e --expires 2h`,
		Args: cmdline.RangeArgs(1, 1),
		RunE: cmdline.NonEmpty(func(cmd *cobra.Command, args []string) error {
			ref, err := licenseRef(args[0])
			if err != nil {
				return err
			}
			link, err := ask(&o.server, customers.LinkCall, customers.NewLink{Ref: ref, Expires: expires})
			if err != nil {
				return err
			}
			if o.format != table.Text {
				return table.PrintOne(cmd.OutOrStdout(), o.format, linkLayout, link)
			}
			if _, err := fmt.Fprintln(cmd.OutOrStdout(), table.Printable(link.URL)); err != nil {
				return err
			}
			cmdline.Note(cmd, "This link is for license %s. It works once, until %s.", table.Printable(link.LicenseID), optionalTime(&link.ExpiresAt))
			return nil
		}, "expires"),
	}
	cmd.Flags().StringVar(&expires, "expires", "", "`when` the link stops working: a span (2h, 7d) or a time, at most 30 days ahead; default 24h")
	return o.addTo(cmd)
}

var linkLayout = table.Layout[customers.Link]{
	Header: []string{"license_id", "url", "expires_at"},
	Cells: func(l customers.Link) []string {
		return []string{l.LicenseID, l.URL, optionalTime(&l.ExpiresAt)}
	},
}
