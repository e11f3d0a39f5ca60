package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/audit"
	"github.com/tollgate-gateway/tollgate/internal/vault"
)

var auditTable = table[audit.Entry]{
	[]string{"seq", "time", "kind", "sponsor", "license", "key", "model", "cost_usd", "origin", "detail"},
	func(e audit.Entry) []string {
		return []string{strconv.FormatUint(e.Seq, 10), stamp(e.Time), e.Kind, e.Sponsor, e.License, e.Key, e.Model, e.Cost.String(), e.Origin, e.Detail}
	},
}

func auditCommand(o *options) *cobra.Command {
	var since, until string
	var filter audit.Filter
	cmd := &cobra.Command{
		Use: "audit [--since <when>] [--until <when>] [--kind <kind>]...", Args: argCount(0, 0),
		Short:   "Lists the audit log and checks its chain; the vault need not be running",
		Example: "  tollgate-vault audit --dir vault --since 24h --kind anomaly",
		RunE: func(*cobra.Command, []string) (err error) {
			if filter.Since, err = pastTime("--since", since); err == nil {
				filter.Until, err = pastTime("--until", until)
			}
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
	cmd.Flags().StringVar(&since, "since", "", "a date in UTC, an RFC 3339 time, or a span ago such as 24h")
	cmd.Flags().StringVar(&until, "until", "", "likewise; a date means its start")
	cmd.Flags().StringSliceVar(&filter.Kinds, "kind", nil, "only entries of this `kind`; repeatable")
	return cmd
}

func pastTime(flag, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		return time.Now().Add(-ago), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%s: want 2027-01-31, 2027-01-31T12:00:00Z, or a span such as 24h", flag)
}
