package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	usagereport "github.com/tollgate-gateway/tollgate/internal/billing/stripe/report"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

func stripeCommand() *cobra.Command {
	return cmdline.Group(&cobra.Command{
		Use:     "stripe <command>",
		Short:   "Checks the usage that has been reported to Stripe",
		Long:    `Works with a gateway that has a stripe block with a report.`,
		Example: `  tollgate license stripe check`,
	}, stripeCheckCommand())
}

type stripeCheckOptions struct {
	from, to string
	server   server
	format   table.Format
}

func stripeCheckCommand() *cobra.Command {
	var o stripeCheckOptions
	cmd := &cobra.Command{
		Use:   "check [<license id>]",
		Short: "Compares the usage that was sent with what Stripe has counted",
		Long: `Prints, for each customer and event name, the units that the gateway has sent and
those in Stripe's summaries. Stripe counts by customer, so a license stands for
all that its customer has. Days are in UTC.

Stripe takes some minutes to count an event. For a gateway that is in use, end
the comparison earlier with --to 1h.

The exit status is 1 for a difference or for units that have waited for over 10
minutes, and 2 if the gateway or Stripe cannot say.`,
		Example: `  tollgate license stripe check --to 1h
  tollgate license stripe check 6b1f0c1e --from 2026-11-01 --to 2026-11-30`,
		Args: cmdline.MaxArgs(1),
		RunE: cmdline.NonEmpty(o.run, "from", "to"),
	}
	cmd.Flags().StringVar(&o.from, "from", "", "`when` to begin: a day, a time, or a span before now such as 7d; default 35d")
	cmd.Flags().StringVar(&o.to, "to", "", "`when` to end: the last day, a time, or a span before now; default now")
	o.server.addTo(cmd)
	o.format.AddTo(cmd.Flags())
	return cmd
}

func (o *stripeCheckOptions) request(args []string) (in admin.StripeCheck, err error) {
	if len(args) > 0 {
		if in.LicenseID, err = parseLicenseID(args[0]); err != nil {
			return in, err
		}
	}
	if in.From, err = parsePast(o.from, 0); err != nil {
		return in, fmt.Errorf("--from: %w", err)
	}
	if in.To, err = parsePast(o.to, 24*time.Hour); err != nil {
		return in, fmt.Errorf("--to: %w", err)
	}
	return in, nil
}

// parsePast returns zero for no text. A day stands for the time that lies intoDay after its start.
func parsePast(text string, intoDay time.Duration) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if day, err := time.Parse(time.DateOnly, text); err == nil {
		return day.Add(intoDay), nil
	}
	if at, err := time.Parse(time.RFC3339, text); err == nil {
		return at, nil
	}
	if span, err := caddy.ParseDuration(text); err == nil && span >= 0 {
		return time.Now().Add(-span), nil
	}
	return time.Time{}, errors.New("want a day (2026-11-01), a time (2026-11-01T12:00:00Z), or a span before now (7d, 1h)")
}

func (o *stripeCheckOptions) run(cmd *cobra.Command, args []string) error {
	in, err := o.request(args)
	if err != nil {
		return exit(cmd, 2, err)
	}
	lines, err := postJSON[[]usagereport.Line](&o.server, admin.StripeCheckPath, in)
	if err != nil {
		return exit(cmd, 2, err)
	}
	layout := stripeCheckLayout
	if o.format == table.Text {
		layout = stripeCheckTextLayout
	}
	if err := table.Print(cmd.OutOrStdout(), o.format, layout, lines); err != nil {
		return err
	}
	var differ, recent int
	for _, l := range lines {
		if l.Difference != 0 || l.Overdue > 0 || l.Error != "" {
			differ++
			if l.Recent && l.Overdue == 0 {
				recent++
			}
		}
	}
	switch {
	case len(lines) == 0:
		cmdline.Note(cmd, "No usage was sent in that time.")
	case recent > 0:
		return fmt.Errorf("%d of %d lines differ; %d have usage that Stripe may still be counting, which --to 1h leaves out", differ, len(lines), recent)
	case differ > 0:
		return fmt.Errorf("%d of %d lines differ", differ, len(lines))
	}
	return nil
}

var stripeCheckLayout = table.Layout[usagereport.Line]{
	Header: []string{"customer", "event_name", "from", "to", "sent", "counted", "difference", "unconfirmed", "overdue", "in_doubt", "recent", "error"},
	Cells: func(l usagereport.Line) []string {
		return []string{
			l.Customer, l.Event, l.From.Format(time.RFC3339), l.To.Format(time.RFC3339), numberCell(&l.Sent), numberCell(&l.Counted),
			numberCell(&l.Difference), numberCell(&l.Unconfirmed), numberCell(&l.Overdue), numberCell(&l.InDoubt), strconv.FormatBool(l.Recent), l.Error,
		}
	},
}

var stripeCheckTextLayout = table.Layout[usagereport.Line]{
	Header: []string{"customer", "event_name", "sent", "counted", "unconfirmed", "in_doubt", "result"},
	Cells: func(l usagereport.Line) []string {
		result := "same"
		switch {
		case l.Difference > 0:
			result = fmt.Sprintf("STRIPE HAS %d MORE", l.Difference)
		case l.Difference < 0:
			result = fmt.Sprintf("STRIPE LACKS %d", -l.Difference)
		case l.Overdue > 0:
			result = fmt.Sprintf("%d OVERDUE", l.Overdue)
		}
		return []string{l.Customer, l.Event, numberCell(&l.Sent), numberCell(&l.Counted), numberCell(&l.Unconfirmed), numberCell(&l.InDoubt), cmp.Or(l.Error, result)}
	},
}
