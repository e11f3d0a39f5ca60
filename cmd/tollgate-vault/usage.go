package main

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/vault"
)

func usageCommand(o *options) *cobra.Command {
	var month string
	var by []string
	cmd := &cobra.Command{
		Use: "usage [--month <m>] [--by license,model]", Args: cmdline.RangeArgs(0, 0),
		Short: "Sums a month's tokens, cost and charge; the vault need not be running",
		Long: `Sums the calls that began in a month, in UTC. It reads the audit log, so the
vault need not be running.

cost_usd is what the sponsor pays, and charge_usd is what the license is charged,
with its markup. Each token is in one column. An estimated call was charged its
bound, and its tokens may be missing.`,
		Example: "  tollgate-vault usage --dir vault --month 2026-11 --by license --format csv",
		RunE: cmdline.NonEmpty(func(*cobra.Command, []string) error {
			start, err := time.Parse("2006-1", strings.TrimSpace(month))
			if err != nil {
				return errors.New("--month: want a year and a month, as in 2026-11")
			}
			grouping, err := parseBy(by)
			if err != nil {
				return err
			}
			lines, err := vault.ReadUsage(o.dir, start.Format(audit.MonthLayout), grouping)
			if errors.Is(err, fs.ErrNotExist) {
				return errors.New("there is no audit log in " + o.dir + "; check --dir")
			} else if err != nil {
				return err
			}
			return table.Print(os.Stdout, o.format, usageTable(grouping), lines)
		}, "month"),
	}
	cmd.Flags().StringVar(&month, "month", time.Now().UTC().Format(audit.MonthLayout), "the calendar `month`, as in 2026-11")
	cmd.Flags().StringSliceVar(&by, "by", []string{"license", "model"}, "what each line is for: `any` of license, model and sponsor, with commas")
	return cmd
}

func parseBy(names []string) (by vault.UsageBy, err error) {
	for _, name := range names {
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "sponsor":
			by.Sponsor = true
		case "license":
			by.License = true
		case "model":
			by.Model = true
		default:
			return by, errors.New("--by: choose from license, model and sponsor")
		}
	}
	return by, nil
}

func usageTable(by vault.UsageBy) table.Layout[vault.Usage] {
	chosen := func(month, sponsor, license, model string) (cells []string) {
		for i, cell := range []string{month, sponsor, license, model} {
			if []bool{true, by.Sponsor, by.License, by.Model}[i] {
				cells = append(cells, cell)
			}
		}
		return cells
	}
	return table.Layout[vault.Usage]{
		Header: slices.Concat(chosen("month", "sponsor", "license_id", "model"),
			strings.Fields("calls estimated_calls input_tokens cache_read_tokens cache_write_tokens output_tokens tool_calls cost_usd charge_usd")),
		Cells: func(u vault.Usage) []string {
			cells := chosen(u.Month, u.Sponsor, u.License, u.Model)
			for _, n := range []int64{u.Calls, u.Estimated, u.Input, u.CacheRead, u.CacheWrite, u.Output, u.ToolCalls} {
				cells = append(cells, strconv.FormatInt(n, 10))
			}
			return append(cells, u.Cost.String(), u.Charge.String())
		},
	}
}
