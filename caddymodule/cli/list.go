package cli

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

type listOptions struct {
	customerOptions
	find, state, plan, expiring, usedOver string
}

func listCommand() *cobra.Command {
	var o listOptions
	cmd := &cobra.Command{
		Use:   "list [--find <text>] [--state <s>] [--plan <p>] [--expiring <span>] [--used-over <percent>]",
		Short: "Lists and searches the licenses",
		Long: `Lists the licenses that pass every filter, newest first. A license from another
issuer is listed once one of its keys has made a request, or it has been changed
here. To find a license by its key, use show.`,
		Example: `  tollgate license list --find example.com
  tollgate license list --state active --expiring 30d --format csv > renewals.csv
  tollgate license list --plan free --used-over 80`,
		Args: cmdline.MaxArgs(0),
		RunE: cmdline.NonEmpty(o.run, "find", "state", "plan", "expiring", "used-over"),
	}
	flags := cmd.Flags()
	flags.StringVar(&o.find, "find", "", "a key's id, or `text` whose words are each in the id, email address, name or a label")
	flags.StringVar(&o.state, "state", "", "only this `state`: active, expired, suspended or revoked")
	flags.StringVar(&o.plan, "plan", "", "only the plan with this `name`")
	flags.StringVar(&o.expiring, "expiring", "", "only those that will expire within this `span` (30d), or by a date")
	flags.StringVar(&o.usedOver, "used-over", "", "only those that have used at least this `percent` of a quota and the credits behind it")
	return o.addTo(cmd)
}

func (o *listOptions) query() (customers.Query, error) {
	q := customers.Query{
		Find: textenc.Trim(o.find), State: record.State(strings.ToLower(textenc.Trim(o.state))),
		Plan: textenc.Trim(o.plan), Expiring: o.expiring, Limit: customers.MaxPage,
	}
	if _, err := verify.ParseLIC1(q.Find); err == nil || registry.WellFormed(q.Find) {
		return q, errors.New("--find: that is a key; give it on standard input to `license show -`, which keeps it out of the shell's history")
	}
	if o.usedOver != "" {
		percent, err := strconv.ParseFloat(textenc.Trim(strings.TrimSuffix(o.usedOver, "%")), 64)
		if err != nil || percent < 0 || math.IsNaN(percent) || math.IsInf(percent, 0) {
			return q, errors.New("--used-over: give a percent, such as 80")
		}
		q.UsedOver = &percent
	}
	return q, nil
}

func (o *listOptions) run(cmd *cobra.Command, _ []string) error {
	q, err := o.query()
	if err != nil {
		return err
	}
	layout := licenseLayout
	if o.format == table.Text {
		layout = licenseTextLayout
	}
	const maxWarnings = 10
	var warnings []string
	listed, warned := 0, 0
	err = table.Stream(cmd.OutOrStdout(), o.format, layout, func(yield func(customers.License) error) error {
		return o.eachLicense(q, func(l customers.License) error {
			listed++
			for _, warning := range l.Warnings {
				warned++
				if warned <= maxWarnings {
					warnings = append(warnings, l.ID+": "+warning)
				}
			}
			return yield(l)
		})
	})
	warn(cmd, warnings)
	if warned > maxWarnings {
		cmdline.Note(cmd, "Warning: there are %d more; --format json has them all.", warned-maxWarnings)
	}
	if err == nil && listed == 0 {
		cmdline.Note(cmd, "No license matches.")
	}
	return err
}

func (o *listOptions) eachLicense(q customers.Query, yield func(customers.License) error) error {
	for {
		page, err := ask(&o.server, customers.ListCall, q)
		if err != nil {
			return err
		}
		for _, l := range page.Licenses {
			if err := yield(l); err != nil {
				return err
			}
		}
		if page.NextCursor == nil {
			return nil
		}
		q.Cursor = *page.NextCursor
	}
}
