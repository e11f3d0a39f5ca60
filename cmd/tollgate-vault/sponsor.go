package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
)

var sponsorTable = table.Layout[books.Sponsor]{
	Header: []string{"id", "name", "state", "funded_usd", "spent_usd", "held_usd", "remaining_usd"},
	Cells: func(s books.Sponsor) []string {
		return []string{s.ID, s.Name, s.State, s.Funded.String(), s.Spent.String(), s.Held.String(), s.Remaining.String()}
	},
}

// checkSponsor refuses an unset shell variable. The vault finds the sponsor.
func checkSponsor(text string) error {
	if strings.TrimSpace(text) == "" {
		return errors.New("want a sponsor's name or id, as `sponsor list` prints it")
	}
	return nil
}

func sponsorCommand(o *options) *cobra.Command {
	var name string
	create := &cobra.Command{
		Use: "create [--name <text>]", Short: "Makes a sponsor with no funds, and prints its id", Args: cmdline.RangeArgs(0, 0),
		Example: "  tollgate-vault sponsor create --dir vault --name acme",
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := vault.CallAdmin[books.Sponsor](cmd.Context(), o.dir, "sponsor/create", vault.AdminArgs{Name: name}, nil)
			if err != nil {
				return err
			}
			named, err := vault.CallAdmin[books.Sponsor](cmd.Context(), o.dir, "sponsor/show", vault.AdminArgs{ID: name}, nil)
			if err == nil && named.ID != s.ID {
				cmdline.Note(cmd, "That name stays with the sponsor %s; call this one by its id.", named.ID)
			}
			if o.format != table.Text {
				return table.PrintOne(os.Stdout, o.format, sponsorTable, s)
			}
			_, err = fmt.Println(s.ID)
			return err
		},
	}
	create.Flags().StringVar(&name, "name", "", "a name, which stands for its id everywhere")
	list := &cobra.Command{
		Use: "list", Short: "Lists the sponsors", Args: cmdline.RangeArgs(0, 0), Example: "  tollgate-vault sponsor list --dir vault --format csv",
		RunE: printList(o, "sponsor/list", sponsorTable),
	}
	return cmdline.Group(&cobra.Command{Use: "sponsor", Short: "Manages sponsors, which own keys and funds", Example: create.Example}, create, list,
		sponsorActionCommand(o, "fund <sponsor> <usd>", "Adds to a sponsor's funds"),
		sponsorActionCommand(o, "show <sponsor>", "Shows what a sponsor has spent, holds and has left"),
		sponsorActionCommand(o, "pause <sponsor>", "Refuses a sponsor's calls"),
		sponsorActionCommand(o, "resume <sponsor>", "Ends a sponsor's pause"),
	)
}

func sponsorActionCommand(o *options, use, short string) *cobra.Command {
	n := strings.Count(use, "<")
	return &cobra.Command{
		Use: use, Short: short, Args: cmdline.RangeArgs(n, n),
		Example: "  tollgate-vault sponsor " + strings.NewReplacer("<sponsor>", "acme", "<usd>", "100").Replace(use) + " --dir vault",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			adminArgs := vault.AdminArgs{ID: args[0]}
			err = checkSponsor(args[0])
			if err == nil && n == 2 {
				adminArgs.Amount, err = usd.Parse(args[1])
			}
			if err != nil {
				return err
			}
			s, err := vault.CallAdmin[books.Sponsor](cmd.Context(), o.dir, "sponsor/"+cmd.Name(), adminArgs, nil)
			if err != nil {
				return err
			}
			return table.PrintOne(os.Stdout, o.format, sponsorTable, s)
		},
	}
}
