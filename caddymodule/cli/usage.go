package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/policy"
)

type usageOptions struct {
	usage.Options
	server server
	format table.Format
}

func usageCommand() *cobra.Command {
	var o usageOptions
	cmd := &cobra.Command{
		Use:   "usage [<license id>]",
		Short: "Shows what licenses have used, for billing",
		Long: `Prints the units that each license has used on each meter of a running gateway,
for the current month unless the flags say otherwise. Days are in UTC.

"from_credit" and "overage" are the parts of "used" that credits paid for, and that
went past the quota. The quota covered the rest.

"unaccounted" is what a gateway had in reserve at a power cut, or a node of a fleet
when it died. It counts against a quota but is not usage, so do not bill it.
The command release gives it back.`,
		Example: `  tollgate license usage
  tollgate license usage --month 2026-11 --format csv > november.csv
  tollgate license usage 6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41 --by day
  tollgate license usage --by total --from 2026-10-01 --to 2026-12-31`,
		Args: cmdline.MaxArgs(1),
		RunE: cmdline.NonEmpty(o.run, "by", "month", "from", "to", "meter"),
	}
	flags := cmd.Flags()
	flags.StringVar(&o.By, "by", "month", "the `period` of a line: hour, day, month, license_month or total; also --period")
	flags.StringVar(&o.Month, "month", "", "the calendar `month` to report on, as in 2026-11")
	flags.StringVar(&o.From, "from", "", "the first `day` to report on, as in 2026-11-01")
	flags.StringVar(&o.To, "to", "", "the last `day` to report on")
	flags.StringVar(&o.Meter, "meter", "", "only the meter with this `name`")
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		if name == "period" {
			name = "by"
		}
		return pflag.NormalizedName(name)
	})
	o.server.addTo(cmd)
	o.format.AddTo(cmd.Flags())
	return cmd
}

func (o *usageOptions) run(cmd *cobra.Command, args []string) (err error) {
	if len(args) > 0 {
		if o.License, err = parseLicenseID(args[0]); err != nil {
			return err
		}
	}
	if _, err := o.Parse(); err != nil {
		return err
	}
	header := http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}
	form := strings.NewReader(admin.UsageForm(o.Options).Encode())
	resp, err := o.server.open(http.MethodPost, admin.UsagePath, header, form, "application/x-ndjson")
	if err != nil {
		return err
	}
	defer resp.Body.Close()

	columns := usageLayout
	if o.format == table.Text {
		columns = usageTextLayout
	}
	split := func(item admin.UsageItem) (*usage.Line, bool, string) {
		return item.Line, item.Done || item.OnlyDamage, item.Error
	}
	var end admin.UsageItem
	lines := 0
	err = table.Stream(cmd.OutOrStdout(), o.format, columns, func(yield func(*usage.Line) error) (err error) {
		end, err = readStream(resp.Body, split, func(l *usage.Line) error {
			lines++
			return yield(l)
		})
		return err
	})
	if err != nil {
		return fmt.Errorf("the report is incomplete: %w", err)
	}
	if end.Done && lines == 0 {
		end.Warnings = append(end.Warnings, "no recorded usage matches")
	}
	warn(cmd, end.Warnings)
	if end.OnlyDamage {
		return fmt.Errorf("the report is incomplete: %s; all other usage is reported", table.Printable(end.Error))
	}
	return nil
}

var usageLayout = table.Layout[*usage.Line]{
	Header: []string{"license_id", "meter", "period", "start", "end", "used", "unaccounted", "complete", "from_credit", "overage", "plan", "email", "name"},
	Cells: func(l *usage.Line) []string {
		return []string{
			l.License, l.Meter, l.Period, timeCell(l.Start, 0, time.RFC3339), timeCell(l.End, 0, time.RFC3339),
			numberCell(&l.Used), numberCell(l.Unaccounted), strconv.FormatBool(l.Complete),
			numberCell(&l.FromCredit), numberCell(&l.Overage), l.Plan, l.Email, l.Name,
		}
	},
}

// usageTextLayout shows a period's last day or minute, as a person would name it.
var usageTextLayout = table.Layout[*usage.Line]{
	Header: []string{"license_id", "meter", "from", "to", "used", "unaccounted", "plan", "email", "name", "from_credit", "overage"},
	Cells: func(l *usage.Line) []string {
		form, used := time.DateOnly, numberCell(&l.Used)
		if l.Period == policy.Hour.String() {
			form += " 15:04"
		}
		if !l.Complete {
			used += " or more"
		}
		cells := []string{
			l.License, l.Meter, cmp.Or(timeCell(l.Start, 0, form), "-"), cmp.Or(timeCell(l.End, -time.Minute, form), "-"),
			used, cmp.Or(numberCell(l.Unaccounted), "unknown"), cmp.Or(l.Plan, "-"), cmp.Or(l.Email, "-"),
		}
		return append(cells, nameAndFigures(l.Name, l.FromCredit, l.Overage)...)
	},
}

func timeCell(t *time.Time, shift time.Duration, form string) string {
	if t == nil {
		return ""
	}
	return t.Add(shift).Format(form)
}

func numberCell(n *int64) string {
	if n == nil {
		return ""
	}
	return strconv.FormatInt(*n, 10)
}
