package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

type releaseOptions struct {
	customerOptions
	all bool
}

func releaseCommand() *cobra.Command {
	var o releaseOptions
	cmd := &cobra.Command{
		Use:   "release <license id>... | --all",
		Short: "Gives back the units that dead nodes or a power cut have left held",
		Long: `Gives licenses back the units that usage shows as "unaccounted", and prints them for
each license and meter. Usage and bills stay as they are. The first 8 or more
characters of an id will do.

A node of a fleet counts as dead after 3 minutes of silence. One that is only cut
off from Redis may still spend its units, and a quota can then be exceeded by that
many, so make sure that it has stopped.`,
		Example: `  tollgate license release 6b1f0c1e
  tollgate license release --all --format csv`,
		Args: cobra.ArbitraryArgs,
		RunE: o.run,
	}
	cmd.Flags().BoolVar(&o.all, "all", false, "every license")
	return o.addTo(cmd)
}

func (o *releaseOptions) run(cmd *cobra.Command, args []string) error {
	if o.all == (len(args) > 0) {
		return fmt.Errorf("give either license ids or --all; %w", cmdline.Usage(cmd))
	}
	ids, err := argumentIDs(args)
	if err != nil {
		return fmt.Errorf("%w; nothing was changed", err)
	}
	result, err := ask(&o.server, customers.ReleaseCall, customers.Selection{LicenseIDs: ids, All: o.all})
	if err != nil {
		return err
	}
	if len(result.Released) == 0 {
		cmdline.Note(cmd, "There is nothing to give back: no units are unaccounted.")
		if o.format == table.Text {
			return nil
		}
	}
	err = table.Print(cmd.OutOrStdout(), o.format, releaseLayout, result.Released)
	if result.Error != "" {
		return errors.Join(err, errors.New(table.Printable(result.Error)))
	}
	return err
}

var releaseLayout = table.Layout[customers.ReleasedUnits]{
	Header: []string{"license_id", "meter", "units"},
	Cells:  func(r customers.ReleasedUnits) []string { return []string{r.LicenseID, r.Meter, numberCell(&r.Units)} },
}
