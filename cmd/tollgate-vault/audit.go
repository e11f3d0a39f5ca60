package main

import (
	"errors"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/audit"
	"github.com/tollgate-gateway/tollgate/internal/vault"
)

var auditTable = table[audit.Entry]{audit.Columns, audit.Entry.Cells}

func auditCommand(o *options) *cobra.Command {
	var since, until string
	var kinds []string
	cmd := &cobra.Command{
		Use: "audit [--since <when>] [--until <when>] [--kind <kind>]...", Args: argCount(0, 0),
		Short:   "Lists the audit log and checks its chain; the vault need not be running",
		Example: "  tollgate-vault audit --dir vault --since 24h --kind anomaly",
		RunE: func(*cobra.Command, []string) error {
			filter, err := audit.ParseFilter(since, until, kinds)
			if err != nil {
				return err
			}
			var entries []audit.Entry
			err = audit.Read(filepath.Join(o.dir, vault.AuditFile), filter, func(e audit.Entry) error {
				entries = append(entries, e)
				return nil
			})
			if err != nil && entries == nil {
				return err
			}
			return errors.Join(auditTable.print(o.format, entries), err)
		},
	}
	cmd.Flags().StringVar(&since, "since", "", audit.SinceHelp)
	cmd.Flags().StringVar(&until, "until", "", audit.UntilHelp)
	cmd.Flags().StringSliceVar(&kinds, "kind", nil, audit.KindHelp)
	return cmd
}
