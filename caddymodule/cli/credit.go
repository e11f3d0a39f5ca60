package cli

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

type creditOptions struct {
	customerOptions
	ref, expires, meter, withdraw string
}

const withdrawHint = "to take credits back, use --withdraw <ref>"

func creditCommand() *cobra.Command {
	var o creditOptions
	cmd := &cobra.Command{
		Use:   "credit <license id> [<units> [--ref <text>] [--expires <when>] [--meter <name>] | --withdraw <ref>]",
		Short: "Adds, withdraws and lists a license's credits",
		Long: `With units, adds a grant of credits, which the license spends once a quota is used
up. The same --ref adds a grant only once, so give the id of the payment, and repeat
the command after a failure. --withdraw takes back what is left of one grant.

With an id alone, it prints the statement: what has become of each grant.`,
		Example: `  tollgate license credit 6b1f0c1e 10_000 --ref invoice-1042 --expires 1y
  tollgate license credit 6b1f0c1e --withdraw invoice-1042
  tollgate license credit 6b1f0c1e --format csv`,
		Args:        cmdline.RangeArgs(1, 2),
		Annotations: map[string]string{cmdline.NegativeHint: withdrawHint},
		RunE:        cmdline.NonEmpty(o.run, "ref", "expires", "meter", "withdraw"),
	}
	flags := cmd.Flags()
	flags.StringVar(&o.ref, "ref", "", "`text` that identifies the grant, such as a payment's id (default a random one)")
	flags.StringVar(&o.expires, "expires", "", "`when` the grant ends: a date (2030-12-31), a time, a span from now (30d) or never")
	flags.StringVar(&o.meter, "meter", "", "the `name` of the meter that the credits are for, if the license has quotas on several")
	flags.StringVar(&o.withdraw, "withdraw", "", "take back what is left of the grant with this `ref`")
	return o.addTo(cmd)
}

func (o *creditOptions) run(cmd *cobra.Command, args []string) error {
	license, err := licenseRef(args[0])
	if err != nil {
		return err
	}
	hasUnits, describesGrant := len(args) == 2, o.ref != "" || o.expires != "" || o.meter != ""
	switch {
	case o.withdraw != "" && (hasUnits || describesGrant):
		return errors.New("--withdraw takes back all that is left of one grant, so give it no units, --ref, --expires or --meter")
	case o.withdraw != "":
		return o.withdrawGrant(cmd, license)
	case hasUnits:
		return o.addGrant(cmd, license, args[1])
	case describesGrant:
		return fmt.Errorf("the units to add are missing; %w", cmdline.Usage(cmd))
	}
	return o.printStatement(cmd, license)
}

// grantTerms chooses a missing ref here, so that it is known even if no answer comes.
func (o *creditOptions) grantTerms(units string) (terms customers.GrantTerms, err error) {
	if _, err := customers.ParseUnits(units); errors.Is(err, customers.ErrNegativeUnits) {
		return terms, fmt.Errorf("%w; %s", err, withdrawHint)
	} else if err != nil {
		return terms, fmt.Errorf("units: %w", err)
	}
	ref, err := customers.ParseGrantRef(cmp.Or(o.ref, customers.Seed{}.GrantRef()))
	if err != nil {
		return terms, fmt.Errorf("--ref: %w", err)
	}
	terms = customers.GrantTerms{Units: customers.Count(units), GrantRef: &ref, Meter: o.meter}
	if o.expires == "" {
		return terms, nil
	}
	if _, err := when.Expiry(o.expires, time.Now()); err != nil {
		return terms, fmt.Errorf("--expires: %w", err)
	}
	terms.ExpiresAt = &o.expires
	return terms, nil
}

func (o *creditOptions) addGrant(cmd *cobra.Command, license customers.Ref, units string) error {
	terms, err := o.grantTerms(units)
	if err != nil {
		return err
	}
	result, err := ask(&o.server, customers.CreditCall, customers.NewGrant{Ref: license, GrantTerms: terms})
	if err != nil && !hadNoEffect(err) {
		return fmt.Errorf("%w\nTo be sure that it is added once, run the command again with --ref %s", err, table.Printable(shellQuote(*terms.GrantRef)))
	} else if err != nil {
		return withFlag(err, map[string]string{"ref": "--ref", "expires_at": "--expires", "meter": "--meter"})
	}
	done := fmt.Sprintf("added %d credits with the ref %s", result.Granted, table.Printable(result.Ref))
	if !result.Added {
		done = fmt.Sprintf("nothing added, since it already has the grant of %d with the ref %s", result.Granted, table.Printable(result.Ref))
	}
	if result.ExpiresAt != nil {
		done += ", until " + optionalTime(result.ExpiresAt)
	}
	return printGrant(cmd, o.format, result, result.GrantState, done, "added", result.Added)
}

