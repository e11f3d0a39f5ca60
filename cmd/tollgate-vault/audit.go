package main

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/vault"
)

var auditTable = table.Layout[audit.Entry]{Header: audit.Columns, Cells: audit.Entry.Cells}

func auditCommand(o *options) *cobra.Command {
	var since, until string
	var kinds []string
	cmd := &cobra.Command{
		Use: "audit [--since <when>] [--until <when>] [--kind <kind>]...", Args: cmdline.RangeArgs(0, 0),
		Short:   "Lists the audit log and checks its chain; the vault need not be running",
		Long:    "Lists the audit log and checks its chain; the vault need not be running.\n\nThe kinds are " + strings.Join(audit.VaultKinds, ", ") + ".",
		Example: "  tollgate-vault audit --dir vault --since 24h --kind anomaly",
		RunE: func(*cobra.Command, []string) error {
			filter, err := audit.ParseFilter(since, until, kinds, audit.VaultKinds)
			if err != nil {
				return err
			}
			return table.Stream(os.Stdout, o.format, auditTable, func(yield func(audit.Entry) error) error {
				return audit.Read(filepath.Join(o.dir, vault.AuditFile), filter, yield)
			})
		},
	}
	cmd.Flags().StringVar(&since, "since", "", audit.SinceHelp)
	cmd.Flags().StringVar(&until, "until", "", audit.UntilHelp)
	cmd.Flags().StringSliceVar(&kinds, "kind", nil, audit.KindHelp)
	return cmd
}
