package main

import (
	"errors"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/meter/vaultapi"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/vault"
)

var healthTable = table.Layout[vaultapi.SponsorHealth]{
	Header: []string{"sponsor", "state", "remaining_usd", "working_keys", "problems"},
	Cells: func(s vaultapi.SponsorHealth) []string {
		return []string{s.Sponsor, s.State, s.Remaining.String(), strconv.Itoa(s.Keys), strings.Join(s.Problems, ". ")}
	},
}

func statusCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use: "status", Short: "Shows whether each sponsor can serve calls, and what to do if not", Args: cmdline.RangeArgs(0, 0),
		Example: "  tollgate-vault status --dir vault",
		RunE: func(cmd *cobra.Command, _ []string) error {
			health, err := vault.CallAdmin[vaultapi.Health](cmd.Context(), o.dir, "status", vault.AdminArgs{}, nil)
			if err != nil {
				return err
			}
			if health.Error != "" {
				return errors.New(health.Error)
			}
			for _, warning := range health.Warnings {
				cmdline.Note(cmd, "Warning: %s", warning)
			}
			if len(health.Refused) > 0 {
				cmdline.Note(cmd, "Some calls were refused for a beta, a field or a tool; `rule list` shows them.")
			}
			return table.Print(os.Stdout, o.format, healthTable, health.Sponsors)
		},
	}
}