// withFlag names the flag in place of the field that the gateway has refused.
func withFlag(err error, flags map[string]string) error {
	if failed, ok := errors.AsType[*callError](err); ok {
		if field, reason, _ := strings.Cut(failed.reason, ": "); flags[field] != "" {
			return errors.New(flags[field] + ": " + reason)
		}
	}
	return err
}

func (o *creditOptions) withdrawGrant(cmd *cobra.Command, license customers.Ref) error {
	result, err := ask(&o.server, customers.WithdrawCall, customers.Withdrawal{Ref: license, GrantRef: o.withdraw})
	if err != nil {
		return withFlag(err, map[string]string{"ref": "--withdraw"})
	}
	ref := table.Printable(result.Ref)
	done := fmt.Sprintf("withdrew %d of the %d credits with the ref %s", result.Withdrawn, result.Granted, ref)
	if !result.Changed && result.WithdrawnAt != nil {
		done = "nothing withdrawn, since the grant with the ref " + ref + " was withdrawn before"
	} else if !result.Changed {
		done = "nothing withdrawn, since the grant with the ref " + ref + " has expired"
	}
	return printGrant(cmd, o.format, result, result.GrantState, done, "changed", result.Changed)
}

// printGrant prints a result whose text is done. In CSV, the column named outcome says whether it has changed anything.
func printGrant[Result any](cmd *cobra.Command, format table.Format, result Result, state customers.GrantState, done, outcome string, changed bool) error {
	defer warn(cmd, state.Warnings)
	if format == table.Text {
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s: %s; %d left in all\n", table.Printable(state.LicenseID), done, state.Credits)
		return err
	}
	line := grantLayout(state.LicenseID)
	return table.PrintOne(cmd.OutOrStdout(), format, table.Layout[Result]{
		Header: append(line.Header, "credits", outcome),
		Cells: func(Result) []string {
			return append(line.Cells(state.Grant), numberCell(&state.Credits), strconv.FormatBool(changed))
		},
	}, result)
}

func (o *creditOptions) printStatement(cmd *cobra.Command, license customers.Ref) error {
	statement, err := ask(&o.server, customers.StatementCall, license)
	if err != nil {
		return err
	}
	defer warn(cmd, statement.Warnings)
	out, lines := cmd.OutOrStdout(), statement.Grants
	if statement.Earlier != (customers.Balance{}) {
		lines = slices.Insert(slices.Clone(lines), 0, customers.Grant{Balance: statement.Earlier})
	}
	switch {
	case o.format == table.JSON:
		return table.WriteJSON(out, statement)
	case o.format == table.CSV:
		return table.Print(out, o.format, grantLayout(statement.LicenseID), lines)
	case len(lines) == 0:
		_, err := fmt.Fprintln(out, table.Printable(statement.LicenseID), "has never had credits")
		return err
	}
	var rows [][]string
	for _, g := range lines {
		about := []string{"(earlier grants)", "", "", ""}
		if g.Ref != "" {
			about = []string{g.Ref, g.Meter, table.Time(g.AddedAt), expiryText(g.ExpiresAt)}
		}
		rows = append(rows, append(about, balanceCells(g.Balance)...))
	}
	rows = append(rows, append([]string{"(total)", "", "", ""}, balanceCells(statement.Balance)...))
	return table.Print(out, o.format, statementTextLayout, rows)
}

var balanceHeader = []string{"granted", "spent", "expired", "withdrawn", "left"}

func balanceCells(b customers.Balance) []string {
	return []string{numberCell(&b.Granted), numberCell(&b.Spent), numberCell(&b.Expired), numberCell(&b.Withdrawn), numberCell(&b.Left)}
}

var statementTextLayout = table.Layout[[]string]{
	Header: append([]string{"ref", "meter", "added", "expires"}, balanceHeader...),
	Cells:  func(cells []string) []string { return cells },
}

func grantLayout(licenseID string) table.Layout[customers.Grant] {
	return table.Layout[customers.Grant]{
		Header: append([]string{"license_id", "ref", "meter", "added_at", "expires_at", "withdrawn_at"}, balanceHeader...),
		Cells: func(g customers.Grant) []string {
			about := []string{licenseID, g.Ref, g.Meter, table.Time(g.AddedAt), optionalTime(g.ExpiresAt), optionalTime(g.WithdrawnAt)}
			return append(about, balanceCells(g.Balance)...)
		},
	}
}
